"""`find_pdsch`: the allocations of a slot, read from their DM-RS and the energy around them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prgsync.checks import MAX_LAYERS, numeric_array, require_finite
from prgsync.errors import InputError, whole_number
from prgsync.nr import dmrs
from prgsync.nr.numerology import MAX_FIRST_RB, MAX_RB, RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.allocation.dmrs_search import DmrsSearch, Scrambling, Sighting, likely_reference
from prgsync.receiver.allocation.segmentation import holds, trait_runs
from prgsync.receiver.dmrs.dmrs_ports import port_evidence
from prgsync.receiver.dmrs.dmrs_power import shown_boost_db, symbol_energies
from prgsync.receiver.dmrs.dmrs_survey import TINY, Survey, energy, levelled_blocks

_NEW_USER = 8.0  # The nats by which a change of ports, CDM groups or length must explain the RBs better.
_PER_RB = 18.0  # The most that one RB says about a cell's being occupied, since the model is rough.
_FAINT = 1.5  # A run with fewer nats than this in each RB and symbol must show a channel that lasts.
_SURE = 25.0  # A run that scores less must also show a channel that lasts, and data.
_LASTING = 0.8  # The least correlation of such a run's channel between its DM-RS symbols.
_LEFT_OVER = 0.25  # Cells that others use, as CSI-RS does, leave about this share of the energy.
_FOREIGN = 6.0  # A symbol this many times stronger than the allocation is an uplink's.
_PASSES = 4  # Allocations that follow each other in time on one RB are found one after another.


def find_pdsch(
    grid: ArrayLike,
    *,
    n_id: int,
    slot: int,
    scs_hz: float = 30e3,
    reference_rb: int | None = 0,
    n_scid: int | None = None,
    dmrs_type: int | None = None,
    prg_rb: int | Literal["wideband"] = 2,
    first_rb: int = 0,
) -> list[Pdsch]:
    """The allocations whose DM-RS a slot holds, from the lowest RB up; none in an idle slot.

    Users who look alike are given as one allocation, unless they border inside a PRG. Users on the same
    RBs, symbols and scrambling are given as the layers of one. Reserved cells are not found.

    Args:
        grid: the received slot of a whole carrier (14, subcarrier, rx).
        n_id: the DM-RS scrambling identity, which is the cell's unless another is configured.
        slot: the slot's number within the radio frame.
        scs_hz: the subcarrier spacing.
        reference_rb: the common RB from which the DM-RS count. With None they count from RB 0, and
            SIB1's from wherever they are found to.
        n_scid, dmrs_type: look only for this one; by default for both.
        prg_rb: the PRG size to state. The default, 2, is never wrong.
        first_rb: the common RB at which the grid begins.
    """
    samples = numeric_array("grid", grid, "symbol, subcarrier, rx")
    count, rest = divmod(samples.shape[1], RB_SUBCARRIERS)
    if len(samples) != SYMBOLS or rest or count > MAX_RB:
        raise InputError(
            f"grid must have {SYMBOLS} symbols and up to {MAX_RB} whole RBs of {RB_SUBCARRIERS} subcarriers, "
            f"as (symbol, subcarrier, rx), not shape {samples.shape}"
        )
    require_finite("grid", samples)
    first_rb = whole_number("first_rb", first_rb, 0, MAX_FIRST_RB)
    rb = range(first_rb, first_rb + count)
    reference = 0 if reference_rb is None else whole_number("reference_rb", reference_rb, 0, rb[-1])
    cell = Pdsch(1, 1, prg_rb, scs_hz=scs_hz, slot=slot, n_id=n_id)
    types = (1, 2) if dmrs_type is None else (whole_number("dmrs_type", dmrs_type, 1, 2),)
    identities = (0, 1) if n_scid is None else (whole_number("n_scid", n_scid, 0, 1),)
    blocks = levelled_blocks(samples, slice(None))
    found = allocations_in(blocks, rb, cell, [Scrambling(t, s, reference) for t in types for s in identities])
    if reference_rb is None:
        left = blocks.copy()
        for pdsch in found:
            left[pdsch.symbols.start : pdsch.symbols.stop, np.array(pdsch.rb) - rb.start] = 0
        if sib := likely_reference(left, rb, cell.n_id, cell.slot):
            found += allocations_in(left, rb, cell, [Scrambling(1, 0, sib)], searched=True)
    return sorted(found, key=lambda pdsch: (pdsch.first_rb, pdsch.first_symbol))


def allocations_in(
    blocks: NDArray[Any], rb: range, cell: Pdsch, scramblings: list[Scrambling], searched: bool = False
) -> list[Pdsch]:
    """The allocations in levelled `blocks` on the common RBs `rb`, with the other fields of `cell`.

    A scrambling that was `searched` for has had many chances, so only sure sightings of it count.
    """
    search, found = DmrsSearch(blocks, rb, cell.n_id, cell.slot, scramblings), []
    for _ in range(_PASSES):
        sightings = list(search.sightings())
        for sighting in sightings:
            score = sighting.evidence.sum(axis=0).max()
            for part in _parts(blocks, rb, cell, sighting) if score > _SURE or not searched else ():
                found.append(part)
                search.exclude(part.symbols, slice(part.first_rb - rb.start, part.rb[-1] + 1 - rb.start))
            search.exclude(range(sighting.symbols[0], sighting.symbols[-1] + 1), sighting.where)
        if not sightings:
            break
    users = (user for pdsch in _joined(found) for user in _split_by_precoder(_survey(blocks, rb, pdsch)))
    return [pdsch.replace(dmrs_boost_db=shown_boost_db(_survey(blocks, rb, pdsch))) for pdsch in users]


def _survey(blocks: NDArray[Any], rb: range, pdsch: Pdsch) -> Survey:
    return Survey(blocks[:, pdsch.first_rb - rb.start :][:, : pdsch.n_rb], pdsch)


def _parts(blocks: NDArray[Any], rb: range, cell: Pdsch, sighting: Sighting) -> Iterator[Pdsch]:
    """The allocations within one run of DM-RS, which differ in their ports or length."""
    scrambling, groups = sighting.scrambling, sighting.scrambling.dmrs_type + 1
    lead, blocks_there = int(sighting.evidence.sum(axis=0).argmax()), rb[sighting.where]
    if blocks_there[0] < scrambling.reference_rb or blocks_there[0] > MAX_FIRST_RB:
        return
    run = cell.replace(
        **scrambling._asdict(),
        first_rb=blocks_there[0],
        n_rb=len(blocks_there),
        dmrs_symbols=sighting.symbols,
        cdm_groups=groups,
        ports=(2 * lead,),
    )
    survey = _survey(blocks, rb, run)
    symbols, later = _symbol_evidence(survey), np.arange(sighting.symbols[-1] + 1, SYMBOLS)
    if sighting.evidence[:, lead].sum() < _SURE and not _plausible(survey, symbols):
        return
    if sighting.evidence[:, lead].mean() < _FAINT * len(sighting.symbols) and not _lasts(survey):
        return
    ports = port_evidence(survey)
    ports = np.minimum(ports, 2 + sighting.evidence[:, [survey.group_of(p) for p in range(ports.shape[1])]])
    ending = np.minimum.accumulate(symbols[later], axis=0).T
    for where, traits in trait_runs(np.hstack([ports, _group_evidence(survey, symbols), ending]), _NEW_USER):
        used, filled, lasting = np.split(traits, [ports.shape[1], ports.shape[1] + groups])
        chosen = np.flatnonzero(used).tolist() or [_strongest_port(survey, where, lead)]
        fewest = 1 + max(map(survey.group_of, chosen))
        first = _first_symbol(survey, symbols[:, where], where)
        for start in range(0, len(chosen), MAX_LAYERS):
            own = chosen[start : start + MAX_LAYERS]
            part = run.on_rb(blocks_there[where]).replace(
                layers=len(own),
                ports=None if own == list(range(len(own))) else own,
                cdm_groups=next((g for g in range(fewest, groups) if filled[g:].all()), groups),
                first_symbol=first,
                n_symbols=sighting.symbols[-1] + 1 + int(np.cumprod(lasting).sum()) - first,
            )
            yield part


def _strongest_port(survey: Survey, where: slice, group: int) -> int:
    ports = [port for port in range(survey.means.shape[2]) if survey.group_of(port) == group]
    return ports[int(energy(survey.means[:, where][:, :, ports], (0, 1, 3)).argmax())]


def _occupancy(energies: NDArray[Any], noise: float, full: NDArray[Any], cells: float) -> NDArray[Any]:
    """The log-likelihood ratio that the mean energy of so many cells is `full`, rather than left over."""
    full = np.maximum(full, 1.2 * noise)
    empty = noise + _LEFT_OVER * (full - noise)
    ratio = cells * (np.log(empty / full) + energies * (1 / empty - 1 / full))
    return np.where(energies > _FOREIGN * full, -_PER_RB, ratio.clip(-_PER_RB, _PER_RB))


def _symbol_evidence(survey: Survey) -> NDArray[Any]:
    """The log-likelihood ratio that the allocation fills each symbol: (14, RB)."""
    energies, sent = symbol_energies(survey), survey.pdsch.dmrs_symbols
    between = [t for t in range(sent[0], sent[-1]) if t not in sent]
    full = np.median(energies[between if len(between) > 2 else list(sent)], axis=0)
    return _occupancy(energies, survey.noise, full, RB_SUBCARRIERS)


def _group_evidence(survey: Survey, symbols: NDArray[Any]) -> NDArray[Any]:
    """The log-likelihood ratio that each CDM group is filled on the DM-RS symbols: (RB, CDM group)."""
    energies, sent = survey.energies.mean(axis=0), survey.pdsch.dmrs_symbols
    data = [t for t in range(sent[0], SYMBOLS) if t not in sent and (t < sent[-1] or symbols[t].min() > 0)]
    full = np.median(symbol_energies(survey)[data], axis=0) if data else energies[:, survey.groups[0]]
    return _occupancy(energies, survey.noise, full[:, None], survey.pilots[:, 0, 0, 0].size)


def _lasts(survey: Survey) -> bool:
    """Whether faint DM-RS on many RBs show much the same channel at neighbouring positions."""
    own = [port for port in range(survey.means.shape[2]) if survey.group_of(port) in survey.groups]
    rows = survey.means[:, :, own].reshape(len(survey.means), -1)
    signal = energy(rows) / len(rows) - survey.noise * rows.shape[1]
    together = np.mean(abs(np.sum(rows[1:] * rows[:-1].conj(), axis=1))) if len(rows) > 1 else np.inf
    return bool(together > max(_LASTING / 2 * signal, 2 * energy(rows) / rows.size * np.sqrt(rows.shape[1])))


def _plausible(survey: Survey, symbols: NDArray[Any]) -> bool:
    """Whether a few RBs that look like DM-RS have one channel on all their symbols, and data beside."""
    covariance, sent = survey.symbol_covariance, survey.pdsch.dmrs_symbols
    powers = covariance.diagonal().real
    lasting = covariance.diagonal(1).real > _LASTING * ((powers[1:] + powers[:-1]) / 2 - survey.noise)
    above_noise = powers.min() > 3 * survey.noise
    return bool(len(sent) > 1 and lasting.all() and above_noise and symbols[sent[0] : sent[-1]].mean() > 0)


def _first_symbol(survey: Survey, symbols: NDArray[Any], where: slice) -> int:
    """The earliest symbol from which every RB is filled, and with no control channel."""
    first = survey.pdsch.dmrs_symbols[0]
    while (
        first and holds(symbols[first - 1], _NEW_USER).all() and not _holds_control(survey, first - 1, where)
    ):
        first -= 1
    return first


def _holds_control(survey: Survey, symbol: int, where: slice) -> bool:
    """Whether most RBs have a PDCCH's DM-RS: r[3 RB + n] on the subcarriers 1 + 4 n (TS 38.211 7.4.1.3)."""
    pdsch, cells = survey.pdsch, survey.blocks[symbol, where, 1::4]
    start = 3 * (pdsch.first_rb - pdsch.reference_rb + where.start)
    sequence = dmrs.scrambling(pdsch.n_id, 0, pdsch.slot, [symbol], start + 3 * len(cells))[0, start:]
    pilots = cells * sequence.conj().reshape(-1, 3, 1)
    products = np.einsum("bnr,bnr->bn", pilots[:, 1:], pilots[:, :-1].conj())
    coherence = products.sum().real / (abs(products).sum() + TINY)
    return bool(coherence > max(0.5, 2.5 / np.sqrt(products.size)))  # 3.5 standard deviations of data.


