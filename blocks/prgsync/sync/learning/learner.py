"""A stream's statistics, refitted beside its slots.

A slot only leaves a copy of its pilots, and only shortly before a fit. The fit runs in a thread of its own and
gives a new `Scene`, with the filters that the old one was asked for. That takes effect a fixed number of slots
later, however long the fit took, so equal inputs give equal numbers.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from threading import Thread
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from prgsync.blas import one_blas_thread
from prgsync.core import kernels
from prgsync.sync.learning.delay_profile import path_powers
from prgsync.sync.learning.doppler import LIKELY
from prgsync.sync.learning.paths import Snapshot, fit_paths
from prgsync.sync.learning.pilot_pool import PilotPool
from prgsync.sync.learning.power_spectra import Fit
from prgsync.sync.prior import Covariance
from prgsync.sync.tiles import HALVES, WIDTH, Band, Lanes, Posterior, Scene

# Fits come after so many slots, and then whenever that count has grown by the period. The first take effect at
# once, since a stream's early slots have little else to go by, and the others so many slots later.
_FIRST_FITS, _PERIOD, _LATENCY = (2, 4, 8, 16), 256, 128
_SECOND_WIND = 64  # The first fit that runs beside the slots.
_SAMPLES, _SPACING = 8, 4  # The slots that a later fit rests on, and how far apart they are.
_KEPT = 0.7  # The share of its weight that a sample keeps at each later fit.
MEM = 30
_SLOWEST = 1e-4  # Turns per symbol: 3 Hz at 30 kHz.
_SPREAD_STEPS = 4  # To the octave, among which the filters are planned.


class Sample(Protocol):
    """A slot's pilots."""

    def pool(self, pool: PilotPool, scene: Scene, snr: float) -> None:
        """Add their sums, whitened by the scene's noise."""

    def describe(self, pool: PilotPool, scene: Scene) -> tuple[Scene, Fit]:
        """The scene with the correlations that the pool shows, and the fit behind them."""


class Learner:
    """One stream's, beginning with the `scene` of its first slot.

    Attributes:
        scene: the statistics in force.
        count: the slots so far.
        noise: (rx,) the running mean of the noise, over the scene's.
    """

    def __init__(self, scene: Scene, noise_samples: float) -> None:
        self.scene, self.count, self.noise = scene, 0, np.ones(len(scene.noise))
        self._noise_samples, self._pool, self._fit_at = noise_samples, PilotPool(), _FIRST_FITS[0]
        self._samples: list[tuple[Sample, float, Snapshot]] = []
        self._older: list[Snapshot] = []
        self._job: tuple[int, Future[Scene]] | None = None
        self._squared, self._weight = max(scene.spread**2, LIKELY**2 / 1.5), 0.0

    @property
    def spread(self) -> float:
        """The largest Doppler shift to plan for, in turns per symbol. In doubt it is high, which costs less."""
        octaves = math.log2(self._squared * (1 + 0.5 * (self._weight + 1) ** -0.5)) / 2
        return float(2 ** (round(octaves * _SPREAD_STEPS) / _SPREAD_STEPS))

    def note_motion(self, spread: float, ratio: float, samples: float) -> None:
        """The channel changed with `ratio` times the power that `spread` gives it, by so many samples."""
        self._weight = min(0.97 * self._weight + samples, max(6 * samples, 0.85 * self._weight, MEM))
        seen = spread**2 * min(ratio, 16)
        squared = max(self._squared + samples / (self._weight + 1) * (seen - self._squared), self._squared / 4)
        # Without readings nothing vouches for a slow channel.
        squared = max(squared, min(squared * (1 + 0.3 / (1 + self._weight)), LIKELY**2 / 1.5))
        self._squared = min(max(squared, _SLOWEST**2), 0.03**2)

    def note_noise(self, levels: NDArray[np.float64], samples: float) -> None:
        """A slot's reading (rx,) of the noise, from so many samples of each antenna."""
        self.noise = self.noise + (levels - self.noise) * (samples / (samples + self._noise_samples + 1e-9))
        self._noise_samples = min(self._noise_samples + samples, max(400.0, 3 * samples))

    def submit(self, sample: Callable[[], Sample], snr: float, snapshot: Snapshot) -> None:
        """Count a slot whose channel had this SNR, and keep its `sample` if a fit is near."""
        self.count += 1
        early, left = self.count <= _FIRST_FITS[-1], self._fit_at - self.count
        if early or (left < _SAMPLES * _SPACING and not left % _SPACING):
            self._samples.append((sample(), snr, snapshot))
        if not left:
            samples, self._samples = self._samples, []
            if early:
                self.scene = self._refit(self.scene, list(self.scene.plans), samples, False)
            else:
                self._job = self.count + _LATENCY, _beside(self._refit, self.scene, list(self.scene.plans), samples, True)
            self._fit_at = next((n for n in (*_FIRST_FITS, _SECOND_WIND) if n > self.count), self.count + _PERIOD)
        if self._job and self.count == self._job[0]:
            self.scene, self._job = self._job[1].result(), None

    def _refit(self, old: Scene, recipes: list[Any], samples: list[tuple[Sample, float, Snapshot]], later: bool) -> Scene:
        with one_blas_thread:
            self._pool.forget(_KEPT if later else 1.0)
            for sample, snr, _ in samples:
                sample.pool(self._pool, old, snr)
            scene = samples[-1][0].describe(self._pool, old)[0]
            snapshots = [snapshot for *_, snapshot in samples[::-1]]
            paths = fit_paths(snapshots + self._older, len(scene.freq))
            self._older = snapshots[:: max(len(snapshots) // 4, 1)]
            snr = max(float(np.quantile([snr for _, snr, _ in samples], 0.8)), old.snr / 4)
            scene = replace(scene, paths=paths or scene.freq, snr=snr, plans={})
            if later:
                priors = {id(old.paths): scene.paths, id(old.freq): scene.freq}
                for recipe in recipes:
                    if getattr(recipe[0], "lasting", False):
                        scene.plan(*(priors.get(id(part), part) for part in recipe))
            return scene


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
