"""OFDM with NR's normal cyclic prefix and carrier phase compensation (TS 38.211 5.3.1, 5.4).

Symbol l, whose prefix ends at sample n_l of its subframe, is sent as

    x[n] = exp(-j 2 pi f0 n_l / fs) sum_k a[l, k] exp(j 2 pi (k - K/2) (n - n_l) / N) / sqrt(N)

for a carrier of K subcarriers at f0, an FFT of N and the sample rate fs. The transform is unitary,
so white noise has the same variance per sample as per cell.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.errors import InputError
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch

MAX_FFT_SIZE = 16384
_FFT_STEP = 128  # The prefixes are whole samples only for multiples of this.
_OCCUPANCY = 0.85


@dataclass(frozen=True)
class Carrier:
    """A carrier of `n_rb` blocks from common RB `first_rb`, centred on `frequency_hz`, and its sampling."""

    scs_hz: float
    fft_size: int
    n_rb: int
    first_rb: int = 0
    frequency_hz: float = 0.0

    @classmethod
    def around(
        cls,
        pdsch: Pdsch,
        sample_rate_hz: float | None = None,
        n_rb: int | None = None,
        first_rb: int = 0,
        frequency_hz: float = 0.0,
    ) -> "Carrier":
        """The carrier that holds `pdsch`.

        Without `n_rb` it is the allocation itself. Without `sample_rate_hz` the FFT is the least
        power of two that the carrier fills to at most 85 %.
        """
        if n_rb is None:
            if first_rb:
                raise InputError("carrier_first_rb needs carrier_rb, the carrier's width")
            n_rb, first_rb = pdsch.n_rb, pdsch.first_rb
        width = RB_SUBCARRIERS * n_rb
        if sample_rate_hz is None:
            sample_rate_hz = pdsch.scs_hz * max(_FFT_STEP, 1 << int(width / _OCCUPANCY).bit_length())
        size = sample_rate_hz / pdsch.scs_hz
        if not width <= size <= MAX_FFT_SIZE or abs(size - _FFT_STEP * round(size / _FFT_STEP)) > 1e-6:
            step = _FFT_STEP * pdsch.scs_hz
            raise InputError(
                f"{n_rb} RB at {pdsch.scs_hz / 1e3:g} kHz need a sample_rate_hz that is a multiple of "
                f"{step / 1e6:g}e6 from {-(-width // _FFT_STEP) * step / 1e6:g}e6 to "
                f"{MAX_FFT_SIZE * pdsch.scs_hz / 1e6:g}e6, not {sample_rate_hz!r}"
            )
        carrier = cls(pdsch.scs_hz, round(size), n_rb, first_rb, frequency_hz)
        carrier.bins(pdsch)
        return carrier

    @property
    def sample_rate_hz(self) -> float:
        """Samples per second."""
        return self.fft_size * self.scs_hz

    @property
    def prefix(self) -> int:
        """Samples in the usual prefix. The first of each half millisecond is longer."""
        return 9 * self.fft_size // 128

    def _symbol_start(self, symbol: Any) -> Any:
        scale = round(self.scs_hz / 15e3)
        long_prefixes = -(-symbol // (7 * scale))
        return symbol * (self.fft_size + self.prefix) + long_prefixes * (scale * self.fft_size // 128)

    def length(self, slot: int, count: int = 1) -> int:
        """Samples in `count` slots from slot number `slot`. Slots differ in length at 60 kHz."""
        starts, slots = self._slot_starts, len(self._slot_starts) - 1
        subframes, last = divmod(slot % slots + count, slots)
        return int(subframes * starts[-1] + starts[last] - starts[slot % slots])

    @cached_property
    def _slot_starts(self) -> list[int]:
        """Those of a subframe's slots, and its end."""
        return [self._symbol_start(SYMBOLS * slot) for slot in range(round(self.scs_hz / 15e3) + 1)]

    def slot_at(self, sample: int) -> int:
        """The slot that holds a sample. Both count from the start of a radio frame, and may pass its ends."""
        slots = round(self.scs_hz / 15e3)
        subframes, rest = divmod(sample, self.length(0, slots))
        return slots * subframes + sum(self.length(0, n) <= rest for n in range(1, slots))

    def bodies(self, slot: int) -> NDArray[np.int64]:
        """Where each symbol's prefix ends, in samples from the slot's start: (14,)."""
        return self._bodies[slot % len(self._bodies)]

    @cached_property
    def _bodies(self) -> NDArray[np.int64]:
        """Those of each slot of a subframe, read-only."""
        slots = np.arange(round(self.scs_hz / 15e3))[:, None]
        starts = self._symbol_start(SYMBOLS * slots + np.arange(SYMBOLS + 1))
        bodies = starts[:, 1:] - self.fft_size - starts[:, :1]
        bodies.flags.writeable = False
        return bodies

    def compensation(self, slot: int) -> NDArray[np.complex128]:
        """The factor exp(-j 2 pi f0 n_l / fs) that the transmitter gives each symbol: (14,)."""
        in_subframe = (self.length(0, slot) + self.bodies(slot)) % round(self.sample_rate_hz / 1e3)
        return turns(-self.frequency_hz / self.sample_rate_hz * in_subframe)

    def bins(self, pdsch: Pdsch) -> NDArray[np.int64]:
        """The allocation's FFT bins, negative below the carrier's centre: (subcarrier,)."""
        if pdsch.scs_hz != self.scs_hz:
            raise InputError(f"scs_hz changed from {self.scs_hz:g} to {pdsch.scs_hz:g} within a waveform")
        below = pdsch.first_rb - self.first_rb
        if not 0 <= below <= self.n_rb - pdsch.n_rb:
            raise InputError(
                f"the allocation, RB {pdsch.first_rb} to {pdsch.first_rb + pdsch.n_rb - 1}, leaves the "
                f"carrier, RB {self.first_rb} to {self.first_rb + self.n_rb - 1}: "
                "set carrier_rb and carrier_first_rb"
            )
        return np.arange(pdsch.subcarriers) + RB_SUBCARRIERS * below - RB_SUBCARRIERS * self.n_rb // 2


