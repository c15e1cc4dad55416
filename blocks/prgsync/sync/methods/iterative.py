"""`iterative`: the paper's refinement of `triplet`."""

from dataclasses import replace

import numpy as np

from prgsync.errors import InputError, whole_number
from prgsync.sync.methods.cliques import SWEEPS
from prgsync.sync.methods.triplet import triplet
from prgsync.sync.model.coefficients import Model, Solution


def iterative(model: Model, *, steps: int = 3, noise_scale: float = 0.1, sweeps: int = SWEEPS) -> Solution:
    """`triplet`, then `steps` more passes over its own output, assuming `noise_scale` times the noise.

    The paper prints the refinement with the full noise variance, `noise_scale=1`. That smooths an
    estimate that is no longer that noisy, and loses accuracy with every pass.
    """
    if not isinstance(noise_scale, int | float) or not 1e-6 <= noise_scale <= 1e6:
        raise InputError(f"noise_scale must be a number from 1e-6 to 1e6, not {noise_scale!r}")
    first = last = triplet(model, sweeps=sweeps)
    gain = model.sites.gain.astype(np.float32)[:, :, None, None]
    root = np.float32(noise_scale**0.5)
    for _ in range(whole_number("steps", steps, 0, 1000)):
        again = replace(model, z=gain * last.coefficients / root, scales=model.scales / noise_scale)
        last = triplet(again, sweeps=sweeps)
        last.coefficients *= root
    return replace(last, variance=first.variance, report=last.report | {"steps": steps}, stand_in=first)
