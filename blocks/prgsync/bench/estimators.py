"""The sections that time estimators on 4x4 slots."""

from importlib.util import find_spec
from typing import Any

from prgsync.bench import workload
from prgsync.bench.baseline import DenseLmmse
from prgsync.bench.results import Effort, Section
from prgsync.bench.timing import Contestant, latency, race
from prgsync.bench.workload import nmse_db, on_samples, slots, statistics, steady_block
from prgsync.bridges.sionna import baselines as sionna_baselines
from prgsync.frame import Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.slot_estimation import estimate_pdsch
from prgsync.sources import NrSource
from prgsync.sync.method_names import BUILT_IN

LAYERS = 4
BASELINE, BLIND = "per-PRG LMMSE, NumPy", "auto, blind"
SIONNA_LS, SIONNA_LMMSE = "Sionna LS, linear", "Sionna LMMSE, told"
SPEEDUPS = {
    48: {"single, told": 5.0, "triplet, told": 4.0, "auto, told": 1.5, BLIND: 0.5},
    273: {"single, told": 6.0, "triplet, told": 4.0, "auto, told": 1.5, BLIND: 0.7},
}
BLOCKS: dict[str, dict[str, Any]] = {
    BLIND: {"method": "auto", "trust": "none"},
    "auto, told": {"method": "auto", "trust": "all"},
    "triplet, told": {"method": "triplet", "trust": "all"},
    "single, told": {"method": "single", "trust": "all"},
}
_SCORED = 4  # Slots of the radio frame on which the block and Sionna are scored.


def _function(frames: list[Frame], **options: Any) -> Contestant:
    pdsch = frames[0].pdsch
    assert pdsch is not None
    return on_samples(lambda grid: estimate_pdsch(grid, pdsch, **options).channel, frames)


def told(frame: Frame) -> tuple[Any, ...]:
    return frame.pdsch, frame.noise_var, frame.time_corr, frame.freq_corr


def methods(section: Section, effort: Effort) -> None:
    """`estimate_pdsch`, told the statistics or learning them from each slot alone."""
    for n_rb in effort.widths:
        frames = slots(Pdsch(n_rb, LAYERS), 2 * effort.rounds, same_number=True)
        contestants = {BASELINE: on_samples(DenseLmmse(*told(frames[0])), frames)}
        for mode, given in (("told", statistics(frames[0])), ("blind", {})):
            contestants |= {f"{name}, {mode}": _function(frames, method=name, **given) for name in BUILT_IN}
        errors = {name: nmse_db(contestant, frames) for name, contestant in contestants.items()}
        times = race(contestants, effort)
        for name, figures in times.items():
            speedup = times[BASELINE]["median_ms"] / figures["median_ms"]
            gain_db = errors[BASELINE] - errors[name]
            section.row(f"{n_rb} RB", name, **figures, speedup=speedup, nmse_db=errors[name], gain_db=gain_db)
            if bound := SPEEDUPS.get(n_rb, {}).get(name):
                section.at_least(f"{name} over NumPy's speed, {n_rb} RB", speedup, bound)


def block(section: Section, effort: Effort) -> None:
    """The block on consecutive slots. Sionna gets the same channel and noise under one slot number."""
    installed = find_spec("sionna") is not None
    if not installed:
        section.notes.append("Sionna is not installed; the `sionna` extra adds it.")
    for n_rb in effort.widths:
        frames = slots(Pdsch(n_rb, LAYERS))
        contestants = {name: steady_block(frames, **settings) for name, settings in BLOCKS.items()}
        errors = {name: nmse_db(each, frames[:_SCORED]) for name, each in contestants.items()}
        slow = {}
        if installed:
            frames = slots(Pdsch(n_rb, LAYERS), _SCORED, same_number=True)
            ls = sionna_baselines.ls_linear(*told(frames[0])[:2])
            contestants[SIONNA_LS], errors[SIONNA_LS] = _sionna(ls, frames)
            if effort.thorough:  # It takes seconds a slot, so only the calls that score it are timed.
                lmmse, errors[SIONNA_LMMSE] = _sionna(sionna_baselines.lmmse(*told(frames[0])), frames)
                slow[SIONNA_LMMSE] = latency(lmmse.seconds[1:])
        times = race(contestants, effort) | slow
        speedups = {
            name: times[SIONNA_LS]["median_ms"] / t["median_ms"] for name, t in times.items() if installed
        }
        for name, figures in times.items():
            section.row(f"{n_rb} RB", name, **figures, speedup=speedups.get(name), nmse_db=errors[name])
        if n_rb == 273:
            section.at_least(f"Block, {BLIND}, over the speed of Sionna's LS, 273 RB", speedups.get(BLIND), 8)


def _sionna(estimator: sionna_baselines.SionnaBaseline, frames: list[Frame]) -> tuple[Contestant, float]:
    """Sionna's own work as a contestant, and its NMSE."""
    import torch

    torch.set_num_threads(1)
    contestant = Contestant(estimator.run, lambda n: estimator.prepare(frames[n % len(frames)].samples))
    return contestant, nmse_db(contestant, frames, estimator.finish)


def coarse(section: Section, effort: Effort) -> None:
    """The blind block with strides. The error is that of the cells that it gives."""
    n_rb = max(effort.widths)
    frames = slots(Pdsch(n_rb, LAYERS))
    contestants = {
        f"stride {symbols}x{subcarriers}": steady_block(
            frames, **BLOCKS[BLIND], symbol_stride=symbols, subcarrier_stride=subcarriers
        )
        for symbols, subcarriers in ((1, 1), (2, 4), (7, 12))
    }
    times = race(contestants, effort)
    for name, contestant in contestants.items():
        section.row(
            f"{n_rb} RB",
            name,
            **times[name],
            speedup=times["stride 1x1"]["median_ms"] / times[name]["median_ms"],
            nmse_db=nmse_db(contestant, frames),
            output_mb=contestant.call().samples.nbytes / 1e6,
        )


def frontend(section: Section, effort: Effort) -> None:
    """One slot from the source through the channel, beside the block with `auto` told."""
    for n_rb in effort.widths:
        pdsch = Pdsch(n_rb, LAYERS)
        link = map(workload.channel().work, NrSource(pdsch, frames=None).work())
        contestants = {
            "source and channel": Contestant.repeating(next, link),
            "auto, told": steady_block(slots(pdsch), **BLOCKS["auto, told"]),
        }
        times = race(contestants, effort)
        for name, figures in times.items():
            section.row(f"{n_rb} RB", name, **figures)
        share = times["source and channel"]["median_ms"] / times["auto, told"]["median_ms"]
        section.at_most(f"Source and channel over the time of auto, told, {n_rb} RB", share, 1)