def _split_by_precoder(survey: Survey) -> Iterator[Pdsch]:
    """The allocation in pieces, cut where the precoder changes inside a PRG: there another user begins."""
    pdsch = survey.pdsch
    across, inside = survey.border_steps()
    within = (RB_SUBCARRIERS * survey.rb[1:] + pdsch.offset) % pdsch.prg[1] > 0
    changed = within & (across > survey.border_limit() * inside)
    edges = [0, *(np.flatnonzero(changed) + 1), len(survey.rb)]
    return (pdsch.on_rb(pdsch.rb[start:stop]) for start, stop in pairwise(edges))


def _joined(parts: list[Pdsch]) -> list[Pdsch]:
    """Parts that look alike as one allocation, unless a gap hides a border inside a PRG."""
    joined: list[Pdsch] = []
    for part in sorted(parts, key=lambda pdsch: pdsch.first_rb):
        alike = [
            n for n, other in enumerate(joined) if other.on_rb([part.first_rb]) == part.on_rb([part.first_rb])
        ]
        distance = part.first_rb - joined[alike[-1]].rb[-1] if alike else 0
        if distance == 1 or (part.prg_rb != "wideband" and distance >= part.prg_rb):
            joined[alike[-1]] = part.on_rb(joined[alike[-1]].rb + part.rb)
        else:
            joined.append(part)
    return joined
