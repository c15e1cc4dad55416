"""Sionna's least squares estimator as a block. Sionna itself loads with the first frame."""

from functools import lru_cache

from prgsync.bridges.sionna.baselines import ls_linear
from prgsync.checks import require_finite
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.runtime.block import Block

_estimator = lru_cache(80)(ls_linear)  # the slots of one radio frame at 120 kHz


class SionnaLeastSquares(Block):
    """Stand in for a synchronizer, with Sionna's least squares and linear interpolation in each PRG.

    Turns frames of kind "slot" that state their noise variance into kind "estimate".
    """

    def work(self, frame: Frame) -> Frame:
        frame.expect("slot")
        if frame.noise_var is None:
            raise InputError(f"frame {frame.seq} has no noise_var")
        require_finite("the received slot", frame.samples)
        channel, errors = _estimator(frame.pdsch, 1.0, True).with_errors(frame.samples, frame.noise_var)
        return frame.replace(
            samples=channel,
            kind="estimate",
            error_var=float(errors.mean()),
            received=frame.samples,
            meta={**frame.meta, "method": "ls", "error_map": errors},
        )
