"""What a new track assumes: from a slot that was estimated alone, and from the slots before it."""

from collections import Counter, deque
from collections.abc import Hashable
from typing import Any

import numpy as np

from prgsync.nr import dmrs
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.track import FEWEST_ENTRIES, Track
from prgsync.receiver.estimation.track_handover import FAR_DELAY
from prgsync.receiver.estimation.track_plan import Channel, Structure, TrackPlan
from prgsync.sync.prior import Covariance
from prgsync.sync.result import Estimate
from prgsync.sync.tracking.memory import Known
from prgsync.sync.tracking.time_model import SLOWEST, time_model

_VOTES = 5  # One noisy slot may mistake the subbands, so the last few that were estimated alone decide.
_MOST_ANTENNAS, _FEWEST_RB = 16, 4
_SNRS = 0.03, 2e4  # Outside them, single precision or the fitted statistics are too coarse.
_POWERS = 1e-12, 1e12  # Their squares must fit in single precision.
_PARABOLA = 0.1  # The share of the error that the parabola in time may cause.
_FASTEST_TURNING = 0.008  # Turns per symbol. A faster channel is predicted too badly to fit new poses to.
_FAINTEST_TURNING = 2.0  # Of SNR * antennas. Below it, fitted poses are mostly noise.
_SHARPEST_TURNING = 2e-3  # Of SNR * spread^2, the prediction's error over the noise: 22 dB at 100 Hz.
_POSES_PAY_DB = 0.4  # What poses must gain on one slot to be followed.
_ONE_CHANNEL = 0.99  # The correlation of neighbours above which single paths are worth learning.
_BROAD = 0.3  # The broad profile's share beside paths that held precoders showed: new ones light up others.
_UNSEEN_SPREAD = 0.004  # Turns per symbol. One slot cannot rule out a Doppler shift below this.
_FIRST_SPREAD = 5e-4  # The least that is assumed until several slots show it: 14 Hz at 30 kHz.
_OLDER_SPREADS = 0.6  # The weight that the older readings keep at each new one.


class TrackPlanner:
    """One stream's.

    Attributes:
        spread: the largest Doppler shift that several slots have shown, in turns per symbol, or 0.
        votes: the latest slots' allocations, runs and rho.
    """

    def __init__(self) -> None:
        self.spread = self._weight = self._offset_hz = 0.0
        self.votes: deque[tuple[Hashable, tuple[int, ...], float]] = deque(maxlen=_VOTES)

    def plan(
        self,
        key: Hashable,
        pdsch: Pdsch,
        known: Known,
        estimate: Estimate,
        old: Track | None,
        held: bool,
        time: int,
    ) -> Track:
        """A track for the slot at `time`, whose allocation `key` had the track `old`."""
        structure, within = (
            self._vote(key, pdsch, estimate, held),
            estimate.report["doppler_hz"] * pdsch.symbol_s,
        )
        if old and len(old.recent.snapshots) > 2 and (seen := old.seen_spread()):
            # Much more than the slot itself shows comes of precoders that changed unnoticed.
            sound = seen <= max(2 * within, _UNSEEN_SPREAD) or dmrs.positions(pdsch) == 1
            self._learn_spread(seen if sound else within, known.power, pdsch.layers * len(known.noise))
        # Older slots serve only as long as they lie in the same frame.
        if old and (old.plan.structure[:2] != structure[:2] or abs(old.state.delay) > FAR_DELAY):
            old = None
        tied, paths = structure.ties(pdsch), None
        sharp = tied or (structure.rho > _ONE_CHANNEL and not held)
        if old and sharp:
            paths = old.seen_paths(self.spread if self.spread and held else 1)
        freq, reach = known.freq(sharp) if paths is None else (Covariance(paths), len(paths))
        if tied and held and len(structure.runs) > 1:
            broad = known.freq(sharp=False)[0].values[: len(freq)]
            freq = Covariance((1 - _BROAD) * freq.values[: len(broad)] + _BROAD * broad)
            reach = min(reach, len(broad))
        if dmrs.positions(pdsch) > 1:  # One position shows no offset, but shares that of the other slots.
            self._offset_hz = estimate.report["carrier_offset_hz"]
        turn = 2 * np.pi * self._offset_hz * pdsch.symbol_s
        spread = max(self.spread, SLOWEST) if self.spread and held else max(within, _FIRST_SPREAD)
        channel = Channel(freq, reach, known.noise, known.power / known.noise.mean(), turn, spread)
        track = Track(TrackPlan(pdsch, structure, channel), estimate, time)
        track.paths, track.recent = paths, old.recent if old else track.recent
        return track

    def _learn_spread(self, seen: float, power: float, entries: int) -> None:
        """A channel of few entries fades as a whole, and then seems to change fast for its size.

        So its readings are pooled by their slots' power: spread^2 = sum(power * seen^2) / sum(power).
        """
        older = _OLDER_SPREADS * self._weight if self.spread and entries < FEWEST_ENTRIES else 0.0
        self._weight = older + power
        self.spread = float(np.sqrt((older * self.spread**2 + power * seen**2) / self._weight))

    def _vote(self, key: Hashable, pdsch: Pdsch, estimate: Estimate, held: bool) -> Structure:
        """The slot's structure, unless its allocation's latest slots more often showed certain subbands."""
        own = structure_of(pdsch, estimate.report, held)
        self.votes.append((key, own.runs, own.rho))
        counts = Counter(vote[1:] for vote in reversed(self.votes) if vote[0] == key)
        usual = Structure(*max(counts, key=counts.__getitem__), held)
        return usual if usual.ties(pdsch) else own


def is_trackable(pdsch: Pdsch, known: Known, estimate: Estimate, held: bool) -> bool:
    """Whether the core's model can describe this allocation and channel, whose precoders may be `held`."""
    spread = max(estimate.report["doppler_hz"] * pdsch.symbol_s, SLOWEST)
    return bool(
        _SNRS[0] < known.power / known.noise.mean() < _SNRS[1]
        and _POWERS[0] < known.power < _POWERS[1]
        and len(known.noise) <= _MOST_ANTENNAS
        and len(pdsch.rb) >= _FEWEST_RB
        and max(pdsch.layer_ports) < 2 * (pdsch.dmrs_type + 1)  # No cover code in time.
        and (held or _new_precoders_pay(structure_of(pdsch, estimate.report, held), known, spread))
        and time_model(spread).unseen * known.power <= _PARABOLA * estimate.error_var
    )


def _new_precoders_pay(structure: Structure, known: Known, spread: float) -> bool:
    """Whether tracking is as good as the slot alone when every slot brings new precoders."""
    snr = known.power / known.noise.mean()
    sure = snr * len(known.noise) > _FAINTEST_TURNING and snr * spread**2 < _SHARPEST_TURNING
    return bool(spread < _FASTEST_TURNING and (sure or not structure.rho))


def structure_of(pdsch: Pdsch, report: dict[str, Any], held: bool) -> Structure:
    """The structure of the best model of `auto`."""
    if report["wideband"] or "runs" in report:
        return Structure(tuple(report.get("runs", [0])), 0.0, held)
    each = tuple(range(len(pdsch.prg_slices())))
    return Structure(each, report["rho"] if report["gain_db"] > _POSES_PAY_DB else 0.0, held)
