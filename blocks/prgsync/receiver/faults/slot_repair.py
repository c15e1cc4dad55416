"""A slot made fit for the estimator's model, and what that says about the estimate's error."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.checks import MAX_LAYERS
from prgsync.errors import ModelWarning, ranges
from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_layout import Prgs
from prgsync.receiver.dmrs.dmrs_sounding import dmrs_problem
from prgsync.receiver.dmrs.dmrs_survey import TINY, Survey, chance_ratio, energy, levelled_blocks
from prgsync.receiver.faults.allocation_check import Finding, Review, review
from prgsync.receiver.faults.bad_cells import repaired
from prgsync.receiver.faults.common_gain import common_gain
from prgsync.receiver.faults.other_scrambling import other_power, without_other
from prgsync.sync.learning.memory import Memory
from prgsync.sync.prior import Prior
from prgsync.sync.problem import NO_SIGNAL, Problem
from prgsync.sync.result import Estimate

MORE_NOISE = 1.4  # A stated noise variance may be this much too low before `error_var` is 1.5 dB off.
_RESOLVED = 1e-5  # Noise below this share of the signal cannot be told from the channel's fine detail,
_RESOLVED_IN_RB = 1e-2  # nor below this share over the square of the RBs.
_HARMLESS_SNR = 3e4  # Interference this far down is like the rounding of 16-bit samples.
_STRONG = 3.0  # A slot this many times stronger than its noise shows its DM-RS on any RB.
_FAINTEST = 0.05  # The SNR of a usable link in a fade.


@dataclass
class Repair:
    """A slot as the estimator is to see it.

    Attributes:
        grid, pdsch, prgs, noise_var: its input. Without findings, they are the stated ones.
        gains: (14,) the common gain of each symbol that was divided out, if any.
        signal_seen: whether the DM-RS plainly show a channel; None if they were not checked.
        silence_is_odd: whether a slot that is as stated would have shown one.
        floor: what is known to be noise in a slot that shows none.
        spoiled: the RBs, counted within the span, that had bad cells or another signal.
        doubts: (14,) further error on each symbol, as a share of the channel's power.
    """

    grid: NDArray[Any]
    pdsch: Pdsch
    prgs: Prgs
    noise_var: float | None
    findings: list[Finding] = field(default_factory=list)
    gains: NDArray[np.complex128] | None = None
    signal_seen: bool | None = None
    silence_is_odd: bool = False
    floor: float = 0.0
    spoiled: list[int] = field(default_factory=list)
    doubts: NDArray[np.float64] = field(default_factory=lambda: np.zeros(SYMBOLS))

    @classmethod
    def none(cls, grid: NDArray[Any], pdsch: Pdsch, noise_var: float | None) -> "Repair":
        """The slot as it is."""
        return cls(grid, pdsch, Prgs.of(pdsch), noise_var)

    @property
    def changed(self) -> bool:
        """Whether anything was found or mended."""
        return bool(self.findings) or self.gains is not None

    def problem(self, prior: Prior | None, group: str | None, memory: Memory | None) -> Problem:
        """The estimator's input."""
        given = self.noise_var, prior, group, memory
        return dmrs_problem(self.grid, self.pdsch, self.prgs, *given, signal_seen=self.signal_seen)

    def note_silence(self, report: dict[str, Any]) -> bool:
        """Whether neither the check nor the estimator saw a channel that should show. Adds the finding."""
        lost = self.silence_is_odd and not report.get("signal", self.signal_seen is not False)
        if lost:
            report["signal"] = False
            self.findings.append(Finding("signal", NO_SIGNAL))
        return lost

    def note_interference(
        self, noisy: NDArray[np.bool_], prgs: NDArray[np.int64], worst_snr: float, report: dict[str, Any]
    ) -> None:
        """Add a finding where the estimator met `noisy` RBs (RB,), and count the `prgs` (RB,) of all such."""
        if noisy.any() and report.get("signal", True) and worst_snr < _HARMLESS_SNR:
            where = ranges((self.pdsch.first_rb + np.flatnonzero(noisy)).tolist())
            message = (
                f"RB {where} hold interference, or DM-RS that are not this allocation's; they count less"
            )
            self.findings.append(Finding("interference", message))
        noisy[self.spoiled] = True
        if noisy.any():
            report["disturbed_prgs"] = len(set(prgs[noisy]))

    def error_map(self, error: NDArray[np.float64], cells: Any, lost: bool) -> NDArray[np.float64]:
        """The estimator's `error` on these cells, with the repairs'. `lost` says that it saw no channel."""
        if not self.changed and not lost:
            return error
        pdsch, sent = self.pdsch, dmrs.allocated_subcarriers(self.pdsch)
        weights = np.sum(dmrs.cover(pdsch)[0] ** 2, axis=1)
        received, sent_power = _pilot_power(self.grid, pdsch), weights[weights > 0].mean()
        if lost:  # All that arrived may be a channel that the stated DM-RS do not show.
            received, sent_power = _slot_power(self.grid, pdsch), pdsch.layers
        power = max(received - (self.noise_var or self.floor), 0) / sent_power
        error = np.where(sent[cells[1]] & (not lost), error, np.maximum(error, power))
        error = error + power * self.doubts[cells[0], None]
        return error if self.gains is None else error * abs(self.gains[cells[0], None]) ** 2


