"""Timing contestants in turn, so that their ratio holds on a machine whose speed drifts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from prgsync.bench.results import Effort

_LONG_S = 0.2


@dataclass
class Contestant:
    """`run(prepare(n))` for n = 0, 1, ...; only `run` is timed."""

    run: Callable[[Any], Any]
    prepare: Callable[[int], Any]
    seconds: list[float] = field(default_factory=list)

    @classmethod
    def repeating(cls, run: Callable[[Any], Any], argument: Any) -> "Contestant":
        """`run(argument)`, again and again."""
        return cls(run, lambda _: argument)

    def call(self) -> Any:
        """The next result. Its time is added to `seconds`."""
        argument = self.prepare(len(self.seconds))
        start = perf_counter()
        result = self.run(argument)
        self.seconds.append(perf_counter() - start)
        return result


def turn(contestant: Contestant, effort: Effort) -> list[float]:
    """The times of one turn's calls. A first call refills the caches, and is not counted.

    A contestant whose calls are so long that caches make no difference goes without that call.
    """
    if not contestant.seconds or contestant.seconds[-1] < _LONG_S:
        contestant.call()
    first, end = len(contestant.seconds), perf_counter() + effort.seconds / effort.rounds
    while perf_counter() < end or len(contestant.seconds) == first:
        contestant.call()
    return contestant.seconds[first:]


def race(contestants: Mapping[str, Contestant], effort: Effort) -> dict[str, dict[str, float]]:
    """Each contestant's latency over its turns."""
    seconds: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(effort.rounds):
        for name, contestant in contestants.items():
            seconds[name] += turn(contestant, effort)
    return {name: latency(times) for name, times in seconds.items()}


def latency(seconds: list[float]) -> dict[str, float]:
    """The median, the 99th percentile, and the sustained rate, which follows from the mean."""
    return {
        "median_ms": 1e3 * float(np.median(seconds)),
        "p99_ms": 1e3 * float(np.percentile(seconds, 99, method="higher")),
        "per_s": len(seconds) / sum(seconds),
        "calls": len(seconds),
    }