def fft_rate(scs_hz: float, n_rb: int, sample_rate_hz: float) -> float:
    """The rate at which to demodulate: `sample_rate_hz` if an FFT fits it, or else the next one that does."""
    width_hz = RB_SUBCARRIERS * n_rb * scs_hz
    if not sample_rate_hz >= width_hz or sample_rate_hz == math.inf:
        raise InputError(
            f"{n_rb} RB at {scs_hz / 1e3:g} kHz need a sample_rate_hz of at least {width_hz / 1e6:g}e6, "
            f"not {sample_rate_hz!r}"
        )
    return scs_hz * min(MAX_FFT_SIZE, _FFT_STEP * math.ceil((sample_rate_hz / scs_hz - 1e-6) / _FFT_STEP))


def turns(cycles: Any) -> Any:
    """exp(j 2 pi cycles)."""
    return np.exp(2j * np.pi * cycles)


def modulate(grid: NDArray[Any], carrier: Carrier, pdsch: Pdsch) -> NDArray[Any]:
    """One slot's samples (sample, antenna) from its cells (14, subcarrier, antenna), in their precision."""
    size, dtype = carrier.fft_size, np.result_type(grid, np.complex64)
    spectrum = np.zeros((SYMBOLS, size, grid.shape[2]), dtype)
    spectrum[:, carrier.bins(pdsch)] = grid * carrier.compensation(pdsch.slot).astype(dtype)[:, None, None]
    symbols = scipy.fft.ifft(spectrum, axis=1, norm="ortho", overwrite_x=True)
    prefixes = np.diff(carrier.bodies(pdsch.slot), prepend=-size) - size
    return np.concatenate([part for x, n in zip(symbols, prefixes, strict=True) for part in (x[-n:], x)])


