"""`estimate_pdsch`: the entry point for a received NR slot."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from prgsync.checks import numeric_array, require_finite
from prgsync.errors import InputError
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs_sounding import SlotSounding
from prgsync.sync.prior import Prior
from prgsync.sync.problem import Problem
from prgsync.sync.result import Estimate
from prgsync.sync.tracking.memory import Memory


def estimate_pdsch(
    grid: ArrayLike,
    pdsch: Pdsch,
    *,
    method: str = "auto",
    noise_var: float | None = None,
    prior: Prior | None = None,
    group: str | None = None,
    stride: tuple[int, int] = (1, 1),
    **options: Any,
) -> Estimate:
    """Estimate the precoded channel of one slot from its DM-RS: grid = channel @ sent + noise on each cell.

    Args:
        grid: the received slot (14, 12 * pdsch.n_rb, rx).
        pdsch: its configuration.
        noise_var: noise variance per complex sample of `grid`; estimated by default.

    The other arguments are those of `estimate`.
    """
    problem = slot_problem(grid, pdsch, noise_var, prior, group)
    return problem.solve(method, stride=stride, **options)


def slot_problem(
    grid: ArrayLike,
    pdsch: Pdsch,
    noise_var: float | None,
    prior: Prior | None,
    group: str | None,
    memory: Memory | None = None,
) -> Problem:
    """The checked arguments of `estimate_pdsch`."""
    if not isinstance(pdsch, Pdsch):
        raise InputError(f"pdsch must be a Pdsch, not {type(pdsch).__name__}")
    samples = numeric_array("grid", grid, "symbol, subcarrier, rx")
    if samples.shape[:2] != (SYMBOLS, pdsch.subcarriers):
        raise InputError(
            f"grid must have shape ({SYMBOLS}, {pdsch.subcarriers}, rx) for {pdsch.n_rb} RB, "
            f"not {samples.shape}"
        )
    require_finite("grid", samples)
    dtype = np.result_type(samples.dtype, np.complex64)
    return Problem(
        SlotSounding(samples, pdsch), pdsch.prg, pdsch.offset, dtype, noise_var, prior, group, memory
    )
