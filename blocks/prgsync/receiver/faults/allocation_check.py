"""A stated allocation, held against what the slot's DM-RS show.

Each check looks at one kind of misstatement, and acts only on evidence that an ordinary slot gives with
the chance `FALSE_ALARM`. It returns the allocation that the signal shows, and the checks start again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import ranges
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.allocation.allocation_search import allocations_in
from prgsync.receiver.allocation.dmrs_search import (
    Scrambling,
    dmrs_evidence,
    independent_antennas,
    likely_reference,
    likely_slot,
)
from prgsync.receiver.allocation.segmentation import holds, runs
from prgsync.receiver.dmrs.dmrs_layout import Prgs
from prgsync.receiver.dmrs.dmrs_ports import shown_ports
from prgsync.receiver.dmrs.dmrs_power import SIGMAS, shown_boost_db, shown_cdm_groups
from prgsync.receiver.dmrs.dmrs_survey import FALSE_ALARM, TINY, Survey, chance_ratio, energy

FAINT = 0.3  # A symbol or RB whose DM-RS stand out less than this share of the others' may have none.
_FILLED = 0.1  # Another signal has at least this share of the DM-RS's energy, and more on few RBs.
_FLAT = 3.0  # Too few pilots for a test count as DM-RS if flat channels explain this many times the rest.
_GAP = 4.0  # The cost in nats of each end of a gap in the DM-RS.
_MOST_CORRECTIONS = 6
UNRELATED = 0.3  # Below this correlation, two DM-RS symbols say little of the channel between them.


class Finding(NamedTuple):
    """A short name for what is amiss, and the sentence for the user."""

    cause: str
    message: str


Correction = tuple[Pdsch, Finding]


@dataclass
class Review:
    """What a slot shows.

    Attributes:
        survey: that of the allocation as it was sent. It has the stated span and number of layers.
        prgs: the PRGs as they were sent.
        other_ports: ports in use that are not the allocation's.
        silent: whether the slot shows no DM-RS at all.
        doubt: the error of a channel that the data's power contradicts, as a share of its power.
    """

    survey: Survey
    prgs: Prgs
    findings: list[Finding]
    other_ports: tuple[int, ...] = ()
    silent: bool = False
    doubt: float = 0.0


def review(blocks: NDArray[np.complex64], stated: Survey, own_data: bool) -> Review:
    """Check the allocation of a survey of `blocks`. `own_data` says that no unseen user adds to the data."""
    survey, findings = stated, list[Finding]()
    checks: tuple[Callable[[Survey], Correction | None], ...] = (
        lambda survey: _sequence(blocks, survey),
        lambda survey: _symbols(blocks, survey),
        _blocks,
    )
    for _ in range(_MOST_CORRECTIONS):
        correction = next(filter(None, (check(survey) for check in checks)), None)
        if correction is None:
            break
        survey = Survey(blocks, correction[0])
        findings.append(correction[1])
    pdsch = survey.pdsch
    others, absent = shown_ports(survey)
    excess, rough = _excess(survey)
    if survey.clarity[0] < 1 and not others and excess.sum() < _FLAT * rough.sum():
        return Review(survey, Prgs.of(pdsch), findings, silent=True)
    fewest = 1 + max(map(survey.group_of, (*pdsch.layer_ports, *others)))
    if others or absent:
        pdsch, others = _ports(
            pdsch.replace(cdm_groups=max(fewest, pdsch.cdm_groups)), others, absent, findings
        )
        survey = Survey(blocks, pdsch)
    groups = shown_cdm_groups(survey, fewest) or pdsch.cdm_groups
    if groups != stated.pdsch.cdm_groups:
        survey = Survey(blocks, pdsch.replace(cdm_groups=groups))
        message = (
            f"the slot has cdm_groups={groups}, not {stated.pdsch.cdm_groups}; the estimate follows the slot"
        )
        findings.append(Finding("cdm_groups", message))
    _speed(survey, findings)
    return Review(
        survey, _prgs(survey, findings), findings, tuple(others), doubt=own_data and _boost(survey, findings)
    )


def _excess(survey: Survey) -> tuple[NDArray[Any], NDArray[Any]]:
    """The energy of a pilot that flat channels explain, and the rest: both (DM-RS symbol, RB)."""
    rough = survey.roughness[:, :, survey.groups].mean(axis=2)
    return survey.energies[:, :, survey.groups].mean(axis=2) - rough, rough


def _by_chance(survey: Survey, rough: NDArray[Any], axis: Any = None) -> Any:
    """The sum of `_excess` that white cells of this roughness stay below, if all antennas are alike."""
    size = survey.pilots.shape[4]
    variance = 2 / (size * (size - 2) * len(survey.groups))
    return SIGMAS * np.sqrt(variance * np.sum(rough**2, axis))


def _found(blocks: NDArray[Any], pdsch: Pdsch, scramblings: list[Scrambling], searched: bool) -> Pdsch | None:
    """The widest allocation that the slot shows on the span of `pdsch`."""
    span = range(pdsch.first_rb, pdsch.first_rb + pdsch.n_rb)
    cell = Pdsch(1, 1, scs_hz=pdsch.scs_hz, slot=pdsch.slot, n_id=pdsch.n_id)
    found = allocations_in(blocks, span, cell, scramblings, searched)
    return max(found, key=lambda each: len(each.rb) * len(each.dmrs_symbols), default=None)


def _with_symbols(pdsch: Pdsch, symbols: tuple[int, ...], **changes: Any) -> Pdsch | None:
    """The allocation with other DM-RS symbols and further changes, unless its ports rule them out."""
    first, stop = min(pdsch.first_symbol, symbols[0]), max(pdsch.symbols.stop, symbols[-1] + 1)
    try:
        return pdsch.replace(dmrs_symbols=symbols, first_symbol=first, n_symbols=stop - first, **changes)
    except ValueError:
        return None


def _rivalled(blocks: NDArray[Any], survey: Survey) -> bool:
    """Whether the other n_scid shows far more. Its sequence can agree with the stated one by a third."""
    excess, rough = _excess(survey)
    if excess.sum() > rough.sum():
        return False
    rival = _excess(Survey(blocks, survey.pdsch.replace(n_scid=1 - survey.pdsch.n_scid)))[0].sum()
    return bool(rival > excess.sum() / FAINT)


def _sequence(blocks: NDArray[Any], survey: Survey) -> Correction | None:
    """Where the stated DM-RS are absent, look for those of other symbols, scramblings or slots."""
    if survey.energies.max() < TINY or (survey.clarity[0] >= 1 and not _rivalled(blocks, survey)):
        return None
    pdsch, span = survey.pdsch, range(survey.pdsch.first_rb, survey.pdsch.first_rb + survey.pdsch.n_rb)
    usual = [Scrambling(t, s, r) for t in (1, 2) for s in (0, 1) for r in {0, pdsch.reference_rb}]
    reference = min(likely_reference(blocks, span, pdsch.n_id, pdsch.slot), pdsch.first_rb)
    found = _found(blocks, pdsch, [*usual, Scrambling(1, 0, reference)], searched=True)
    if found is None:
        own = Scrambling(pdsch.dmrs_type, pdsch.n_scid, pdsch.reference_rb)
        found = _found(blocks, pdsch.replace(slot=likely_slot(blocks, pdsch)), [own], searched=True)
    if found is None:
        return None
    names = "slot", "dmrs_type", "n_scid", "reference_rb", "dmrs_symbols"
    changes = {name: getattr(found, name) for name in names if getattr(found, name) != getattr(pdsch, name)}
    listed = ", ".join(f"{name}={value}" for name, value in changes.items())
    cause = next(iter(changes), None)
    groups = min(pdsch.cdm_groups, found.dmrs_type + 1)
    changes.pop("dmrs_symbols", None)
    sent = _with_symbols(pdsch, found.dmrs_symbols, cdm_groups=groups, **changes)
    if cause is None or sent is None:
        return None
    return sent, Finding(
        cause, f"the slot lacks the stated DM-RS but has those of {listed}, which the estimate uses"
    )


def _symbols(blocks: NDArray[Any], survey: Survey) -> Correction | None:
    """Stated DM-RS symbols that hold data, or nothing."""
    pdsch, (excess, rough) = survey.pdsch, _excess(survey)
    signal, rest, doubt = excess.sum(axis=1), rough.sum(axis=1), _by_chance(survey, rough, 1)
    share = signal / (signal + rest + TINY)
    best = int(share.argmax())
    if share.min() > FAINT * share[best] or signal[best] < doubt[best]:
        return None
    count = len(survey.rb) * len(survey.groups) * (survey.pilots.shape[4] - 2)
    filled = rest > chance_ratio(count, count) * rest[best]
    # A flat channel fades this deep on all its antennas and layers with about this chance.
    fade = (np.maximum(signal, 0) + doubt / 2) / signal[best]
    empty = (signal < doubt) & (fade ** min(survey.rx * pdsch.layers, 3) < 10 * FALSE_ALARM)
    absent = (share < FAINT * share[best]) & (filled | empty)
    if not absent.any():
        return None
    kept = tuple(np.array(pdsch.dmrs_symbols)[~absent].tolist())
    found = _found(blocks, pdsch, [Scrambling(pdsch.dmrs_type, pdsch.n_scid, pdsch.reference_rb)], False)
    wide = found and set(found.dmrs_symbols) > set(kept) and 2 * len(found.rb) > len(survey.rb)
    missing = sorted(set(pdsch.dmrs_symbols) - set(kept))
    shown = found.dmrs_symbols if found and wide and not set(found.dmrs_symbols) & set(missing) else kept
    message = (
        f"symbol {ranges(missing)} holds no DM-RS; the slot has dmrs_symbols={shown}, which the estimate uses"
    )
    sent = _with_symbols(pdsch, shown)
    return None if sent is None else (sent, Finding("dmrs_symbols", message))


def _blocks(survey: Survey) -> Correction | None:
    """Stated RBs that hold another signal, or nothing."""
    pdsch, (excess, rough) = survey.pdsch, _excess(survey)
    signal, rest = excess.sum(axis=0), rough.sum(axis=0)
    share = signal / (signal + rest + TINY)
    upper = np.sort(share)[len(share) * 7 // 8]
    if share.min() > 2 * FAINT * upper:
        return None
    antennas = independent_antennas(survey.blocks[list(pdsch.dmrs_symbols)])
    example = np.broadcast_to((share >= upper)[:, None], (*excess.shape, len(survey.groups)))
    evidence = dmrs_evidence(survey.pilots[:, :, survey.groups], antennas, example).sum(axis=(0, 2))
    present = holds(evidence, _GAP)
    if present.all() or not present.any():
        return None
    absent = np.zeros(len(present), bool)
    for where, there in runs(present):
        absent[where] = not there and _is_gap(survey, excess, rough, present, where)
    if not absent.any():
        return None
    missing = (pdsch.first_rb + survey.rb[absent]).tolist()
    message = (
        f"RB {ranges(missing)} show no DM-RS of this allocation, so the estimate is 0 there. Unless "
        "interference drowns them, check first_rb, n_rb, skip_rb and n_id"
    )
    return pdsch.replace(skip_rb=(*pdsch.skip_rb, *missing)), Finding("rb", message)


def _is_gap(survey: Survey, excess: Any, rough: Any, present: NDArray[np.bool_], where: slice) -> bool:
    """Whether RBs without evident DM-RS are more than a fade: filled with something else, or too empty."""
    signal, doubt, width = excess[:, where].sum(), _by_chance(survey, rough[:, where]), len(present[where])
    count = len(excess) * len(survey.groups) * (survey.pilots.shape[4] - 2)
    if signal > max(doubt, FAINT * rough[:, where].sum()):
        return False
    limit = 1.3 * chance_ratio(count * width, count * present.sum(), FALSE_ALARM / len(present))
    level = _FILLED * (1 + 4 / width) * excess[:, present].mean()  # A fade is steep, and so rough, too.
    if rough[:, where].mean() > max(limit * rough[:, present].mean(), level):
        return True
    # The PRGs' powers follow about a gamma distribution, whose shape says how deep one can fade.
    powers = excess.sum(axis=0)
    usual, left = powers[present].mean(), (max(signal, 0) + doubt / 2) / width
    shape = float(np.clip(0.6 * usual**2 / (powers[present].var() + TINY**1.5), 1, 4))
    chance = (shape * left / usual) ** shape / math.gamma(shape + 1)
    prgs = width * RB_SUBCARRIERS / min(survey.pdsch.prg[1], 4 * RB_SUBCARRIERS)
    beside = powers[max(where.start - 1, 0) : where.stop + 1].max()
    return bool(beside > 10 * left and len(present) * chance ** min(prgs, 2) < FALSE_ALARM)


def _ports(
    pdsch: Pdsch, others: list[int], absent: list[int], findings: list[Finding]
) -> tuple[Pdsch, list[int]]:
    """Ports in use take the place of stated ones that are not. Returns the allocation and those left."""
    stated, swaps = pdsch.layer_ports, dict(zip(absent, others, strict=False))
    if swaps:
        shown = tuple(sorted(swaps.get(port, port) for port in stated))
        pdsch = pdsch.replace(ports=shown)
        findings.append(
            Finding("ports", f"the slot has ports={shown}, not {stated}; the estimate follows the slot")
        )
    if left := absent[len(swaps) :]:
        message = f"DM-RS port {ranges(left)} sends nothing: the slot has layers={pdsch.layers - len(left)}"
        findings.append(Finding("layers", f"{message}, not {pdsch.layers}"))
    if others := others[len(swaps) :]:
        message = (
            f"DM-RS port {ranges(others)} is in use too: another user shares these RBs, or the slot has "
            f"layers={pdsch.layers + len(others)}. The estimate is that of the stated layers alone"
        )
        findings.append(Finding("other_ports", message))
    return pdsch, others


def _prgs(survey: Survey, findings: list[Finding]) -> Prgs:
    """The stated PRGs, or the widest that no change of precoder cuts."""
    pdsch, stated = survey.pdsch, Prgs.of(survey.pdsch)
    if len(survey.rb) < 2:
        return stated
    (across, inside), after = survey.border_steps(), survey.rb[1:]
    ratios = across / inside

    def breaks(prgs: Prgs) -> bool:
        within = ((RB_SUBCARRIERS * after + prgs.offset) % prgs.width > 0) & (across > 0)
        if not within.any():
            return False
        if ratios[within].max() > survey.border_limit(1, FALSE_ALARM / within.sum()):
            return True
        classes = (within & (after % 4 == n) for n in range(4))  # Faint changes add up in their class.
        return any(
            across[c].sum() > survey.border_limit(c.sum()) * inside[c].sum() for c in classes if c.sum() > 1
        )

    if not breaks(stated):
        return stated
    for size, shift in (4, 0), (2, 0), (4, 1), (4, 2), (4, 3), (2, 1):
        offset = (pdsch.first_rb - pdsch.reference_rb + shift) % size
        prgs = Prgs(RB_SUBCARRIERS * size, RB_SUBCARRIERS * offset)
        # One stray border is another user's, and not a sign of other PRGs.
        if not breaks(prgs) and (not shift or np.sum(ratios > survey.border_limit(1, 0.01)) > 2):
            where = f", with borders at RB {pdsch.first_rb - offset + size} and every {size} from there" * (
                shift > 0
            )
            message = f"the precoder changes inside the stated PRGs: the slot has prg_rb={size}{where}"
            findings.append(Finding("prg_rb", f"{message}, which the estimate uses"))
            return prgs
    place = (
        pdsch.first_rb + after[np.where((RB_SUBCARRIERS * after + stated.offset) % 24, ratios, 0).argmax()]
    )
    message = (
        f"the precoder changes inside a PRG, at RB {place}: another user may begin there, so check first_rb "
        "and n_rb. The estimate takes each RB as a PRG"
    )
    findings.append(Finding("prg_rb", message))
    return Prgs(RB_SUBCARRIERS, 0)


def _boost(survey: Survey, findings: list[Finding]) -> float:
    """The error of a channel that is scaled by the stated boost, where the data shows another."""
    boost, amplitude = shown_boost_db(survey), survey.pdsch.dmrs_amplitude
    if boost is None:
        return 0.0
    message = (
        f"the data's power suggests dmrs_boost_db={boost:g}, not {20 * math.log10(amplitude):.3g}, unless "
        "the data's symbols have another power than 1. The estimate keeps the stated boost"
    )
    findings.append(Finding("dmrs_boost_db", message))
    return (amplitude / 10 ** (boost / 20) - 1) ** 2


def _speed(survey: Survey, findings: list[Finding]) -> None:
    """Two DM-RS positions cannot tell the Doppler spectrum, which decides the error once they differ much."""
    own = list(survey.pdsch.layer_ports)
    if len(survey.means) != 2 or survey.rx * len(own) < 4:
        return
    first, second = survey.means[:, :, own]
    noise = survey.noise * first.size
    power = np.sqrt(energy(first) * energy(second)) - noise
    if power > 5 * noise and abs(np.vdot(first, second)) < UNRELATED * power:
        message = (
            "the channel changes too fast for two DM-RS positions, so error_var holds only for the classical "
            "Doppler spectrum; a third position in dmrs_symbols would tell"
        )
        findings.append(Finding("doppler", message))
