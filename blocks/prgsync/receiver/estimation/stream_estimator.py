"""What a stream's inputs share, and which method's way each takes."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.auto_slots import AutoSlots, Slot
from prgsync.receiver.estimation.previous_slot import TWO_ROW_METHODS, PreviousSlot
from prgsync.receiver.estimation.slot_estimation import estimate_slot
from prgsync.sync.estimation import grid_problem
from prgsync.sync.learning.memory import Memory
from prgsync.sync.prior import Prior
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

    def __reduce__(self) -> tuple[Any, ...]:
        return StreamEstimator, ()

    def observed(
        self, samples: NDArray[Any], prg: tuple[int, int], pilots: Any, offset: int, how: Settings
    ) -> Estimate:
        """The estimate of noisy samples (symbol, subcarrier, rx, layer) of the channel itself."""
        problem = grid_problem(
            samples, prg, pilots, offset, how.noise_var, how.prior, how.group, self._memory
        )
        return problem.solve(how.method, stride=how.stride, **how.options)

    def slot(
        self, grid: NDArray[Any], pdsch: Pdsch, seq: int, number: int | None, user: Any, how: Settings
    ) -> Estimate:
        """The estimate of a received slot (14, subcarrier, rx).

        `seq` is its frame's number, `number` its own, counted without end, if known, and `user` names its user.
        """
        self._advance(pdsch, seq, number)
        if how.method == "auto" and how.prior is None and how.group in (None, "U"):
            slot = Slot(grid, pdsch, how.noise_var, how.stride, how.check, how.options, how.track, user, self._time)
            return self._auto.estimate(slot)
        maker = {}
        if how.previous_slot and how.method in TWO_ROW_METHODS:
            maker = {"make_problem": self._previous.maker(pdsch, how.options)}
        given = how.noise_var, how.prior, how.group, self._memory
        return estimate_slot(grid, pdsch, *given, how.check, how.method, how.stride, how.options, **maker)

    def _advance(self, pdsch: Pdsch, seq: int, number: int | None) -> None:
        """Count the slots, by their index or else by their numbers and the frames that went missing."""
        if number is not None:
            self._time = number % 2**62
        else:
            period, frames = pdsch.slots_per_frame, seq - self._clock[1]
            ahead = (pdsch.slot - self._clock[0]) % period
            self._time += min(ahead - period * min((ahead - frames) // period, 0) * (frames > 1), 2**20)
        self._clock = pdsch.slot, seq
