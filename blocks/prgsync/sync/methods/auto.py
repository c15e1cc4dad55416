"""`auto`: trust the neighbouring PRGs as far as the data bears out.

It tries models from the boldest to the most cautious, stops at the first that fits, and
blends all that it tried:

1. one precoder for the whole band, or for each of its subbands;
2. one channel behind a rotation per PRG, the paper's model;
3. a channel that also changes from PRG to PRG, as it does when the precoders span fewer dimensions
   than the transmit array. The correlation of PRGs n apart is then multiplied by rho^n.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from prgsync.errors import whole_number
from prgsync.sync.learning.delay_profile import COARSE, FINE, aligned_cells, sharpen
from prgsync.sync.methods import global_
from prgsync.sync.methods.stein_blend import Blend
from prgsync.sync.methods.subbands import Runs, across_runs, are_subbands, find_runs
from prgsync.sync.model.band_filter import Windows, short_windows, widest_windows
from prgsync.sync.model.coefficients import Model, Score, Solution

_NEAR = 10  # PRGs per window where rho is below 1.
_ITERATIONS, _ROUGH_ITERATIONS = 30, 2  # Of the pose solver; a first alignment need only resolve the paths.
_TOLERANCE = 1e-2  # Of the error with 4 layers, which is 0.04 dB. See `descend`.
# A model fits if its misfit is within this share of its error (0.4 dB) plus so many standard deviations.
_FITTING_SHARE, _FITTING_CHANCE = 0.1, 2.5
_ROUGH_LENIENCY = 3  # On that share, for a prior that was learned inside PRGs and is yet to be refitted.
# Poses beat subbands that fit only by this share of the freedom of `single`, and so many deviations.
_TIED_SHARE, _TIED_CHANCE = 0.1, 2
_MENDING_ROUNDS = 2  # A disturbed or empty PRG breaks the first alignment, and further refits mend it.
# Model 3 tries 1 - rho from the first loss down, in steps that its flat optimum tolerates, until the change
# from PRG to PRG has sunk to this share of the noise.
_FIRST_LOSS, _LOSS_STEP, _NEGLIGIBLE = 0.1, 8, 0.01
_ONE_CHANNEL = 0.95  # Below this rho, that is on the first step alone, PRGs share too little to learn from.
_REFIT_FREEDOM = 0.3  # A refit follows the noise by this part of a degree of freedom for each direction.
_RESEMBLANCE = 0.2  # Of bordering PRGs. Their correlation is near 0 with independent precoders, else near 1.


def auto(model: Model, *, refinements: int = 1) -> Solution:
    """The method `auto`. A learned prior is refitted `refinements` times to the aligned PRGs."""
    refinements = whole_number("refinements", refinements, 0, 20)
    search = _Search(model)
    if len(model.z) > 1 and not model.learned:
        search.try_all(widest_windows(model.sites), _ITERATIONS)
    elif len(model.z) > 1:
        search.try_all(short_windows(model.sites), _ROUGH_ITERATIONS, _ROUGH_LENIENCY)
        broken = model.sites.is_disturbed or len(model.sites.tiling.unseen)
        for done in range(refinements + _MENDING_ROUNDS if refinements and broken else refinements):
            search.refine(first=not done)
    return search.blend.solution()


class _Search:
    """The candidates of one input."""

    def __init__(self, model: Model) -> None:
        self.model, self.blend = model, Blend(model)
        self._promising: Solution | None = None  # To refine in place of the best.
        # The pose solver goes further with few layers, where its steps are cheap.
        self.tolerance = _TOLERANCE * min(model.layers / 4, 1) ** 2

    def offer(
        self, windows: Windows, solution: Solution, wideband: bool = False, handicap: float = 0.0
    ) -> Score:
        runs = {"runs": list(solution.runs[:-1])} if solution.runs else {}
        return self.blend.offer(
            solution, handicap, rho=windows.rho, window=windows.members.shape[1], wideband=wideband, **runs
        )

    @cached_property
    def runs(self) -> Runs:
        """The runs of PRGs that seem to share a precoder."""
        model, count = self.model, len(self.model.z)
        if not model.sites.tiling.tied and not _looks_tied(model):
            return tuple(range(count + 1))
        return (
            (0, count)
            if model.sites.tiling.tied or model.sites.tiling.grid[0] > 1
            else find_runs(model, model.first_prg)
        )

    def explained_by(
        self, windows: Windows, iterations: int, accepts: Callable[[Score], bool], enough: bool
    ) -> bool:
        """Try models 1 and 2, and say whether one is accepted. If `enough`, subbands may end the search."""
        model, tied = self.model, False
        if len(self.runs) == 2:
            tied = accepts(self.offer(windows, global_.tied(model, windows), wideband=True))
        elif len(self.runs) <= len(model.z):
            tied = accepts(self.offer(windows, across_runs(model, self.runs, windows)))
        if model.sites.tiling.tied or (tied and (enough or len(self.runs) == 2)):
            return tied
        posed = global_.solve(model, windows, None, iterations, self.tolerance)
        if len(self.runs) > len(model.z):
            return accepts(self.offer(windows, posed))
        freedom, subbands = model.single_score.freedom, are_subbands(self.runs)
        margin = _TIED_SHARE * freedom + _TIED_CHANCE * freedom**0.5
        # Subbands that fit are what a stream should learn from and follow, unless poses do plainly better.
        # Ragged runs come of a small codebook, whose precoders often differ by a pose alone.
        accepted = accepts(self.offer(windows, posed, handicap=tied * margin if subbands else -margin))
        self._promising = posed if accepted and not subbands else None
        return accepted or tied

    def try_all(self, windows: Windows, iterations: int, leniency: float = 1) -> None:
        """Try models 1 and 2, and if both fail, model 3 with rho rising for as long as that helps."""
        model = self.model

        def fits(score: Score) -> bool:
            misfit, chance = model.misfit(score)
            return misfit < _FITTING_SHARE * leniency * score.freedom + _FITTING_CHANCE * chance

        if self.explained_by(windows, iterations, fits, False) or model.sites.tiling.tied:
            return
        loss, previous, risk = _FIRST_LOSS, None, np.inf
        while loss * model.sites.snr.max() * model.sites.gain.max() ** 2 > _NEGLIGIBLE:
            windows = short_windows(model.sites, _NEAR, 1 - loss)
            previous = global_.solve(model, windows, previous, _ITERATIONS, 2 * self.tolerance)
            score = self.offer(windows, previous)
            if score.risk > risk + self.model.misfit(score)[1]:
                break
            loss, risk = loss / _LOSS_STEP, score.risk

    def refine(self, first: bool) -> None:
        """Try the best candidate again, with the prior refitted to its alignment."""
        model, best, self._promising = self.model, self._promising or self.blend.best, None
        if best.report["rho"] < _ONE_CHANNEL:
            return
        wideband = best.report["wideband"]
        resolution = COARSE if first and not wideband and not best.runs else FINE
        windows = sharpen(model, aligned_cells(model, best), resolution).windows(model.sites)
        if wideband:
            solution = global_.tied(model, windows)
        elif best.runs:
            solution = across_runs(model, best.runs, windows)
        else:
            solution = global_.solve(model, windows, best, _ITERATIONS, self.tolerance)
        fitted = _REFIT_FREEDOM * windows.values.shape[1] / model.single_score.freedom
        solution.variance = solution.variance + fitted * model.single.variance
        self.offer(windows, solution, wideband)


def _looks_tied(model: Model) -> bool:
    """Whether bordering PRGs resemble each other without any rotation."""
    strongest = model.z[:, np.argmax(model.sites.gain[len(model.z) // 2]), -model.antennas :]
    return bool(
        abs(np.vdot(strongest[:-1], strongest[1:])) > _RESEMBLANCE * np.vdot(strongest, strongest).real
    )
