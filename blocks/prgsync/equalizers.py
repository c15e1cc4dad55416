"""Blocks that turn a channel estimate into data, and the estimate that no receiver can beat."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.checks import require_finite
from prgsync.errors import InputError
from prgsync.frame import Frame, variance_map
from prgsync.nr.dmrs import allocated_cells, data_mask
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.qam import BITS_PER_SYMBOL
from prgsync.receiver.detection.equalize import Disturbance, Equalized, equalize
from prgsync.receiver.detection.soft_bits import soft_bits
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
    outside the allocation, and their `error_var` is the expected squared error of a symbol inside it. Each
    antenna and RB counts by its own noise and error, where the frame's meta has `noise_map`, `error_map` or
    `error_by_antenna`.
    """

    def work(self, frame: Frame) -> Frame:
        symbols, _, error_var = _equalized(frame, with_variances=False)
        return frame.replace(samples=symbols, kind="equalized", error_var=error_var, received=None)


class SoftDemapper(Block):
    """Equalize a slot and give each bit's log-likelihood ratio, allowing for the estimate's error.

    Takes an Equalizer's place, and gives the same symbols. `meta["llr"]` holds log P(1) / P(0) as (data cell,
    layer, bit), in the order of sending.
    """

    modulation: str | None = param(
        None, "Modulation of the data; by default the frames'", choices=tuple(BITS_PER_SYMBOL)
    )

    def work(self, frame: Frame) -> Frame:
        symbols, variances, error_var = _equalized(frame, with_variances=True)
        if (modulation := self.modulation or frame.meta.get("modulation")) is None:
            raise InputError(f"frame {frame.seq} does not name its modulation; set the parameter modulation")
        assert frame.pdsch is not None
        data = data_mask(frame.pdsch)
        llr = soft_bits(symbols[data], variances[data], modulation)
        meta = {**frame.meta, "modulation": modulation, "llr": llr}
        return frame.replace(samples=symbols, kind="equalized", error_var=error_var, received=None, meta=meta)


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


def disturbance_of(frame: Frame) -> Disturbance:
    """The noise and the error on the cells that the estimate of a slot holds."""
    assert frame.pdsch is not None
    rx = frame.samples.shape[2]
    noise, error, shares = (
        variance_map(frame, key) for key in ("noise_map", "error_map", "error_by_antenna")
    )
    if noise is None and frame.noise_var is None:
        raise InputError(f"frame {frame.seq} has no noise_var")
    by_rb = np.full((rx, frame.pdsch.n_rb), frame.noise_var) if noise is None else noise.T.astype(float)

    def by_subcarrier(values: NDArray[Any]) -> NDArray[Any]:
        return values.repeat(RB_SUBCARRIERS, axis=1)[:, :: frame.stride[1]]

    if error is None:
        spread = np.ones((1, frame.pdsch.n_rb)) if noise is None else _relative_noise(by_rb, frame.pdsch)
        error = by_subcarrier(spread * (frame.error_var or 0.0))
    return Disturbance(by_subcarrier(by_rb).T, error, np.ones(rx) if shares is None else shares)


def _relative_noise(noise: NDArray[Any], pdsch: Pdsch) -> NDArray[Any]:
    """From (rx, RB), each RB's noise over the mean of the allocated RBs: (1, RB)."""
    levels = noise.sum(axis=0, keepdims=True)
    allocated = levels[0, np.subtract(pdsch.rb, pdsch.first_rb)] if pdsch.skip_rb else levels
    return levels * (allocated.size / total) if (total := allocated.sum()) else np.ones_like(levels)


def _equalized(frame: Frame, with_variances: bool) -> Equalized:
    """The layers on all allocated cells, from an estimate of a whole slot."""
    frame.expect("estimate")
    if frame.received is None or frame.pdsch is None:
        raise InputError(f"frame {frame.seq} has no received slot; only estimates of NR slots carry one")
    if frame.stride != (1, 1):
        raise InputError(f"equalizing needs the estimate on every cell, not at stride {frame.stride}")
    if frame.received.shape != frame.samples.shape[:3]:
        raise InputError(
            f"an estimate of shape {frame.samples.shape} does not fit a slot of {frame.received.shape}"
        )
    cells = allocated_cells(frame.pdsch)
    return equalize(frame.received, frame.samples, disturbance_of(frame), cells, with_variances)
