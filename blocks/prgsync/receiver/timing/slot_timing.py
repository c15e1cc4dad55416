"""The slot timing, the slot number and the whole subcarriers of the carrier offset, from the DM-RS.

`slot_scan` guesses. Each guess is then moved to where the mean delay is zero, and held against every slot.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.waveform import Carrier, full_spectra
from prgsync.receiver.timing.carrier_offset import PRESENT_SCORE, dmrs_offset, downlink_symbols
from prgsync.receiver.timing.cyclic_prefix import Reading, read_prefixes, symbol_trains
from prgsync.receiver.timing.pilot_pairs import Evidence, Sighting, Target, examine, levelled, squared
from prgsync.receiver.timing.slot_scan import scan, scan_shifts

LOCK_SCORE = 25.0
"""The surprise that a search demands. Noise reaches it at one of 10^4 timings once in 10^7 searches."""

_SHIFTS = range(-4, 5)  # CDM groups share a sequence, so a DM-RS also fits this many subcarriers away.
_TIE = 0.75  # Shifts whose surprises lie this close are told apart by the edges of the RBs.
_ODDS = 8.0  # The log of the odds for no shift, and for CDM group 0 being in use.
_BEST_SLOTS = 3
_ROUNDS = 3
_CLEAN = 0.9  # Half a subcarrier of offset leaves a coherence of at most 0.85.


def pooled(sightings: Sequence[Sighting]) -> tuple[Evidence, float]:
    """The evidence of slots that share a timing, and its surprise. Idle slots take nothing away."""
    if sightings and sightings[0].penalty:
        seen = [sighting for sighting in sightings if sighting.surprise > 0]
        return sum((s.evidence for s in seen), Evidence()), sum(max(0.0, s.surprise - 1) for s in seen)
    whole = sum((sighting.evidence for sighting in sightings), Evidence())
    best = max((sighting.evidence for sighting in sightings), key=lambda part: part.score, default=whole)
    plain = sum((s.evidence for s in sightings if s.surprise > PRESENT_SCORE), Evidence())
    evidence = max(whole, best, plain, key=lambda part: part.score)
    return evidence, evidence.score


@dataclass(frozen=True)
class Lock:
    """A timing that the DM-RS confirms. Positions count from the first sample that was searched.

    Attributes:
        start, slot: the first slot that shows the DM-RS, placed so that the mean delay is zero. It may begin
            before the samples or end after them.
        seen: where the first DM-RS symbol begins and the last one ends.
        cfo_hz: the carrier offset, as far as one slot's prefixes tell it.
        target: what was found.
        best: the clearest slot.
        score: the usual score of a slot with the DM-RS.
        surprise: that of all slots together.
    """

    start: int
    slot: int
    seen: tuple[int, int]
    cfo_hz: float
    target: Target
    best: Sighting
    score: float
    surprise: float


@dataclass(frozen=True)
class _Trial:
    """The slots of levelled `samples`, if the first sample lies `phase` samples into a radio frame."""

    samples: NDArray[Any]
    carrier: Carrier
    target: Target
    phase: int
    cfo_hz: float

    @cached_property
    def slots(self) -> list[tuple[int, int]]:
        """The first sample and the number of each slot that the samples touch."""
        carrier, count = self.carrier, self.target.pdsch.slots_per_frame
        slot = carrier.slot_at(self.phase)
        last = carrier.slot_at(self.phase + len(self.samples) - carrier.fft_size // 2)
        return [(carrier.length(0, n) - self.phase, n % count) for n in range(slot, last + 1)]

    def cut(self, n: int) -> NDArray[Any]:
        """The samples of the n-th slot, with zeros beyond the ends."""
        start, slot = self.slots[n]
        held = self.samples[max(0, start) : start + self.carrier.length(slot)]
        before = max(0, -start)
        return np.pad(held, ((before, self.carrier.length(slot) - before - len(held)), (0, 0)))

    def sight(self, n: int) -> Sighting:
        """The DM-RS of the n-th slot."""
        return examine(self.cut(n), self.carrier, self.target, self.slots[n][1], self.cfo_hz)

    @cached_property
    def sightings(self) -> list[Sighting]:
        """The DM-RS of every slot."""
        return [self.sight(n) for n in range(len(self.slots))]

    @property
    def surprise(self) -> float:
        """That of all slots together."""
        return pooled(self.sightings)[1]

    @cached_property
    def clearest(self) -> list[int]:
        """The few slots that show the DM-RS best, the very best first; all, if none shows it alone."""
        order = sorted(range(len(self.slots)), key=lambda n: -self.sightings[n].surprise)
        return [n for n in order[:_BEST_SLOTS] if self.sightings[n].surprise > PRESENT_SCORE] or order

    def later(self, samples: float) -> "_Trial":
        """The trial whose slots begin that much later."""
        return replace(self, phase=self.phase - round(samples)) if round(samples) else self

    def centred(self) -> "_Trial":
        """The trial whose mean delay is zero, modulo N / lag."""
        return self.later(pooled(self.sightings)[0].delay(self.carrier.fft_size))


def find_slot(
    samples: NDArray[Any], carrier: Carrier, target: Target, cfo_hz: float = 0.0, shifts: bool = True
) -> Lock | None:
    """The earliest timing that the DM-RS in `samples` (sample, antenna) confirms, of any slot number.

    The carrier offset is sought near `cfo_hz`, and with `shifts` also any number of subcarriers away.
    """
    if len(samples) < 2 * carrier.fft_size or not samples.any():
        return None
    samples, best = levelled(samples), None
    for guess in _guesses(samples, carrier, target, cfo_hz, shifts):
        trial = _refined(guess, cfo_hz)
        if trial and (best is None or trial.surprise > best.surprise):
            best = trial
        # A weak likeness may be all that is left of a DM-RS that lies some subcarriers away.
        if best and best.sightings[best.clearest[0]].coherence > 0.5:
            break
    if best is None:
        return None
    lock = _locked(best)
    return find_slot(samples[: max(0, lock.seen[0])], carrier, lock.target, lock.cfo_hz, False) or lock


def _guesses(
    samples: NDArray[Any], carrier: Carrier, target: Target, cfo_hz: float, shifts: bool
) -> Iterator[_Trial]:
    for phase in scan(samples, carrier, target, cfo_hz):
        yield _Trial(samples, carrier, target, phase, cfo_hz)
    trains = symbol_trains(samples, carrier) if shifts else []
    # The clearest symbols may be the uplink's, so the middling ones and the faintest are tried too.
    for n in sorted({0, len(trains) // 2, len(trains) - 1}) if trains else ():
        windows, offset_hz = trains[n]
        yield _Trial(samples, carrier, target, *scan_shifts(samples, windows, carrier, target, offset_hz))


def _refined(trial: _Trial, usual_hz: float) -> _Trial | None:
    """The trial with its exact timing and its offset, or None if the DM-RS does not bear it out."""
    if trial.surprise < LOCK_SCORE / 4:
        return None
    trial = _settled(trial, usual_hz)
    best = trial.sightings[trial.clearest[0]]
    if best.surprise > LOCK_SCORE and best.coherence < _CLEAN:
        # Half a subcarrier off, a window that holds only part of a symbol correlates best.
        half = _settled(replace(trial, cfo_hz=trial.cfo_hz + trial.carrier.scs_hz / 2), usual_hz)
        if half.surprise > trial.surprise / _CLEAN:
            trial = half
    trial = _as_sib1(trial, usual_hz)
    if trial.surprise < LOCK_SCORE:
        return None
    if trial.target.stated:
        # The other n_scid differs by the same pattern in every symbol, so its small correlation adds up too.
        rival = replace(trial, target=Target(trial.target.patterns[0].rival.pdsch))
        if rival.surprise > 4 * trial.surprise:
            return None
    return trial


def _settled(trial: _Trial, usual_hz: float) -> _Trial:
    """Correct the timing and the offset in turn, since an error in either misleads the other's reading."""
    for _ in range(_ROUNDS):
        before, trial = trial, _unaliased(_tuned(_unaliased(trial.centred()), usual_hz).centred())
        moved = abs(trial.phase - before.phase) / trial.carrier.prefix
        if moved < 2 and abs(trial.cfo_hz - before.cfo_hz) < trial.carrier.scs_hz / 10:
            break
    return trial


