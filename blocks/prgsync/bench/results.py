"""How long to measure, and what was found."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Effort:
    """The size of a run.

    Attributes:
        seconds: time given to each contestant of a comparison.
        rounds: turns over which that time is spread, so that a drifting machine treats all alike.
        widths: the allocations measured, in RB. Targets are set for 48 and 273.
        stream_frames: length of the run over which memory must stay flat.
        thorough: whether to run what takes long to set up: Sionna's LMMSE, and worker processes.
        timed_slots: consecutive slots over which a stream is timed.
    """

    seconds: float = 0.8
    rounds: int = 4
    widths: tuple[int, ...] = (48, 273)
    stream_frames: int = 10_000
    thorough: bool = True
    timed_slots: int = 300

    def part(self, divisor: int) -> "Effort":
        """A share of the time, for sections with many comparisons."""
        return replace(self, seconds=self.seconds / divisor)


QUICK = Effort(seconds=0.1, rounds=2, stream_frames=1000, thorough=False, timed_slots=40)


@dataclass
class Section:
    """One table of figures, and the targets that follow from it. All values are plain, for JSON."""

    title: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    targets: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def row(self, case: str, name: str, **figures: Any) -> None:
        """Add a line to the table."""
        self.rows.append({"case": case, "name": name, **figures})

    def at_least(self, name: str, value: float | None, bound: float) -> None:
        """Add a target. A value of None was not measured, and is neither met nor missed."""
        met = None if value is None else bool(value >= bound)
        self.targets.append({"name": name, "value": value, "relation": ">=", "bound": bound, "met": met})

    def at_most(self, name: str, value: float | None, bound: float) -> None:
        """Add a target with an upper bound."""
        met = None if value is None else bool(value <= bound)
        self.targets.append({"name": name, "value": value, "relation": "<=", "bound": bound, "met": met})
