"""The section on keeping up with a live link, on a steady stream and on a busy cell."""

from collections.abc import Callable
from functools import partial
from typing import Any

from prgsync.bench.baseline import DenseLmmse
from prgsync.bench.busy_cell import busy_slots
from prgsync.bench.downlinks import LAYERS, OUTPUTS, STEADY_NOTE, lowest, steady_slots
from prgsync.bench.estimators import BLOCKS, told
from prgsync.bench.results import Effort, Section
from prgsync.bench.timing import latency, race, turn
from prgsync.bench.workload import RADIO_FRAME, nmse_db, on_samples, slot_seconds, slots, steady_block
from prgsync.frame import Frame
from prgsync.nr.numerology import MAX_RB
from prgsync.nr.pdsch import Pdsch

SLOT_RATE = 2000  # At 30 kHz.
BUSY_RB, BUSY_SPEEDUP, TAIL = 106, 3, 5
FEWEST_SLOTS = 300  # With fewer, p99 is one of the two or three slowest, and its target is not judged.

_Figures = dict[str, float]


def widest(keeps_up: Callable[[int], bool], most: int) -> int:
    """The largest width up to `most` that keeps up, by bisection; 0 if none does."""
    low, high = 0, most
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if keeps_up(middle) else (low, middle - 1)
    return low


def _widest_figures(measure: Callable[[int], _Figures], most: int) -> _Figures:
    """`widest_rb`, and what `measure` found there."""
    tried: dict[int, _Figures] = {}
    n_rb = widest(lambda n: tried.setdefault(n, measure(n))["per_s"] >= SLOT_RATE, most)
    return {"widest_rb": n_rb, **tried[max(n_rb, 1)]}


def _judge_tail(section: Section, effort: Effort, name: str, figures: _Figures) -> None:
    tail = figures["p99_ms"] / figures["median_ms"] if effort.timed_slots >= FEWEST_SLOTS else None
    section.at_most(f"p99 over the median slot, {name}", tail, TAIL)


def realtime(section: Section, effort: Effort) -> None:
    """The block keeps up if it sustains the slot rate, slow slots included."""
    most = MAX_RB if max(effort.widths) >= 273 else max(effort.widths)
    _steady_stream(section, effort, most)
    _busy_cell(section, effort, most)
    for name, settings in BLOCKS.items():
        figures = _widest_figures(partial(_new_precoders, effort, settings), most)
        section.row("Rank 4, new precoders", name, **figures)
    section.notes += [
        "Figures are for whole slots at 30 kHz. Beside a widest carrier they are those at that width, or at "
        f"1 RB where none keeps up. The steady stream has {STEADY_NOTE}",
        "The busy cell moves three users of 1, 2 and 4 layers in every slot.",
    ]


def _steady_stream(section: Section, effort: Effort, most: int) -> None:
    """The widest carrier for each rank and output, and the tail of each rank on a whole carrier."""

    def measure(frames: list[Frame], strides: dict[str, Any], n_rb: int) -> _Figures:
        return latency(slot_seconds(lowest(frames, n_rb), **strides))

    n_rb, whole = max(effort.widths), {}
    for layers in LAYERS:
        frames, case = steady_slots(layers, most, effort), f"Steady stream, rank {layers}"
        for name, strides in OUTPUTS.items():
            section.row(case, name, **_widest_figures(partial(measure, frames, strides), most))
        whole[layers] = measure(frames, OUTPUTS["compact"], n_rb)
        section.row(case, f"compact, {n_rb} RB", **whole[layers])
        del frames  # Before the next are made: they take half a gigabyte.
    worst = max(whole, key=lambda layers: whole[layers]["p99_ms"] / whole[layers]["median_ms"])
    _judge_tail(section, effort, f"steady stream, {n_rb} RB (worst: rank {worst})", whole[worst])


def _busy_cell(section: Section, effort: Effort, most: int) -> None:
    """The widest carrier, and one of 40 MHz in turns with the baseline on all its RBs and 4 layers."""
    count, strides = RADIO_FRAME + effort.timed_slots, OUTPUTS["compact"]

    def measure(n_rb: int) -> _Figures:
        return latency(slot_seconds(list(busy_slots(n_rb, count)), **strides))

    section.row("Busy cell", "compact", **_widest_figures(measure, most))
    n_rb = min(BUSY_RB, most)
    cell, plain = list(busy_slots(n_rb, count)), slots(Pdsch(n_rb, 4), 2, same_number=True)
    contestant, seconds, turns = on_samples(DenseLmmse(*told(plain[0])), plain), [], []
    for _ in range(effort.rounds):
        seconds += slot_seconds(cell, **strides)
        turns += turn(contestant, effort)
    ours, baseline = latency(seconds), latency(turns)
    speedup = baseline["median_ms"] / 1e3 * ours["per_s"]
    section.row("Busy cell", f"compact, {n_rb} RB", **ours, speedup=speedup)
    section.row("Busy cell", f"NumPy, {n_rb} RB", **baseline, speedup=1.0)
    section.at_least(f"A whole busy slot over NumPy's speed, {n_rb} RB", speedup, BUSY_SPEEDUP)
    _judge_tail(section, effort, f"busy cell, {n_rb} RB", ours)


def _new_precoders(effort: Effort, settings: dict[str, Any], n_rb: int) -> _Figures:
    """A block on the slots of the other sections, where nothing of a precoder lasts."""
    frames = slots(Pdsch(n_rb, 4))
    contestant = steady_block(frames, **settings)
    return race({"": contestant}, effort.part(5))[""] | {"nmse_db": nmse_db(contestant, frames)}
