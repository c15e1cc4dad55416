"""Blocks that turn a channel estimate into data, and the estimate that no receiver can beat."""

from prgsync.checks import require_finite
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.dmrs import allocated_cells
from prgsync.receiver.equalize import equalize
from prgsync.runtime.block import Block


class PerfectCsi(Block):
    """Stand in for a synchronizer, and give the true channel as the estimate.

    Turns simulated frames of kind "slot" or "observed" into kind "estimate".
    """

    def work(self, frame: Frame) -> Frame:
        frame.expect("slot", "observed")
        if frame.truth is None:
            raise InputError(f"frame {frame.seq} has no truth to give; simulated channels supply one")
        return frame.replace(
            samples=frame.truth,
            kind="estimate",
            error_var=0.0,
            received=frame.samples if frame.kind == "slot" else None,
            meta={**frame.meta, "method": "perfect"},
        )


class Equalizer(Block):
    """Recover the layers with an unbiased LMMSE equalizer that allows for the estimate's error.

    Turns estimates of a slot into frames of kind "equalized", (14, subcarrier, layer). They are 0
    outside the allocation, and their `error_var` is the expected squared error of a symbol inside it.
    """

    def work(self, frame: Frame) -> Frame:
        frame.expect("estimate")
        if frame.received is None or frame.pdsch is None:
            raise InputError(f"frame {frame.seq} has no received slot; only estimates of NR slots carry one")
        if frame.stride != (1, 1):
            raise InputError(f"equalizing needs the estimate on every cell, not at stride {frame.stride}")
        if frame.noise_var is None:
            raise InputError(f"frame {frame.seq} has no noise_var")
        if frame.received.shape != frame.samples.shape[:3]:
            raise InputError(
                f"an estimate of shape {frame.samples.shape} does not fit a slot of {frame.received.shape}"
            )
        require_finite("the estimate", frame.samples)
        require_finite("the received slot", frame.received)
        symbols, error_var = equalize(
            frame.received,
            frame.samples,
            frame.noise_var,
            frame.error_var or 0.0,
            allocated_cells(frame.pdsch),
        )
        return frame.replace(samples=symbols, kind="equalized", error_var=error_var, received=None)
