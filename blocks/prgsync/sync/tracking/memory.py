"""What a stream keeps from one input to the next, whatever their allocations.

The noise is always that of the present input. An input that disagrees with what is kept starts the
learning again. If the next agrees with the old after all, the old returns.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.learning.statistics import Learned, Statistics
from prgsync.sync.prior import Covariance, Prior, axes
from prgsync.sync.tracking.known_paths import KnownPaths
from prgsync.sync.tracking.pooled_prior import PooledPrior

_FAMILIES = 2  # Kept beside the present one.
_LEVEL_STEP = 2  # Filters are planned again when the SNR has moved by 2 to this power.
_FEWEST_LAGS = 24  # Those within the smallest PRG.


@dataclass
class _Knowledge:
    prior: PooledPrior
    level: int
    paths: KnownPaths = field(default_factory=KnownPaths)


class Known(NamedTuple):
    """The statistics of a stream's latest input, in the units of its samples."""

    power: float
    noise: NDArray[np.float64]
    prior: Prior
    paths: KnownPaths

    def freq(self, sharp: bool) -> tuple[Covariance, int]:
        """The correlation over subcarriers and its reach: of single paths, if wanted and known."""
        profile = self.paths.profile
        if sharp and profile is not None and len(profile.factors[1]) >= _FEWEST_LAGS:
            return profile.factors[1], profile.reach[1]
        return axes(self.prior)[1], self.prior.shape[1]


class Memory:
    """The state of one stream."""

    def __init__(self) -> None:
        self._by_family: dict[Hashable, list[_Knowledge]] = {}
        self._kept: list[_Knowledge] = []
        self.latest: Known | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    @property
    def paths(self) -> KnownPaths:
        """The paths that go with the latest `recall`."""
        return self._kept[0].paths

    def recall(self, fresh: Statistics) -> Statistics:
        """`fresh` with the kept prior in place of its own, unless the two disagree."""
        now = fresh.source
        if not isinstance(now, Learned):
            return fresh
        self._kept = self._by_family.pop(now.sounding.family, [])
        kept = next((kept for kept in self._kept[::-1] if kept.prior.agrees(now)), None)
        if kept is None:
            kept = _Knowledge(PooledPrior(now), fresh.level)
            self._kept = [kept, *self._kept[-1:]]
        else:
            kept.prior.add(now)
            self._kept = [kept]
        self._by_family = dict(list(self._by_family.items())[-_FAMILIES:]) | {now.sounding.family: self._kept}
        if abs(fresh.level - kept.level) >= _LEVEL_STEP:
            kept.level = fresh.level
        findings = fresh.findings | {"inputs_pooled": kept.prior.inputs}
        pooled, unit = (
            replace(fresh, source=kept.prior.learned(now), level=kept.level, findings=findings),
            now.sounding.unit,
        )
        self.latest = Known(pooled.power * unit**2, pooled.noise * unit**2, pooled.prior, kept.paths)
        return pooled
