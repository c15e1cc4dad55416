"""How time and memory grow with ten times the PRGs."""

import tracemalloc
from collections.abc import Callable
from typing import Any

from prgsync.bench.results import Effort, Section
from prgsync.bench.timing import Contestant, race
from prgsync.bench.workload import nmse_db, on_samples, slots, statistics
from prgsync.channels import PaperChannel
from prgsync.frame import Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.slot_estimation import estimate_pdsch
from prgsync.sources import PaperSource
from prgsync.sync.estimation import estimate
from prgsync.sync.method_names import BUILT_IN

BOUND = 12


def peak_mb(function: Callable[[], Any]) -> float:
    """The most memory that Python, NumPy and the kernels hold at once for one call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _square(side: int) -> list[Frame]:
    source = PaperSource(d=4, frames=2, prg_rows=side, prg_columns=side, real=False)
    return list(map(PaperChannel().work, source.work()))


def _contestant(frames: list[Frame], method: str, told: bool) -> Contestant:
    first = frames[0]
    options = {"method": method, **(statistics(first) if told else {})}
    function: Any = estimate_pdsch if first.pdsch else estimate
    return on_samples(lambda samples: function(samples, first.pdsch or first.prg, **options).channel, frames)


def scaling(section: Section, effort: Effort) -> None:
    """Slots of 13 and 130 PRGs, and the paper's grid with 10x10 and 32x32 PRGs."""
    width = max(1, max(effort.widths) // 20)
    sides = (10, 32) if width > 10 else (2, 6)
    cases = {
        "along frequency": {n: slots(Pdsch(2 * n, 4), 2, same_number=True) for n in (width, 10 * width)},
        "on square grids": {side**2: _square(side) for side in sides},
    }
    entries = {f"{method}, told": (method, True) for method in BUILT_IN} | {"auto, blind": ("auto", False)}
    for case, sizes in cases.items():
        few, many = sizes
        growth: dict[str, dict[str, float]] = {"Time": {}, "Memory": {}}
        for name, entry in entries.items():
            contestants = {str(count): _contestant(frames, *entry) for count, frames in sizes.items()}
            error = [nmse_db(contestants[str(count)], frames) for count, frames in sizes.items()][1]
            # A new prior holds no filters yet, so their memory counts too.
            memory = [peak_mb(_contestant(frames, *entry).call) for frames in sizes.values()]
            small, large = race(contestants, effort.part(3)).values()
            growth["Time"][name] = large["median_ms"] / small["median_ms"] * 10 * few / many
            growth["Memory"][name] = memory[1] / memory[0] * 10 * few / many
            section.row(
                f"{case}, {many} PRGs",
                name,
                **large,
                nmse_db=error,
                peak_mb=memory[1],
                time_growth=growth["Time"][name],
                memory_growth=growth["Memory"][name],
            )
        for what, ratios in growth.items():
            worst = max(ratios, key=ratios.__getitem__)
            section.at_most(f"{what} for ten times the PRGs {case} (worst: {worst})", ratios[worst], BOUND)