def repair(
    grid: NDArray[Any], pdsch: Pdsch, noise_var: float | None, prior: Prior | None, suspect: bool = False
) -> Repair:
    """Check a slot (14, subcarrier, rx) and mend what can be. A `suspect` one's data are always read."""
    slot, blocks = Repair.none(grid, pdsch, noise_var), levelled_blocks(grid, list(pdsch.dmrs_symbols))
    survey = Survey(blocks, pdsch)
    slot.grid, cells = repaired(grid, survey)
    if cells:
        blocks = levelled_blocks(slot.grid, list(pdsch.dmrs_symbols))
        survey, where = Survey(blocks, pdsch), ranges(sorted({tone for _, tone in cells})[:8])
        message = (
            f"DM-RS cells are spoiled, as by a spur or an impulse, and were interpolated: subcarrier {where}"
        )
        slot.findings.append(Finding("bad_cells", message))
    if share := other_power(survey):
        blocks, survey = _remove_other_scrambling(slot, blocks, survey, share)
    shown = review(blocks, survey, own_data=not slot.doubts.any())
    slot.pdsch, slot.prgs = shown.survey.pdsch, shown.prgs
    slot.findings += shown.findings
    slot.doubts += shown.doubt
    slot.spoiled = [tone // RB_SUBCARRIERS for _, tone in cells]
    slot.spoiled += [rb - pdsch.first_rb for rb in slot.pdsch.skip_rb if rb not in pdsch.skip_rb]
    slot.signal_seen = not shown.silent
    if shown.silent:
        _explain_silence(slot, shown.survey, prior)
        return slot
    use_data = not shown.other_ports and not slot.doubts.any()
    gain = None if shown.doubt else common_gain(shown.survey, use_data, suspect)
    if gain and (gain.cause or prior is None):  # A stated prior gives way only to a plain fault.
        slot.gains, slot.doubts = gain.values, slot.doubts + gain.doubts
        slot.grid = (slot.grid / gain.values[:, None, None]).astype(np.result_type(grid, np.complex64))
        slot.findings += [Finding(gain.cause, gain.message)] if gain.cause else []
    _remove_other_ports(slot, shown)
    if noise_var is not None and not share:
        _check_noise(slot, shown.survey, noise_var, prior)
    return slot


def restore(estimate: Estimate, slot: Repair, stated: Pdsch, stride: tuple[int, int]) -> None:
    """Make the estimate of a repaired slot that of the slot as it was received and stated, and warn."""
    cells = np.s_[:: stride[0], :: stride[1]]
    if slot.pdsch.skip_rb:
        estimate.channel[:, ~dmrs.allocated_subcarriers(slot.pdsch)[cells[1]]] = 0
    if slot.gains is not None:
        estimate.channel *= slot.gains[cells[0], None, None, None].astype(estimate.channel.dtype)
    lost = slot.note_silence(estimate.report)
    if causes := [finding.cause for finding in slot.findings]:
        estimate.report["warnings"] = causes + estimate.report.get("warnings", [])
    if lost or slot.changed or stated.skip_rb or stated.n_symbols < SYMBOLS:

        def amended(error: NDArray[np.float64]) -> NDArray[np.float64]:
            return slot.error_map(error, cells, lost) * dmrs.allocated_subcarriers(stated)[cells[1]]

        estimate._amend(amended, dmrs.allocated_cells(stated)[cells])
    for finding in slot.findings:
        warnings.warn(finding.message, ModelWarning, stacklevel=4)


def _explain_silence(slot: Repair, survey: Survey, prior: Prior | None) -> None:
    """A few faint pilots may well show nothing. Many would, and so would those of a strong signal."""
    pdsch, noise_var = slot.pdsch, slot.noise_var
    power = _slot_power(slot.grid, pdsch)
    rows = survey.blocks[pdsch.symbols].reshape(-1, survey.rx)
    spatial = np.linalg.eigvalsh(rows.conj().T @ rows / len(rows)) + TINY
    quietest = survey.energies.mean(axis=(0, 1)).min() / spatial.mean()
    if survey.rx > pdsch.layers or quietest < 1 / _STRONG:
        slot.floor = power * min(spatial[0] / spatial.mean(), quietest)
    strong = 0 < _STRONG * (noise_var or slot.floor) < power
    expected = _FAINTEST if prior is None or not noise_var else min(prior.power / noise_var / 6, _FAINTEST)
    slot.silence_is_odd = strong or not power or survey.clarity[1] < expected * pdsch.dmrs_amplitude**2
    if strong and noise_var:  # Or the estimator would take all of it for the channel.
        slot.floor, slot.noise_var = noise_var, None


def _remove_other_scrambling(
    slot: Repair, blocks: NDArray[Any], survey: Survey, share: float
) -> tuple[NDArray[np.complex64], Survey]:
    """Subtract a user with the other n_scid, unless it is the only one. Returns the new blocks and survey."""
    pdsch = slot.pdsch
    rival = Survey(blocks, pdsch.replace(n_scid=1 - pdsch.n_scid))
    if rival.clarity[0] > survey.clarity[0] and not other_power(rival):
        return blocks, survey
    shared = without_other(slot.grid, survey, share)
    if slot.noise_var is None:  # The subtraction takes some noise along.
        slot.noise_var = shared.noise_share * _pilot_power(slot.grid, pdsch)
    slot.grid, slot.doubts = shared.cleaned, slot.doubts + shared.doubt
    message = f"another user shares the DM-RS with n_scid={1 - pdsch.n_scid}; the estimate is freed of it"
    slot.findings.append(Finding("other_scrambling", message))
    blocks = levelled_blocks(slot.grid, list(pdsch.dmrs_symbols))
    return blocks, Survey(blocks, pdsch)


def _slot_power(grid: NDArray[Any], pdsch: Pdsch) -> float:
    """The mean energy of an allocated cell."""
    return float(np.mean(abs(grid[dmrs.allocated_cells(pdsch)]).astype(float) ** 2))


def _pilot_power(grid: NDArray[Any], pdsch: Pdsch) -> float:
    """The mean energy of a cell that holds the allocation's DM-RS."""
    cells = grid[list(pdsch.dmrs_symbols)][:, dmrs.cover(pdsch)[0].any(axis=1)]
    return float(np.mean(abs(cells).astype(float) ** 2))


def _remove_other_ports(slot: Repair, shown: Review) -> None:
    """Estimate the ports that share a CDM group with the allocation's, and subtract their DM-RS."""
    pdsch, survey = slot.pdsch, shown.survey
    others = [port for port in shown.other_ports if survey.group_of(port) in survey.groups]
    if not others:
        return
    ports = (*pdsch.layer_ports, *others)[:MAX_LAYERS]
    both, symbols = pdsch.replace(layers=len(ports), ports=ports), list(pdsch.dmrs_symbols)
    # The other user's PRGs may be the narrower ones, and a stated prior knows nothing of its power.
    prgs = min(slot.prgs, Prgs.of(pdsch.replace(prg_rb=2)))
    joint = dmrs_problem(slot.grid, both, prgs, None, None, None, None).solve("single")
    theirs = np.s_[symbols, ..., pdsch.layers :]
    slot.grid = slot.grid.astype(joint.channel.dtype)
    slot.grid[symbols] -= np.einsum("tkrl,tkl->tkr", joint.channel[theirs], dmrs.dmrs_grid(both)[theirs])
    # The subtraction takes some noise along, so what is left would give too low a reading.
    slot.noise_var = joint.noise_var if slot.noise_var is None else slot.noise_var


def noise_floor(stated: float, power: float, n_rb: int) -> float:
    """A stated noise variance, or the least that shows on so many RBs whose cells have this power."""
    return max(stated, (_RESOLVED + _RESOLVED_IN_RB / n_rb**2) * power)


def noise_limits(count: float, in_rb: float) -> tuple[float, float]:
    """How far above that floor the noise may read: from `count` samples, and from those of one RB."""
    return MORE_NOISE * chance_ratio(count, 1e6), MORE_NOISE * chance_ratio(in_rb, 1e6, 1e-6)


def _check_noise(slot: Repair, survey: Survey, stated: float, prior: Prior | None) -> None:
    """Drop a stated noise variance that the DM-RS plainly exceed, everywhere or in some RBs."""
    symbols, count = list(slot.pdsch.dmrs_symbols), survey.valleys[:, :, 0].size
    cells = slot.grid[symbols][:, dmrs.allocated_subcarriers(slot.pdsch)]
    power = float(np.mean(abs(cells).astype(float) ** 2))
    floor, unit = noise_floor(stated, power, len(survey.rb)), power / float(survey.energies.mean())
    by_rb = energy(survey.valleys[:, :, list(slot.pdsch.layer_ports)], (0, 2, 3)) * unit
    samples = count * slot.pdsch.layers / len(by_rb)
    limit, local = noise_limits(count, samples)
    if survey.noise * unit < limit * floor and by_rb.max() < local * floor * samples:
        return
    # The valleys hold some of the channel too, which only a fit tells from noise.
    fitted = dmrs_problem(slot.grid, slot.pdsch, slot.prgs, None, None, None, None)
    if fitted.input_noise > limit * floor * slot.pdsch.dmrs_type:
        slot.noise_var = None
        message = (
            "the DM-RS hold more noise than noise_var says, as from another cell or a user with another "
            "scrambling; the estimate uses the measured variance"
        )
        slot.findings.append(Finding("noise_var", message))
    elif len(fitted.disturbed_prgs) and prior is not None:
        slot.noise_var = None
        slot.findings.append(Finding("noise_var", "the noise differs between PRGs, so it was measured"))