def _unaliased(trial: _Trial) -> _Trial:
    """The phase gives the timing modulo N / lag; only the right window collects the whole symbol."""
    lag = pooled(trial.sightings)[0].lag
    slots = [(trial.cut(n), trial.sightings[n]) for n in trial.clearest]

    def score(late: int) -> float:
        return sum(
            sighting.score_at(samples, trial.carrier, trial.cfo_hz, late) for samples, sighting in slots
        )

    return trial.later(max((round(n * trial.carrier.fft_size / lag) for n in (0, -1, 1, -2, 2)), key=score))


def _tuned(trial: _Trial, usual_hz: float) -> _Trial:
    """The trial with the offset that the prefixes read, plus the whole subcarriers that fit best."""
    carrier, n, cfo_hz = trial.carrier, trial.clearest[0], trial.cfo_hz
    symbols = downlink_symbols(trial.sightings[n], trial.target.stated)
    _, reading = read_prefixes(trial.cut(n), carrier, trial.slots[n][1], symbols, 0.0, cfo_hz)
    if reading and not reading.agrees(Reading(cfo_hz, 0.0)):
        cfo_hz = reading.hz
    trials = [replace(trial, cfo_hz=cfo_hz + shift * carrier.scs_hz) for shift in _SHIFTS]
    seen = [[other.sight(n) for n in trial.clearest] for other in trials]
    surprises = np.array([pooled(sightings)[1] for sightings in seen])
    if surprises.max() < 0.95 * pooled([trial.sightings[n] for n in trial.clearest])[1]:
        return trial  # A jump within the slot has misled the prefixes.
    tied = surprises >= _TIE * surprises.max()
    usual = np.array([abs(other.cfo_hz - usual_hz) <= carrier.scs_hz / 2 for other in trials])
    odds = _edge_odds(replace(trial, cfo_hz=cfo_hz), trial.clearest[:_BEST_SLOTS])
    odds += _ODDS * usual + _ODDS * np.array([0 in sightings[0].groups for sightings in seen]) * 0.75
    # Clear edges overrule a DM-RS that fits only when shifted: it is then on other ports than those stated.
    odds -= np.where(tied, 0, np.where(usual, 4 * _ODDS, np.inf))
    best = trials[int(odds.argmax())]
    return trial if best.cfo_hz == trial.cfo_hz else best


