"""`global` and `auto`: which windows and which model of the precoders to solve with.

`auto` tries models from the boldest to the most cautious, stops at the first that the data bears
out, and blends all that it tried:

1. one precoder for the whole band;
2. one channel behind a rotation per PRG, the paper's model;
3. a channel that also changes from PRG to PRG, as it does when the precoders span fewer dimensions
   than the transmit array. The correlation of PRGs n apart is then multiplied by rho^n.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from prgsync.errors import whole_number
from prgsync.sync import joint
from prgsync.sync.blend import Blend
from prgsync.sync.memory import Memory
from prgsync.sync.model import Model, Score, Solution
from prgsync.sync.sharpen import aligned_cells, sharpen
from prgsync.sync.windows import WIDEST, Windows, widest_windows, window_size

P=dict(short=4,first=32,tol=4e-3,its=30,n0=3,fit=0.1,W=10,step=8,lad=1e-2,extra=0.3)


def synchronize(model: Model, *, iterations: int = 100) -> Solution:
    """The method `global`, with at most `iterations` steps of the pose solver."""
    iterations = whole_number("iterations", iterations, 0, 10_000)
    if len(model.z) == 1:
        return model.single

    def solve(windows: Windows, start: Solution | None) -> Solution:
        tied = model.sites.tiling.tied
        return joint.tied(model, windows) if tied else joint.solve(model, windows, start, iterations)

    if not model.learned:
        return solve(widest_windows(model.sites), None)
    solution = solve(_nearby(model, P['short']), None)
    for length in (P['first'], WIDEST):
        solution = solve(sharpen(model, aligned_cells(model, solution), length).windows(model.sites), solution)
    return solution


def auto(model: Model, memory: Memory | None, *, refinements: int = 1) -> Solution:
    """The method `auto`. A learned prior is refitted `refinements` times to the aligned PRGs."""
    refinements = whole_number("refinements", refinements, 0, 20)
    search = _Search(model)
    if len(model.z) == 1:
        return search.blend.solution()
    if not model.learned:
        search.descend_from(widest_windows(model.sites), P['its'])
        return search.blend.solution()
    remembered = memory and memory.windows(model.sites)
    held = bool(memory and remembered and search.explained_by(remembered, P['its'], partial(memory.holds, model)))
    if not held:
        search.descend_from(_nearby(model, P['short']), P['n0'], 3)
        # A disturbed PRG breaks the first alignment, which takes further rounds to mend.
        for refinement in range(refinements and refinements + 2 * (model.sites.gain_kind is not model.sites.kind)):
            search.refine(WIDEST if refinement or search.blend.best.report.get("wideband") else P['first'])
    if memory:
        memory.observe(model, search.blend.best, held)
    return search.blend.solution()


def _nearby(model: Model, length: int, rho: float = 1.0) -> Windows:
    sites = model.sites
    return sites.remember((length, rho), lambda: Windows(sites, window_size(sites, (length, length)), rho))


class _Search:
    """The candidates of one input."""

    def __init__(self, model: Model) -> None:
        self.model, self.blend = model, Blend(model)

    def offer(self, windows: Windows, solution: Solution, wideband: bool = False) -> Score:
        return self.blend.offer(solution, rho=windows.rho, window=windows.members.shape[1], wideband=wideband)

    def explained_by(self, windows: Windows, iterations: int, accepts: Callable[[Score], bool]) -> bool:
        """Try models 1 and 2, until the score of one is accepted."""
        model = self.model
        if model.sites.tiling.tied or _looks_wideband(model):
            accepted = accepts(self.offer(windows, joint.tied(model, windows), wideband=True))
            if accepted or model.sites.tiling.tied:
                return accepted
        return accepts(self.offer(windows, joint.solve(model, windows, None, iterations, P['tol'])))

    def descend_from(self, windows: Windows, iterations: int, leniency: float = 1) -> None:
        """Try models 1 and 2, and if both fail, model 3 with rho rising for as long as that helps."""
        model = self.model

        def fits(score: Score) -> bool:
            misfit, chance = model.misfit(score)
            return misfit < P['fit'] * leniency * score.freedom + 2.5 * chance

        if self.explained_by(windows, iterations, fits) or model.sites.tiling.tied:
            return
        loss, previous, risk = 0.1, None, np.inf
        while loss * model.sites.snr.max() * model.sites.gain.max() ** 2 > 0.01:
            windows = _nearby(model, P['W'], 1 - loss)
            previous = joint.solve(model, windows, previous, P['its'], P['lad'])
            score = self.offer(windows, previous)
            if score.risk > risk + self.model.misfit(score)[1]:
                break
            loss, risk = loss / P['step'], score.risk

    def refine(self, length: int) -> None:
        """Try the best candidate again, with the prior refitted to its alignment."""
        model, best = self.model, self.blend.best
        if best.rotations is None:
            return
        windows = sharpen(model, aligned_cells(model, best), length).windows(model.sites)
        wideband = best.report["wideband"]
        solution = joint.tied(model, windows) if wideband else joint.solve(model, windows, best, P['its'], P['tol'])
        # The refit follows the noise too, by about one degree of freedom for each direction of the filter.
        fitted = P['extra'] * windows.values.shape[1] / model.single_score.freedom
        self.offer(windows, replace(solution, variance=solution.variance + fitted * model.single.variance), wideband)


def _looks_wideband(model: Model) -> bool:
    """Whether bordering PRGs resemble each other without any rotation."""
    strongest = model.z[:, np.argmax(model.sites.gain[len(model.z) // 2]), -model.antennas :]
    return bool(abs(np.vdot(strongest[:-1], strongest[1:])) > 0.2 * np.vdot(strongest, strongest).real)
