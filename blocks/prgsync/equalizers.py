"""Blocks that turn a channel estimate into data, and the estimate that no receiver can beat."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.checks import require_finite
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.dmrs import allocated_cells, data_mask
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.qam import BITS_PER_SYMBOL
from prgsync.receiver.detection.equalize import equalize
from prgsync.receiver.detection.soft_bits import UNSEEN, equalize_each, soft_bits
from prgsync.runtime.block import Block
from prgsync.runtime.params import param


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
        received, pdsch, noise_var = _whole_slot(frame)
        symbols, error_var = equalize(
            received, frame.samples, noise_var, frame.error_var or 0.0, allocated_cells(pdsch)
        )
        return frame.replace(samples=symbols, kind="equalized", error_var=error_var, received=None)


class SoftDemapper(Block):
    """Equalize a slot and give each bit's log-likelihood ratio, allowing for the estimate's error.

    Takes an Equalizer's place. `meta["llr"]` holds log P(1) / P(0) as (data cell, layer, bit), in the order
    of sending. A cell's error is from `meta["error_map"]` where the frame has one, and else `error_var`.
    """

    modulation: str | None = param(
        None, "Modulation of the data; by default the frames'", choices=tuple(BITS_PER_SYMBOL)
    )

    def work(self, frame: Frame) -> Frame:
        received, pdsch, noise_var = _whole_slot(frame)
        if (modulation := self.modulation or frame.meta.get("modulation")) is None:
            raise InputError(f"frame {frame.seq} does not name its modulation; set the parameter modulation")
        cells = allocated_cells(pdsch)
        disturbance = noise_var + frame.samples.shape[3] * expected_errors(frame)[cells]
        symbols, variances = equalize_each(received[cells], frame.samples[cells], disturbance)
        grid = np.zeros((*cells.shape, symbols.shape[1]), np.result_type(received, np.complex64))
        grid[cells], data = symbols, data_mask(pdsch)[cells]
        return frame.replace(
            samples=grid,
            kind="equalized",
            error_var=float(np.where(variances < UNSEEN, variances, 1).mean()),
            received=None,
            meta={
                **frame.meta,
                "modulation": modulation,
                "llr": soft_bits(symbols[data], variances[data], modulation),
            },
        )


def soft_bits_of(frame: Frame) -> NDArray[Any]:
    """The checked `meta["llr"]` of a SoftDemapper's frame: (data cell, layer, bit)."""
    frame.expect("equalized")
    assert frame.pdsch is not None
    if "llr" not in frame.meta or frame.meta.get("modulation") not in BITS_PER_SYMBOL:
        raise InputError(f"frame {frame.seq} has no soft bits; put a SoftDemapper in the Equalizer's place")
    llr = np.asarray(frame.meta["llr"])
    shape = (
        int(data_mask(frame.pdsch).sum()),
        frame.samples.shape[2],
        BITS_PER_SYMBOL[frame.meta["modulation"]],
    )
    if llr.shape != shape:
        raise InputError(f"the soft bits of frame {frame.seq} must have shape {shape}, not {llr.shape}")
    require_finite("the soft bits", llr)
    return llr


def expected_errors(frame: Frame) -> NDArray[Any]:
    """The expected squared error of an estimate's entry on each of its cells: (symbol, subcarrier)."""
    shape = frame.samples.shape[:2]
    if frame.meta.get("error_map") is None:
        return np.broadcast_to(frame.error_var or 0.0, shape)
    errors = np.asarray(frame.meta["error_map"])
    if (
        errors.shape != shape
        or errors.dtype.kind not in "iuf"
        or not ((errors >= 0) & (errors < np.inf)).all()
    ):
        raise InputError(
            f"the error_map of frame {frame.seq} must hold finite variances in the shape {shape}"
        )
    return errors


def _whole_slot(frame: Frame) -> tuple[NDArray[Any], Pdsch, float]:
    """The received slot, allocation and noise variance of an estimate that can be equalized."""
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
    return frame.received, frame.pdsch, frame.noise_var
