"""The sections on downlinks that run on from slot to slot, with precoders as a base station keeps them."""

import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import j0

from prgsync.bench.baseline import CausalLmmse
from prgsync.bench.results import Effort, Section
from prgsync.bench.timing import latency
from prgsync.bench.workload import RADIO_FRAME, slot_seconds
from prgsync.channels import NrChannel
from prgsync.errors import ModelWarning
from prgsync.frame import Frame
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.sources import NrSource
from prgsync.synchronizer import Synchronizer

FILTER_SLOTS = 10  # The most that the per-PRG filter over several slots looks back, with the present one.
_SETTLING = 10  # Slots at the start of a stream that are not scored.
_WALKING, _DRIVING = 10.0, 100.0  # Doppler shifts in Hz: 3 and 30 km/h at 3.5 GHz.
LAYERS = 1, 2, 4
OUTPUTS: dict[str, dict[str, Any]] = {"full": {}, "compact": {"symbol_stride": 7, "subcarrier_stride": 12}}
_BLOCKS: dict[str, dict[str, Any]] = {
    "auto_gain_db": {},
    "triplet_gain_db": {"method": "triplet"},
    "previous_gain_db": {"method": "triplet", "previous_slot": True},
}


class Case(NamedTuple):
    """A downlink to 4 antennas at 10 dB. The fields after `layers` are those of `NrChannel`."""

    layers: int
    tx: int
    profile: str
    delay_spread_s: float
    doppler_hz: float
    precoder: str
    hold_slots: int = 1
    csi_age_slots: int = 0
    subband_rb: int | None = None

    def stream(self, n_rb: int, slots: int, seed: int) -> Iterator[Frame]:
        """Consecutive received slots."""
        settings = self._asdict()
        source = NrSource(Pdsch(n_rb, settings.pop("layers")), frames=slots, seed=seed)
        return map(NrChannel(rx=4, snr_db=10.0, seed=seed, **settings).work, source.work())


_SUBBANDS = Case(2, 8, "TDL-B", 100e-9, _DRIVING, "svd", hold_slots=10, csi_age_slots=4, subband_rb=8)
CASES = {
    "2 of 32, by PRG, 20 slots": Case(
        2, 32, "TDL-C", 300e-9, _WALKING, "svd", hold_slots=20, csi_age_slots=4
    ),
    "2 of 8, by 8 RB, 10 slots": _SUBBANDS,
    "2 of 4, wideband, 20 slots": Case(
        2, 4, "TDL-A", 30e-9, _WALKING, "wideband", hold_slots=20, csi_age_slots=4
    ),
    "2 of 4, random, 1 slot": Case(2, 4, "TDL-A", 30e-9, _WALKING, "random"),
    "4 of 4, random, 1 slot": Case(4, 4, "TDL-C", 300e-9, _DRIVING, "random"),
}


def _energies(case: Case, frames: list[Frame]) -> dict[str, float]:
    """The squared error of each estimator over one stream, and the channel's energy as "truth"."""
    first = frames[0]
    assert first.pdsch and first.noise_var and first.time_corr is not None and first.freq_corr is not None
    lags_s = first.pdsch.symbol_s * np.arange(SYMBOLS * min(FILTER_SLOTS, case.hold_slots))
    over_slots = j0(2 * np.pi * case.doppler_hz * lags_s) if case.hold_slots > 1 else first.time_corr
    filters = {
        name: CausalLmmse(first.pdsch, first.noise_var, lags, first.freq_corr)
        for name, lags in (("baseline", first.time_corr), ("slots_gain_db", over_slots))
    }
    blocks = {name: Synchronizer(trust="none", **settings) for name, settings in _BLOCKS.items()}
    energies: dict[str, float] = dict.fromkeys(["truth", *filters, *blocks], 0.0)
    for frame in frames:
        assert frame.pdsch and frame.truth is not None
        kept, blind = frame.seq % case.hold_slots > 0, Frame(frame.samples, pdsch=frame.pdsch, seq=frame.seq)
        found = {name: each(frame.samples, frame.pdsch, kept) for name, each in filters.items()}
        found |= {name: block.work(blind).samples for name, block in blocks.items()}
        if frame.seq >= _SETTLING:
            errors = {name: channel - frame.truth for name, channel in found.items()}
            for name, values in (errors | {"truth": frame.truth}).items():
                energies[name] += float(np.vdot(values, values).real)
    return energies


def downlinks(section: Section, effort: Effort) -> None:
    """Accuracy alone, so the figures do not depend on the machine."""
    n_rb, (seeds, scored) = min(effort.widths), (3, 60) if effort.thorough else (1, RADIO_FRAME)
    for name, case in CASES.items():
        total: Counter[str] = Counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # `triplet` objects to fewer layers than antennas.
            for seed in range(seeds):
                total.update(_energies(case, list(case.stream(n_rb, _SETTLING + scored, seed))))
        baseline, truth = total.pop("baseline"), total.pop("truth")
        gains = {column: float(10 * np.log10(baseline / energy)) for column, energy in total.items()}
        section.row(
            f"{n_rb} RB, 4 rx, 10 dB", name, baseline_db=float(10 * np.log10(baseline / truth)), **gains
        )
    section.notes.append(
        "A row names the layers of the transmit antennas, the precoders, and how long they are kept. "
        "The baseline uses one slot, and is told the true statistics. `LMMSE slots` is that filter over the "
        f"last {FILTER_SLOTS} slots, also told when the precoders change. `auto` and `triplet` are told "
        "nothing. `triplet` runs without and with `previous_slot`, and suits only as many layers as transmit "
        "antennas."
    )


def steady_slots(layers: int, n_rb: int, effort: Effort) -> list[Frame]:
    """Consecutive slots as a receiver gets them: a radio frame to settle on, and those to time."""
    frames = _SUBBANDS._replace(layers=layers).stream(n_rb, RADIO_FRAME + effort.timed_slots, seed=0)
    return [Frame(frame.samples, pdsch=frame.pdsch, seq=frame.seq) for frame in frames]


def lowest(frames: list[Frame], n_rb: int) -> list[list[Frame]]:
    """The same slots on their first RBs, each as its one frame."""
    cells = np.s_[:, : RB_SUBCARRIERS * n_rb]
    return [
        [frame.replace(samples=frame.samples[cells], pdsch=frame.pdsch and frame.pdsch.replace(n_rb=n_rb))]
        for frame in frames
    ]


STEADY_NOTE = (
    "8 transmit and 4 receive antennas, with subbands of 8 RB kept for 10 slots. `auto` is told nothing. "
    "Compact output holds every 7th symbol and 12th subcarrier."
)


def steady(section: Section, effort: Effort) -> None:
    """The time for a slot, once the block has seen a radio frame."""
    for layers in LAYERS:
        frames = steady_slots(layers, max(effort.widths), effort)
        for n_rb, (name, strides) in product(effort.widths, OUTPUTS.items()):
            figures = latency(slot_seconds(lowest(frames, n_rb), **strides))
            section.row(f"Rank {layers}", f"{n_rb} RB, {name}", **figures)
        del frames  # Before the next are made: they take half a gigabyte.
    section.notes.append(STEADY_NOTE)
