"""A stream's statistics, refitted beside its slots.

A slot only leaves a copy of its pilots, and only shortly before a fit. The fit runs in a thread of its own
and gives a new `Scene`, with the filters that the old one was asked for. That takes effect a fixed number of
slots later, however long the fit took, so equal inputs give equal numbers. A stream's first 16 slots have
little else to go by, so they wait for their fits.
"""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from threading import Thread
from typing import Any, NamedTuple, Protocol

import numpy as np

from prgsync.blas import one_blas_thread
from prgsync.sync.learning.paths import Snapshot, fit_paths
from prgsync.sync.learning.pilot_pool import PilotPool
from prgsync.sync.tiles import Scene

# The slots after which the fits begin, and then how far apart they are, and how long the later ones may take.
_FIRST_FITS, _NEXT_FIT, _PERIOD, _LATENCY = (2, 4, 8, 16), 64, 256, 128
_SAMPLED, _SPACING = 8, 4  # The slots that a later fit rests on, and how far apart they are.
_KEPT = 0.7  # The share of its weight that a sample keeps at each later fit.


class PilotCopy(Protocol):
    """A slot's pilots, kept to learn from."""

    def pool(self, pool: PilotPool, scene: Scene, snr: float) -> None:
        """Add their sums, whitened by the scene's noise."""

    def describe(self, pool: PilotPool, scene: Scene) -> Scene:
        """The scene with the correlations that the pool shows."""


class Sample(NamedTuple):
    """An input's pilots, its channel's SNR and its estimate."""

    pilots: PilotCopy
    snr: float
    snapshot: Snapshot


class Learner:
    """One stream's, beginning with the `scene` of its first slot.

    Attributes:
        scene: the statistics in force.
        inputs: the allocations so far.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene, self.inputs = scene, 0
        self._pool, self._time, self._places = PilotPool(), 0, set[int]()
        self._job: tuple[int, Future[Scene]] | None = None
        self.start_again(scene)

    def start_again(self, scene: Scene) -> None:
        """Go on with this scene, and fit as often as at a stream's start."""
        if self._job:
            self._job[1].exception()  # It uses the pool.
        self.scene, self._job, self._slots, self._fit_at = scene, None, 0, _FIRST_FITS[0]
        self._samples: list[Sample] = []
        self._older: list[Snapshot] = []

    def submit(self, time: int, place: int, sample: Callable[[], Sample]) -> None:
        """Count an allocation from the tile `place` of the slot `time`, and sample it if a fit is near."""
        self.inputs += 1
        if new := time != self._time or place in self._places or not self._slots:
            self._time, self._places, self._slots = time, set(), self._slots + 1
        self._places.add(place)
        early, left = self._slots <= _FIRST_FITS[-1], self._fit_at - self._slots
        if early or (left < _SAMPLED * _SPACING and not left % _SPACING):
            self._samples.append(sample())
        if new and not left:
            samples, self._samples = self._samples, []
            self._fit_at = next(
                (n for n in (*_FIRST_FITS, _NEXT_FIT) if n > self._slots), self._slots + _PERIOD
            )
            if early:
                self.scene = self._refit(self.scene, samples, [])
            else:
                self._job = (
                    self._slots + _LATENCY,
                    _beside(self._refit, self.scene, samples, self.scene.recipes()),
                )
        elif self._job and self._slots == self._job[0]:
            self.scene, self._job = self._job[1].result(), None

    def _refit(self, old: Scene, samples: list[Sample], recipes: list[Any]) -> Scene:
        with one_blas_thread:
            self._pool.forget(_KEPT if recipes else 1.0)
            for pilots, snr, _ in samples:
                pilots.pool(self._pool, old, snr)
            scene = samples[-1].pilots.describe(self._pool, old)
            snapshots = [sample.snapshot for sample in samples[::-1]]
            paths = fit_paths(snapshots + self._older, len(scene.freq)) or old.paths
            self._older = snapshots[:: max(len(snapshots) // 4, 1)]
            snr = max(float(np.quantile([sample.snr for sample in samples], 0.8)), old.snr / 4)
            return replace(scene, paths=paths, snr=snr).prepared(recipes)


def _beside(work: Callable[..., Scene], *arguments: Any) -> Future[Scene]:
    """`work(*arguments)` in a new thread. A pool's threads would not survive a fork."""
    future: Future[Scene] = Future()

    def run() -> None:
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    Thread(target=run, name="prgsync learner").start()
    return future
