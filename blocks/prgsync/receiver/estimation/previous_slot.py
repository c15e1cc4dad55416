"""The paper's methods with the previous slot as a second row of PRGs, so that cliques span time too.

Each PRG of either slot has a pose of its own, which also absorbs the slot's common phase. Only the
present row is returned, so nothing waits for a later slot. The slot is also estimated alone, and the
estimate with the lower risk wins: an unrelated slot, or a channel that moves too fast, costs next
to nothing.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_sounding import SlotSounding
from prgsync.receiver.faults.slot_repair import Repair
from prgsync.sync.learning.memory import Memory
from prgsync.sync.model.antennas import Antennas
from prgsync.sync.model.coefficients import Model, Solution
from prgsync.sync.model.slot_pair import PairedSites, mode_correlation
from prgsync.sync.prior import Prior, axes
from prgsync.sync.problem import _METHODS, Problem
from prgsync.sync.result import Estimate

TWO_ROW_METHODS = "pairwise", "triplet", "iterative"
_MOST_STEP = 2.0  # In power between two slots. Levelling a larger one would misstate the earlier noise.
_LEVELLING_RISK = 1.0  # Twice the freedom of that fitted gain, which is half a complex number.
# On a few noisy pilots an unrelated slot wins often by chance. So two rows must also have won
# most of the last five slots or so, which count by this factor less for each slot of their age.
_FORGETTING = 0.8


class PreviousSlot:
    """What a stream keeps of its last slot: the allocation and the descrambled DM-RS."""

    def __init__(self) -> None:
        self._last: tuple[Pdsch, SlotSounding] | None = None
        self.wins = 1.0  # The share of the latest slots in which two rows had the lower risk.

    def __reduce__(self) -> tuple[Any, ...]:
        return PreviousSlot, ()

    def maker(self, pdsch: Pdsch, options: dict[str, Any]) -> Callable[..., Problem]:
        """What `estimate_slot` makes this slot's problem with. Its report gives `previous_slot`."""
        last, self._last = self._last, None

        def make(slot: Repair, prior: Prior | None, group: str | None, memory: Memory | None) -> Problem:
            sounding = SlotSounding(slot.grid, slot.pdsch, slot.prgs)
            sounding.signal_seen = slot.signal_seen
            prgs, dtype = (
                ((len(slot.grid), slot.prgs.width), slot.prgs.offset),
                np.result_type(slot.grid, np.complex64),
            )
            problem = _TwoSlots(sounding, *prgs, dtype, slot.noise_var, prior, group, memory)
            problem.symbols, problem.options, problem.stream = (
                np.array(slot.pdsch.dmrs_symbols),
                options,
                self,
            )
            if last and last[0].advance(1) == pdsch and _alike(last[1], sounding):
                problem.earlier = last[1]
            if not len(problem.disturbed_prgs):
                self._last = pdsch, sounding
            return problem

        return make


def _alike(one: SlotSounding, other: SlotSounding) -> bool:
    """Whether one plan serves both slots, after whatever their checks have changed."""
    return (one.key, one.shape, one.unit) == (other.key, other.shape, other.unit)


class _TwoSlots(Problem):
    """A slot whose solution gives way to that of two rows, where this has the lower risk.

    Attributes:
        earlier: the slot before, if it has the same layout.
        symbols: the DM-RS symbols.
        options: the method's.
        stream: whose `wins` solving updates.
    """

    earlier: SlotSounding | None = None
    symbols: NDArray[np.int64]
    options: dict[str, Any]
    stream: PreviousSlot

    def _estimate(
        self, method: str, model: Model, mixing: Antennas, solution: Solution, stride: tuple[int, int]
    ) -> Estimate:
        both, used = self._both_rows(model, mixing), False
        if self.earlier is not None:
            self.stream.wins *= _FORGETTING
        if both is not None:
            with suppress(InputError):  # Two rows can pass a limit on the filters' size that one does not.
                found = self._present_row(_METHODS[method](both, **self.options), model)
                with_earlier, alone = (model.score(each.stand_in or each).risk for each in (found, solution))
                won = with_earlier + _LEVELLING_RISK < alone
                self.stream.wins += (1 - _FORGETTING) * won
                if won and self.stream.wins > 0.5:
                    solution, used = model.without_guesses(found), True
        estimate = super()._estimate(method, model, mixing, solution, stride)
        estimate.report["previous_slot"] = used
        return estimate

    def _both_rows(self, model: Model, mixing: Antennas) -> Model | None:
        """The model of both slots under this one's statistics; None where they cannot share them."""
        plan, time, sites = self._plan, axes(self._statistics.prior)[0], model.sites
        if self.earlier is None or sites.tiling.tied or sites.is_disturbed or not time.stationary:
            return None
        projected = self.earlier.project(plan)
        z = self.earlier.reduce(plan, projected, mixing, np.ones(len(projected), np.float32))
        # A common gain, as from the receiver's gain control, is all that a pose cannot absorb.
        before, now = (float(np.vdot(each, each).real) for each in (z, model.z))
        if not now / _MOST_STEP < before < now * _MOST_STEP:
            return None
        z = np.concatenate([z * np.float32((now / before) ** 0.5), model.z])

        def pair() -> PairedSites:
            vectors = plan.time_basis[self.symbols]
            return PairedSites(sites, plan.modes, mode_correlation(time.values, self.symbols, vectors))

        z = z.reshape(len(z), -1, model.antennas, model.layers)
        return replace(model, sites=sites.remember(PairedSites, pair), z=z, scales=mixing.snr)

    def _present_row(self, both: Solution, model: Model) -> Solution:
        """The later slot's part of a solution, with its modes as columns again."""
        count, size, modes = len(model.z), model.sites.size, self._plan.modes.repeat(model.antennas)
        coefficients = both.coefficients[count:].reshape(model.z.shape)
        return Solution(
            coefficients * np.sqrt(modes, dtype=np.float32)[:, None],
            both.variance[count:].reshape(count, size, -1) * modes,
            report=both.report,
            stand_in=both.stand_in and self._present_row(both.stand_in, model),
        )
