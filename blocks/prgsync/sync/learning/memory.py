"""What a stream keeps from one input to the next, whatever their allocations.

The noise is always that of the present input. An input that disagrees with what is kept starts the
learning again. If the next agrees with the old after all, the old returns.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

from prgsync.sync.learning.pooled_prior import PooledPrior
from prgsync.sync.learning.statistics import Learned, Statistics

_FAMILIES = 2  # Kept beside the present one.
_LEVEL_STEP = 2  # Filters are planned again when the SNR has moved by 2 to this power.


@dataclass
class _Knowledge:
    prior: PooledPrior
    level: int


class Memory:
    """The state of one stream."""

    def __init__(self) -> None:
        self._by_family: dict[Hashable, list[_Knowledge]] = {}
        self._kept: list[_Knowledge] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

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
        return replace(fresh, source=kept.prior.learned(now), level=kept.level, findings=findings)
