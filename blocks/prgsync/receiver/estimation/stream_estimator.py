"""What a stream's inputs share, and which way each takes: alone, with the previous slot, or tracked."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.phase_watch import PhaseWatch
from prgsync.receiver.estimation.previous_slot import TWO_ROW_METHODS, PreviousSlot
from prgsync.receiver.estimation.slot_estimation import estimate_slot
from prgsync.receiver.estimation.slot_tracker import Slot, SlotTracker
from prgsync.sync.estimation import grid_problem
from prgsync.sync.prior import Prior
from prgsync.sync.result import Estimate
from prgsync.sync.tracking.memory import Memory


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

    def __init__(self, two_threads: bool) -> None:
        self._memory, self._previous = Memory(), PreviousSlot()
        self._tracker = SlotTracker(self._memory, two_threads)
        self._watch = PhaseWatch(self._tracker)

    def observed(
        self, samples: NDArray[Any], prg: tuple[int, int], pilots: Any, offset: int, how: Settings
    ) -> Estimate:
        """The estimate of noisy samples (symbol, subcarrier, rx, layer) of the channel itself."""
        problem = grid_problem(
            samples, prg, pilots, offset, how.noise_var, how.prior, how.group, self._memory
        )
        return problem.solve(how.method, stride=how.stride, **how.options)

    def slot(self, grid: NDArray[Any], pdsch: Pdsch, seq: int, number: int | None, how: Settings) -> Estimate:
        """The estimate of a received slot (14, subcarrier, rx). `Slot` describes `seq` and `number`."""

        def alone(grid: NDArray[Any], check: bool, **maker: Any) -> Estimate:
            given = how.noise_var, how.prior, how.group, self._memory
            return estimate_slot(
                grid, pdsch, *given, check and how.check, how.method, how.stride, how.options, **maker
            )

        if how.previous_slot and how.method in TWO_ROW_METHODS:
            return alone(grid, True, make_problem=self._previous.maker(pdsch, how.options))
        if not how.track or how.method != "auto" or how.prior is not None or how.group not in (None, "U"):
            return alone(grid, True)
        slot = Slot(grid, pdsch, seq, number, how.noise_var, how.stride, alone)
        return self._watch.estimate(slot) if how.check else self._tracker.estimate(slot)
