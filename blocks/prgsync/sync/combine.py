"""One score weighs the hypotheses across the band.

A hypothesis's weight is exp(score + odds), where the odds are what its latest scores have left. That bounds
how far the mixture's density can trail that of each PRG alone, but not its squared error, so Stein's blend
follows.
"""

import math
from typing import Any

import numpy as np

from prgsync.core import kernels
from prgsync.sync.hypotheses import LADDERS, Hypothesis
from prgsync.sync.tiles import Forecast, Posterior, Tiles

_LOST = 8.0  # Nats. A hypothesis this far behind has lost: the odds are 3,000 to 1.
_LASTING = 0.6  # The share of its odds that a hypothesis takes to the next slot.
_NEGLIGIBLE = math.log(0.03)  # A weight below this is not worth its estimate.
_LONGEST_WAIT = 32  # Slots between two challengers, once they have long been losing.
_COLLAPSE = 0.4  # The share of its usual score below which a leader no longer describes the slot.


class Contest:
    """Which hypotheses run for one user: those that lead, and now and then a challenger.

    All ladders are searched at first, and again after an upset: when a challenger wins, or the lead
    collapses.

    Attributes:
        leader: the latest slot's; None for each PRG alone.
        tried: how many ran in that slot.
        shortfall: the nats by which the leader before it fell below its collapse, if it did.
    """

    def __init__(self) -> None:
        self.leader: Hypothesis | None = None
        self.tried = self._turn = self._calm = self._due = 0
        self.shortfall = self._lead = 0.0
        self._odds: dict[Any, float] = {}
        self._champions: dict[int, Hypothesis] = {}

    def reopen(self) -> None:
        """Search all ladders in the next slot."""
        self._odds = {}

    def combine(self, tiles: Tiles) -> Posterior:
        """The mixture, with the report of its leader. Its variance includes their disagreement."""
        forecasts, odds = self._run(tiles), self._odds
        unknown, self.tried = -_LOST if odds else 0.0, len(forecasts) - 1
        totals = {each: forecast.score + odds.get(each, unknown) for each, forecast in forecasts.items()}
        self.leader = max(totals, key=totals.__getitem__)
        best, leading = totals[self.leader], forecasts[self.leader]
        self._lead = leading.score / len(tiles.band.mask.kinds)
        self._odds, weights = {}, {leading: 0.0}
        for each, total in totals.items():
            if _LASTING * (total - best) > -_LOST:
                self._odds[each] = _LASTING * (total - best)
            if total - best > _NEGLIGIBLE:
                weights[forecasts[each]] = weights.get(forecasts[each], 0.0) + math.exp(total - best)
        return leading.posterior() if len(weights) == 1 else _mixture(tiles, weights)

    def _run(self, tiles: Tiles) -> dict[Any, Forecast]:
        forecasts: dict[Any, Forecast] = {None: Forecast(0.0, lambda: tiles.alone)}

        def score(hypothesis: Any) -> float:
            if hypothesis not in forecasts and (forecast := hypothesis.forecast(tiles)):
                forecasts[hypothesis] = forecast
            return forecasts[hypothesis].score if hypothesis in forecasts else -math.inf

        best = max([0.0, *map(score, self._odds)])
        self.shortfall = max(_COLLAPSE * self._lead * len(tiles.band.mask.kinds) - best, 0.0)
        upset, self._calm = not self._odds or self.shortfall > _LOST, self._calm + 1
        if not upset and self._calm > self._due:
            rivals = [
                (n, each) for n in range(len(LADDERS)) for each in self._rivals(n) if each not in self._odds
            ]
            self._turn, self._due = self._turn + 1, self._calm + min(self._calm // 3, _LONGEST_WAIT)
            if rivals:  # One that beats each PRG alone is news too, if its whole ladder did not.
                n, rival = rivals[self._turn % len(rivals)]
                upset = score(rival) > (best + _LOST if n in self._champions else 2 * _LOST)
        if upset:
            self._calm, self._due, self._champions = 0, 0, {}
            for n, ladder in enumerate(LADDERS):
                highest = -math.inf
                for each in ladder.rungs:
                    if -math.inf < (found := score(each)) < highest - _LOST:
                        break
                    if found > max(highest, 0):
                        self._champions[n] = each
                    highest = max(highest, found)
        return forecasts

    def _rivals(self, n: int) -> tuple[Hypothesis, ...]:
        """The rungs beside the leader, or else the best of the ladder's last search, or its most modest."""
        rungs, modest = LADDERS[n]
        if self.leader in rungs:
            place = rungs.index(self.leader)
            return rungs[max(place - 1, 0) : place + 2]
        return (self._champions.get(n, rungs[modest]),)


def _mixture(tiles: Tiles, weights: dict[Forecast, float]) -> Posterior:
    """The first forecast's posterior, with the others mixed into it."""
    (first, total), *others = weights.items()
    posterior = first.posterior()
    if posterior is tiles.alone:  # The others may still need it as it is.
        mean, variance = kernels.blank_like(tiles.t, tiles.t.shape[1], tiles.t.shape[1])
        mean[...], variance[...] = posterior.mean, posterior.variance
        posterior = posterior._replace(mean=mean, variance=variance)
    for forecast, weight in others:
        other, total = forecast.posterior(), total + weight
        share = np.full(len(tiles.scores), weight / total, np.float32)
        kernels.mix_estimates(posterior.mean, posterior.variance, other.mean, other.variance, share)
    return posterior