@lru_cache(maxsize=32)
def _fft_plan(size: int, first: int, count: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], ...]:
    """The twiddles, radices and places with which the core gives `count` bins from bin `first`."""
    radices, left = [], size
    for radix in (*range(3, _FFT_STEP, 2), 2):
        while left % radix == 0 and (radix > 2 or left.bit_length() % 2 == 0):
            radices.append(radix)
            left //= radix
    radices += [4] * (left.bit_length() // 2)
    places = np.arange(size).reshape(radices).T.ravel().take(first + np.arange(count), mode="wrap")
    return turns(-np.arange(size) / size).astype(dtype), np.array(radices), places


def _transform(
    samples: NDArray[Any],
    starts: NDArray[np.int64],
    carrier: Carrier,
    bins: range,
    cfo_hz: float,
    factors: Any = 1,
    shift: int = 0,
) -> NDArray[Any]:
    """The unitary transform of each window, times its factor, as if it began `shift` samples later."""
    size = carrier.fft_size
    scales = np.full(len(starts), size**-0.5, complex) * factors
    plan = _fft_plan(size, bins.start, len(bins), samples.dtype)
    return kernels.transform_windows(
        samples, starts, scales, -cfo_hz / carrier.sample_rate_hz, shift % size, *plan
    )


@lru_cache(maxsize=256)
def _slot_layout(carrier: Carrier, pdsch: Pdsch) -> tuple[range, NDArray[np.int64], NDArray[np.complex128]]:
    """An allocation's bins, its slot's bodies, and the factors that undo the phase compensation."""
    bins = carrier.bins(pdsch)
    return range(bins[0], bins[-1] + 1), carrier.bodies(pdsch.slot), carrier.compensation(pdsch.slot).conj()


def full_spectra(
    samples: NDArray[Any], starts: NDArray[np.int64], carrier: Carrier, cfo_hz: float = 0.0
) -> NDArray[Any]:
    """All bins (window, bin, antenna) of the FFT windows that begin at `starts`.

    Each window is first shifted down by `cfo_hz`, with phase zero at its own first sample.
    """
    return _transform(samples, starts, carrier, range(carrier.fft_size), cfo_hz)


def spectra(
    samples: NDArray[Any], starts: NDArray[np.int64], carrier: Carrier, pdsch: Pdsch, cfo_hz: float = 0.0
) -> NDArray[Any]:
    """The allocated bins (window, subcarrier, antenna) of `full_spectra`."""
    return _transform(samples, starts, carrier, _slot_layout(carrier, pdsch)[0], cfo_hz)


def demodulate(
    samples: NDArray[Any],
    carrier: Carrier,
    pdsch: Pdsch,
    advance: int = 0,
    cfo_hz: float = 0.0,
    symbols: Sequence[int] = range(SYMBOLS),
    cycles: float = 0.0,
) -> NDArray[Any]:
    """One slot's cells (symbol, subcarrier, antenna) from its complex samples (sample, antenna).

    Args:
        advance: how many samples before the prefix's end each FFT window begins, as far as `samples`
            reach. The phase slope of this shift is undone, so delays still count from the slot's start,
            and those from -advance to prefix - advance samples cause no interference.
        cfo_hz: the carrier offset to remove.
        symbols: the symbols wanted.
        cycles: the offset's phase at the slot's first sample, in turns.
    """
    chosen, (bins, bodies, undone) = list(symbols), _slot_layout(carrier, pdsch)
    wanted = bodies[chosen] - advance
    starts = np.minimum(np.maximum(wanted, 0), len(samples) - carrier.fft_size)
    common = undone[chosen] * turns(-cfo_hz / carrier.sample_rate_hz * starts - cycles)
    samples = samples.astype(np.result_type(samples, np.complex64), copy=False)
    grid = _transform(samples, starts, carrier, bins, cfo_hz, common, advance)
    for n in np.flatnonzero(starts != wanted):
        slope = turns((wanted[n] - starts[n]) / carrier.fft_size * np.arange(bins.start, bins.stop))
        grid[n] *= slope.astype(grid.dtype)[:, None]
    return grid
