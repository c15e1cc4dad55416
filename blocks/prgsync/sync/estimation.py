"""`estimate`: the entry point for a grid of noisy channel samples."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from prgsync.checks import numeric_array, pilot_mask, require_finite
from prgsync.errors import InputError, whole_number, whole_pair
from prgsync.sync.grid_sounding import GridSounding
from prgsync.sync.learning.memory import Memory
from prgsync.sync.prior import Prior, axes
from prgsync.sync.problem import Problem
from prgsync.sync.result import Estimate


def estimate(
    observed: ArrayLike,
    prg: tuple[int, int],
    *,
    pilots: ArrayLike | None = None,
    offset: int = 0,
    method: str = "auto",
    noise_var: float | None = None,
    prior: Prior | None = None,
    group: str | None = None,
    stride: tuple[int, int] = (1, 1),
    **options: Any,
) -> Estimate:
    """Estimate a channel that each PRG i shows through its own unknown precoder: H P_i + noise.

    Args:
        observed: real or complex (symbol, subcarrier, rx, layer). Cells outside `pilots` are ignored.
        prg: a PRG's size as (symbols, subcarriers).
        pilots: boolean (symbol, subcarrier) mask of the observed cells; all by default.
        offset: subcarriers of the first PRG that lie before the array.
        method: "auto", "single", "pairwise", "triplet", "iterative", "global" or a registered name.
        noise_var: noise variance per real or complex sample; estimated by default.
        prior: the covariance of one channel entry; estimated by default.
        group: "U", "O" or "SO", the group of the precoders; U for complex and O for real input by default.
        stride: return only every stride[0]-th symbol and stride[1]-th subcarrier.
        options: the method's own, such as `steps` and `noise_scale` for "iterative".
    """
    problem = grid_problem(observed, prg, pilots, offset, noise_var, prior, group)
    return problem.solve(method, stride=stride, **options)


def grid_problem(
    observed: ArrayLike,
    prg: tuple[int, int],
    pilots: ArrayLike | None,
    offset: int,
    noise_var: float | None,
    prior: Prior | None,
    group: str | None,
    memory: Memory | None = None,
) -> Problem:
    """The checked arguments of `estimate`."""
    samples = numeric_array("observed", observed, "symbol, subcarrier, rx, layer")
    prg = whole_pair("prg", prg)
    offset = whole_number("offset", offset, 0, prg[1] - 1)
    mask = np.ones(samples.shape[:2], bool) if pilots is None else pilot_mask(pilots, samples.shape[:2])
    if not mask.any():
        raise InputError("pilots marks no cell as observed")
    if pilots is not None:
        samples = np.where(mask[:, :, None, None], samples, samples.dtype.type(0))
    require_finite("observed", samples)
    if samples.dtype.kind == "f" and group == "U":
        samples = samples + np.complex64(0)
    if (
        samples.dtype.kind == "f"
        and isinstance(prior, Prior)
        and any(abs(a.values.imag).max() > 1e-6 for a in axes(prior))
    ):
        raise InputError("observed is real, but prior is complex")
    return Problem(
        GridSounding(samples, mask, prg, offset), prg, offset, samples.dtype, noise_var, prior, group, memory
    )