def _edge_odds(trial: _Trial, slots: Sequence[int]) -> NDArray[np.float64]:
    """The log likelihood of each shift, if the power is even within each RB of the carrier and beside it."""
    carrier, odds = trial.carrier, np.zeros(len(_SHIFTS))
    bins = np.arange(RB_SUBCARRIERS * (carrier.n_rb + 2)) - RB_SUBCARRIERS * (carrier.n_rb + 2) // 2
    for n in slots:
        windows = carrier.bodies(trial.slots[n][1]) - carrier.prefix // 2
        power = squared(full_spectra(trial.cut(n), windows, carrier, trial.cfo_hz)).mean(axis=(0, 2))
        power += 1e-4 * power.mean() + 1e-20
        shifted = power.take(bins + np.array(_SHIFTS)[:, None], mode="wrap")
        blocks = shifted.reshape(len(_SHIFTS), -1, RB_SUBCARRIERS)
        unevenness = np.log(blocks.mean(axis=2)) - np.log(blocks).mean(axis=2)
        odds -= RB_SUBCARRIERS * SYMBOLS * trial.samples.shape[1] * unevenness.sum(axis=1)
    return odds


def _as_sib1(trial: _Trial, usual_hz: float) -> _Trial:
    """SIB1 counts its DM-RS from CORESET 0, which looks like an offset of whole RBs. Tell which it is."""
    carrier = trial.carrier
    blocks, rest = divmod(round((trial.cfo_hz - usual_hz) / carrier.scs_hz), RB_SUBCARRIERS)
    if trial.target.stated or rest or blocks <= 0:
        return trial
    unshifted_hz = trial.cfo_hz - blocks * RB_SUBCARRIERS * carrier.scs_hz
    sib1 = replace(trial, target=replace(trial.target, sib1_rb=blocks), cfo_hz=unshifted_hz)
    if sib1.surprise < 0.9 * trial.surprise:
        return trial

    def turn(one: _Trial) -> float:
        """A true offset also turns the phase during the prefixes."""
        n = one.clearest[0]
        left = dmrs_offset(one.cut(n), carrier, one.sightings[n], carrier.prefix // 2, one.cfo_hz)
        return abs(left.hz - one.cfo_hz) if left else math.inf

    return trial if turn(trial) < min(turn(sib1) / 2, carrier.scs_hz / 200) else sib1


def _locked(trial: _Trial) -> Lock:
    carrier, sightings = trial.carrier, trial.sightings
    if trial.target.stated:
        evidence = pooled(sightings)[0]
        sizes = np.array([sighting.evidence.along(evidence) for sighting in sightings])
        usual = float(sizes[sizes >= sizes.max() / 2].mean())
        gains = np.minimum(sizes, usual) - 0.45 * usual
        shown = [n for n, sighting in enumerate(sightings) if sighting.surprise > PRESENT_SCORE]
        # Where no slot is plain by itself, the signal is the run of slots that gains the most.
        first, last = int(gains[::-1].cumsum()[::-1].argmax()), int(gains.cumsum().argmax())
        shown += [first, max(first, last)]
    else:
        least = min(PRESENT_SCORE / 2, max(sighting.surprise for sighting in sightings))
        shown = [n for n, sighting in enumerate(sightings) if sighting.surprise >= least]
        usual = math.sqrt(np.mean([sightings[n].evidence.score for n in shown]))

    def body(n: int, which: int) -> int:
        return trial.slots[n][0] + int(carrier.bodies(trial.slots[n][1])[sightings[n].symbols[which]])

    seen = body(min(shown), 0) - carrier.prefix, body(max(shown), -1) + carrier.fft_size
    best = sightings[trial.clearest[0]]
    return Lock(*trial.slots[min(shown)], seen, trial.cfo_hz, trial.target, best, usual**2, trial.surprise)
