"""One score weighs the hypotheses, and Stein's blend holds the result to LMMSE in each tile.

A hypothesis's weight is exp(score + odds), where the odds are what its latest scores have left. The score
bounds how far the mixture's density can trail that of each PRG alone, but not its squared error; the blend does.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from prgsync.core import kernels
from prgsync.sync.hypotheses import LADDERS, Hypothesis
from prgsync.sync.tiles import Forecast, Posterior, Tiles

GATES = 0, 3
_LOST = 8.0  # Odds are kept within so many nats of the best, and one that far behind no longer runs in every slot.
_LASTING = 0.6  # The share of its odds that a hypothesis takes to the next slot.
_NEGLIGIBLE = 0.03  # A weight below this is not worth its estimate.
_LONGEST_WAIT = 32  # Slots between two challengers, once they have long been losing.


class Blend(NamedTuple):
    """The figures of Stein's blend.

    Attributes:
        error_var: the mean over the allocated cells and the entries.
        trust: the share that is not LMMSE in each tile.
        power: the channel's.
        plain_var: the error of that LMMSE.
    """

    error_var: float
    trust: float
    power: float
    plain_var: float


class Contest:
    """Which hypotheses run for one user: those that lead, and now and then a challenger.

    All are searched at first, and again after an upset: when a challenger wins, or the lead collapses.

    Attributes:
        leader: the latest slot's; None for each PRG alone.
        tried: how many ran in that slot.
    """

    def __init__(self) -> None:
        self.leader: Hypothesis | None = None
        self.tried = self._turn = self._calm = self._due = 0
        self._odds: dict[Hypothesis | None, float] = {}
        self._lead = 0.0

    def reopen(self) -> None:
        """Try the others again soon, since the statistics have changed."""
        self._calm = self._due = 0

    def combine(self, tiles: Tiles) -> Posterior:
        """The mixture, with the report of its leader. Its variance includes their disagreement."""
        forecasts = self._run(tiles)
        totals = {each: forecast.score + self._odds.get(each, -_LOST * bool(self._odds)) for each, forecast in forecasts.items()}
        self.leader = max(totals, key=totals.__getitem__)
        best, self.tried = totals[self.leader], len(forecasts) - 1
        self._odds = {each: _LASTING * (total - best) for each, total in totals.items() if _LASTING * (best - total) < _LOST}
        self._lead = forecasts[self.leader].score / len(tiles.band.mask.kinds)
        weights = {forecasts[self.leader]: 0.0}
        for each, total in totals.items():
            if total - best > math.log(_NEGLIGIBLE):
                weights[forecasts[each]] = weights.get(forecasts[each], 0.0) + math.exp(total - best)
        (first, total), *others = weights.items()
        posterior = first.posterior()
        if others and posterior is tiles.alone:
            mean, variance = kernels.blank_like(tiles.t, *[tiles.t.shape[1]] * 2)
            mean[...], variance[...] = posterior.mean, posterior.variance
            posterior = Posterior(mean, variance, posterior.report, posterior.strength, posterior.windows)
        for forecast, weight in others:
            other, total = forecast.posterior(), total + weight
            share = np.full(len(tiles.scores), weight / total, np.float32)
            kernels.mix_estimates(posterior.mean, posterior.variance, other.mean, other.variance, share)
        return posterior

    def _run(self, tiles: Tiles) -> dict[Any, Forecast]:
        forecasts: dict[Any, Forecast] = {None: Forecast(0.0, lambda: tiles.alone)}

        def score(hypothesis: Hypothesis | None) -> float:
            if hypothesis not in forecasts and hypothesis and (forecast := hypothesis.forecast(tiles)):
                forecasts[hypothesis] = forecast
            return forecasts[hypothesis].score if hypothesis in forecasts else -math.inf

        best = max(map(score, self._odds), default=-math.inf)
        upset = best < self._lead * len(tiles.band.mask.kinds) / 4 - _LOST
        self._calm += 1
        if not upset and self._calm > self._due:
            rivals = [each for ladder in LADDERS for each in self._rivals(ladder)]
            self._turn, self._due = self._turn + 1, self._calm + min(self._calm // 8, _LONGEST_WAIT)
            upset = bool(rivals) and score(rivals[self._turn % len(rivals)]) > max(best, 0) + _LOST
        if upset:
            self.reopen()
            for ladder in LADDERS:
                highest = -math.inf
                for each in ladder:
                    if -math.inf < (found := score(each)) < highest - _LOST:
                        break
                    highest = max(highest, found)
        return forecasts

    def _rivals(self, ladder: tuple[Hypothesis, ...]) -> list[Hypothesis]:
        """The rungs beside the leader, or else the ladder's gate."""
        places = {GATES[LADDERS.index(ladder)]}
        if self.leader in ladder:
            places = {ladder.index(self.leader) - 1, ladder.index(self.leader) + 1}
        return [each for n, each in enumerate(ladder) if n in places and each not in self._odds]
