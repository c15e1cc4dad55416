"""`estimate_pdsch`: the entry point for a received NR slot."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from prgsync.blas import one_blas_thread
from prgsync.checks import numeric_array, require_finite
from prgsync.errors import InputError, whole_pair
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.faults.slot_repair import Repair, repair, restore
from prgsync.receiver.faults.slot_screen import is_ordinary
from prgsync.sync.learning.memory import Memory
from prgsync.sync.prior import Prior
from prgsync.sync.problem import Problem, check_statistics
from prgsync.sync.result import Estimate


def estimate_pdsch(
    grid: ArrayLike,
    pdsch: Pdsch,
    *,
    method: str = "auto",
    noise_var: float | None = None,
    prior: Prior | None = None,
    group: str | None = None,
    stride: tuple[int, int] = (1, 1),
    check: bool = True,
    **options: Any,
) -> Estimate:
    """Estimate the precoded channel of one slot from its DM-RS: grid = channel @ sent + noise on each cell.

    Args:
        grid: the received slot (14, 12 * pdsch.n_rb, rx).
        pdsch: its configuration.
        noise_var: noise variance per complex sample of `grid`; estimated by default.
        check: whether to hold `pdsch` and `noise_var` against the signal. Where they differ, the estimate
            follows the signal as far as it can, and a `ModelWarning` names the cause.

    The other arguments are those of `estimate`.
    """
    return estimate_slot(grid, pdsch, noise_var, prior, group, None, check, method, stride, options)


def estimate_slot(
    grid: ArrayLike,
    pdsch: Pdsch,
    noise_var: float | None,
    prior: Prior | None,
    group: str | None,
    memory: Memory | None,
    check: bool,
    method: str,
    stride: tuple[int, int],
    options: dict[str, Any],
    make_problem: Callable[[Repair, Prior | None, str | None, Memory | None], Problem] = Repair.problem,
) -> Estimate:
    """`estimate_pdsch` for a stream, which keeps what it learns in `memory`."""
    if not isinstance(pdsch, Pdsch):
        raise InputError(f"pdsch must be a Pdsch, not {type(pdsch).__name__}")
    samples = numeric_array("grid", grid, "symbol, subcarrier, rx")
    if samples.shape[:2] != (SYMBOLS, pdsch.subcarriers):
        raise InputError(
            f"grid must have shape ({SYMBOLS}, {pdsch.subcarriers}, rx) for {pdsch.n_rb} RB, "
            f"not {samples.shape}"
        )
    stride = whole_pair("stride", stride)
    check_statistics((SYMBOLS, pdsch.subcarriers, samples.shape[2], pdsch.layers), noise_var, prior)
    slot = Repair.none(samples, pdsch, noise_var)
    if check and is_ordinary(samples, pdsch, noise_var):
        slot.signal_seen = True
    else:
        require_finite("grid", samples)
        if check:
            with one_blas_thread:
                slot = repair(samples, pdsch, noise_var, prior)
    problem = make_problem(slot, prior, group, memory)
    estimate = problem.solve(method, stride=stride, **options)
    if slot.spoiled or (check and estimate.report.get("disturbed_prgs")):
        prgs = problem.prg_of_rb
        slot.note_interference(
            np.isin(prgs, problem.disturbed_prgs), prgs, problem.worst_snr, estimate.report
        )
    restore(estimate, slot, pdsch, stride)
    return estimate
