"""What a stream's inputs share, and which method's way each takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import NDArray

from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.auto_slots import AutoSlots, Received
from prgsync.receiver.estimation.previous_slot import TWO_ROW_METHODS, PreviousSlot
from prgsync.receiver.estimation.slot_estimation import estimate_slot
from prgsync.receiver.faults.slot_repair import Repair
from prgsync.sync.estimation import grid_problem
from prgsync.sync.learning.memory import Memory
from prgsync.sync.prior import Prior
from prgsync.sync.problem import Problem
from prgsync.sync.result import Estimate


class StreamEstimator:
    """Estimates one stream's inputs, in order."""

    class Settings(NamedTuple):
        """Those of one input, as `Synchronizer` describes them. `options` are the method's own."""

        method: str
        options: dict[str, Any]
        stride: tuple[int, int]
        noise_var: float | None
        prior: Prior | None
        group: str | None
        check: bool
        track: bool
        previous_slot: bool

    def __init__(self) -> None:
        self._memory, self._previous, self._auto = Memory(), PreviousSlot(), AutoSlots()
        self._time, self._clock = 0, (-1, -1)
        self._states: dict[str, dict[Any, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return StreamEstimator, ()

    def observed(
        self, samples: NDArray[Any], prg: tuple[int, int], pilots: Any, offset: int, how: Settings
    ) -> Estimate:
        """The estimate of noisy samples (symbol, subcarrier, rx, layer) of the channel itself."""
        problem = grid_problem(
            samples, prg, pilots, offset, how.noise_var, how.prior, how.group, self._memory
        )
        return self._with_states(problem).solve(how.method, stride=how.stride, **how.options)

    def slot(
        self, grid: NDArray[Any], pdsch: Pdsch, seq: int, number: int | None, user: Any, how: Settings
    ) -> Estimate:
        """The estimate of a received slot (14, subcarrier, rx).

        `seq` is its frame's number, `number` its own, counted without end, if known; `user` names its user.
        """
        self._advance(pdsch, seq, number)
        if how.method == "auto" and how.prior is None and how.group in (None, "U"):
            slot = Received(
                grid, pdsch, how.noise_var, how.stride, how.check, how.track, how.options, user, self._time
            )
            return self._auto.estimate(slot)
        make: Callable[..., Problem] = self._slot_problem
        if how.previous_slot and how.method in TWO_ROW_METHODS:
            make = self._previous.maker(pdsch, how.options)
        given = how.noise_var, how.prior, how.group, self._memory
        return estimate_slot(grid, pdsch, *given, how.check, how.method, how.stride, how.options, make)

    def _slot_problem(self, slot: Repair, *given: Any) -> Problem:
        return self._with_states(slot.problem(*given))

    def _with_states(self, problem: Problem) -> Problem:
        """Let users' methods find what they kept from the inputs before."""
        problem._states = self._states
        return problem

    def _advance(self, pdsch: Pdsch, seq: int, number: int | None) -> None:
        """Count the slots, by their index or else by their numbers and the frames that went missing."""
        if number is not None:
            self._time = number % 2**62
        else:
            period, frames = pdsch.slots_per_frame, seq - self._clock[1]
            ahead = (pdsch.slot - self._clock[0]) % period
            self._time += min(ahead - period * min((ahead - frames) // period, 0) * (frames > 1), 2**20)
        self._clock = pdsch.slot, seq
