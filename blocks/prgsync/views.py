"""An estimate frame as curves and points to look at, and the block that sends them to GNU Radio's plots."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.checks import require_finite
from prgsync.equalizers import disturbance_of
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.dmrs import allocated_cells, data_mask
from prgsync.nr.qam import BITS_PER_SYMBOL, nearest_points
from prgsync.receiver.detection.equalize import equalize
from prgsync.receiver.detection.soft_bits import likeliest_modulation
from prgsync.runtime.block import Block
from prgsync.runtime.params import param
from prgsync.sync.channel_views import align, delay_profile, runs

_CUT_SYMBOLS = 4  # enough for aligning, since a channel changes little within a slot
_FLOOR = 1e-12  # of a power that is shown in dB
_PICTURES = ("magnitude", "phase", "delay_profile", "constellation")


def decibels(power: Any) -> Any:
    """10 log10(power), with a floor that a plot can draw."""
    return 10 * np.log10(np.maximum(power, _FLOOR))


def held_cells(frame: Frame) -> NDArray[np.bool_]:
    """Which of an estimate's cells are allocated: (symbol, subcarrier)."""
    if frame.pdsch is None:
        return np.ones(frame.samples.shape[:2], bool)
    return allocated_cells(frame.pdsch)[:: frame.stride[0], :: frame.stride[1]]


class Cut:
    """An estimate along frequency, on a few allocated symbols of its first row of PRGs.

    Attributes:
        symbol: the first of those symbols.
        subcarriers: those that the estimate holds, counted from its first.
        bands: the stretches of them that are allocated.
        borders: where one PRG ends and the next begins, in subcarriers.
    """

    def __init__(self, frame: Frame) -> None:
        frame.expect("estimate")
        assert frame.prg is not None
        require_finite("the estimate", frame.samples)
        cells = held_cells(frame)
        if not cells.any():
            raise InputError(f"at stride {frame.stride}, frame {frame.seq} holds no allocated cell to show")
        rows = np.flatnonzero(cells.any(axis=1))
        rows = rows[rows * frame.stride[0] < frame.prg[0]][:_CUT_SYMBOLS]
        self.symbol = int(rows[0]) * frame.stride[0]
        self.subcarriers = np.arange(cells.shape[1]) * frame.stride[1]
        self.bands = runs(cells[rows[0]])
        self.borders = np.arange(frame.prg[1] - frame.offset, self.subcarriers[-1] + 1, frame.prg[1]) - 0.5
        self._channel, self._prg_of = frame.samples[rows], (self.subcarriers + frame.offset) // frame.prg[1]
        self._spacing = frame.stride[1] * (frame.pdsch.scs_hz if frame.pdsch else 1.0)

    def _parts(self, aligned: bool) -> list[NDArray[Any]]:
        parts = [(self._channel[:, band], self._prg_of[band]) for band in self.bands]
        return [align(part, prg_of) if aligned else part for part, prg_of in parts]

    def channel(self, aligned: bool) -> NDArray[np.complex128]:
        """The channel on `symbol`, and 0 between the bands: (subcarrier, rx, layer)."""
        channel = np.zeros(self._channel.shape[1:], complex)
        for band, part in zip(self.bands, self._parts(aligned), strict=True):
            channel[band] = part[0]
        return channel

    def delay_profile(self, aligned: bool) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Delays and their powers. Delays are in seconds for a slot, and else in turns per subcarrier."""
        turns, powers = delay_profile(self._parts(aligned))
        return turns / self._spacing, powers


class Constellation(NamedTuple):
    """Equalized data symbols (cell, layer), and the modulation that they are held against."""

    symbols: NDArray[Any]
    modulation: str

    @property
    def error(self) -> float:
        """The mean squared distance to the nearest point. It is too low where that is the wrong point."""
        return float(np.mean(abs(self.symbols - nearest_points(self.symbols, self.modulation)) ** 2))


def constellation(frame: Frame, most: int) -> Constellation | None:
    """Up to about `most` symbols from all over the slot, or None if the estimate comes with no data.

    Unless the frame names its modulation, that is guessed.
    """
    if frame.pdsch is None or frame.received is None or frame.noise_var is None:
        return None
    on_stride = np.s_[:: frame.stride[0], :: frame.stride[1]]
    data, layers = np.argwhere(data_mask(frame.pdsch)[on_stride]), frame.samples.shape[3]
    if not len(data):
        return None
    cells = tuple(data[np.linspace(0, len(data) - 1, min(len(data), -(-most // layers))).astype(int)].T)
    chosen = np.zeros(frame.samples.shape[:2], bool)
    chosen[cells] = True
    found = equalize(frame.received[on_stride], frame.samples, disturbance_of(frame), chosen)
    symbols, variances = found.symbols[cells], found.variances[cells]
    named = frame.meta.get("modulation", "")
    return Constellation(
        symbols, named if named in BITS_PER_SYMBOL else likeliest_modulation(symbols, variances)
    )


class EstimateView(Block):
    """Turn each estimate into one picture's values, for the message port of a plot in GNU Radio.

    Magnitude in dB and phase in degrees run over the subcarriers, and the delay profile in dB from an eighth
    of the symbol early to as much late; they suit a Time Sink of type Float Message. The constellation suits
    a Constellation Sink of type Complex Message. The frames are of kind "waveform".
    """

    picture: str = param("magnitude", "Picture", choices=_PICTURES)
    aligned: bool = param(True, "Aligned, so that each PRG continues the one before", live=True)
    rx: int = param(0, "Receive antenna, for magnitude and phase", low=0, live=True)
    layer: int = param(0, "Layer, for magnitude and phase; a slot without it is skipped", low=0, live=True)
    points: int = param(1024, "Most points of the constellation", low=1)

    def work(self, frame: Frame) -> Frame | None:
        frame.expect("estimate")
        values = self._points(frame) if self.picture == "constellation" else self._curve(frame)
        return None if values is None else Frame(values.reshape(-1, 1), kind="waveform", seq=frame.seq)

    def _points(self, frame: Frame) -> NDArray[np.complex64] | None:
        if frame.received is None:
            raise InputError(f"frame {frame.seq} has no received slot; only estimates of NR slots carry one")
        found = constellation(frame, self.points)
        return None if found is None else found.symbols.ravel()[: self.points].astype(np.complex64)

    def _curve(self, frame: Frame) -> NDArray[np.float32] | None:
        cut, rx, layer = Cut(frame), self.rx, self.layer
        if self.picture == "delay_profile":
            _, powers = cut.delay_profile(self.aligned)
            middle, reach = len(powers) // 2, min(len(powers) * frame.stride[1] // 8, len(powers) // 2)
            return decibels(powers[middle - reach : middle + reach]).astype(np.float32)
        if rx >= frame.samples.shape[2]:
            raise InputError(
                f"rx is {rx}, but frame {frame.seq} has {frame.samples.shape[2]} antennas, from 0"
            )
        if layer >= frame.samples.shape[3]:
            return None
        entry = cut.channel(self.aligned)[:, rx, layer]
        values = decibels(abs(entry) ** 2) if self.picture == "magnitude" else np.angle(entry, deg=True)
        return values.astype(np.float32)
