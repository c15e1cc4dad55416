"""The samples that a receiver still holds, read at the input's rate or at another one."""

import math
from collections import deque
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_STOP_DB = 75.0  # The interpolator's ripple and images, well below the -55 dB that 256QAM links reach.
_WIDEST_TRANSITION = 0.2  # Of the rate. The rest stays flat, for carriers that lie off centre.
_NARROWEST_TRANSITION = 0.02  # A sharper filter would outlast the cyclic prefix many times.
_PHASES = 8192  # Rounding a time to this share of a sample leaves an error below -80 dB.
_BATCH = 2048


class SampleBuffer:
    """The samples from position `first` up to `end`.

    Attributes:
        received: the position that the next input sample has.
        lag: how many samples before `end` may still change when more arrive.
    """

    lag = 0

    def __init__(self) -> None:
        self.restart(0)

    def restart(self, position: int) -> None:
        """Forget everything, and go on at the input's `position`."""
        self._oldest = self.received = position
        self._chunks: deque[NDArray[Any]] = deque()

    def from_input(self, position: int) -> int:
        """The position of an input sample."""
        return position

    def to_input(self, position: int) -> int:
        """The input sample at a position."""
        return position

    @property
    def first(self) -> int:
        """The oldest position held."""
        return self.from_input(self._oldest)

    @property
    def end(self) -> int:
        """The position after the newest sample."""
        return self.from_input(self.received)

    def append(self, samples: NDArray[Any]) -> None:
        """Take the input's next samples (sample, antenna)."""
        self._chunks.append(samples)
        self.received += len(samples)

    def read(self, start: int, length: int) -> NDArray[Any]:
        """`length` samples (sample, antenna), with zeros for any that are not held."""
        parts, stop = [self._chunks[-1][:0]], self.received
        for chunk in reversed(self._chunks):
            if stop <= start:
                break
            stop -= len(chunk)
            if stop < start + length:
                parts.append(chunk[max(0, start - stop) : start + length - stop])
        held = parts[1] if len(parts) == 2 else np.concatenate(parts[::-1])
        before = min(length, max(0, self._oldest - start))
        return held if len(held) == length else np.pad(held, ((before, length - before - len(held)), (0, 0)))

    def drop(self, position: int) -> None:
        """Forget the samples before `position`."""
        position = min(self.to_input(position - self.lag), self.received)
        while position > self._oldest:
            oldest = self._chunks.popleft()
            count = min(len(oldest), position - self._oldest)
            if count < len(oldest) or not self._chunks:
                self._chunks.appendleft(oldest[count:])
            self._oldest += count


class ResamplingBuffer(SampleBuffer):
    """A buffer whose positions and samples are at `rate_hz`, though its input is at `input_hz`.

    Position n lies at the input's sample origin + n input_hz / rate_hz, where a windowed sinc interpolates.
    The middle `band_hz` pass unchanged, but for a gain that keeps white noise's variance per OFDM cell
    equal to that per input sample.
    """

    def __init__(self, input_hz: float, rate_hz: float, band_hz: float, origin: int = 0) -> None:
        super().__init__()
        self._step, self._origin = Fraction(input_hz) / Fraction(rate_hz), origin
        slower = min(input_hz, rate_hz)
        transition = min(_WIDEST_TRANSITION, max(_NARROWEST_TRANSITION, 1 - band_hz / slower))
        self._taps = _interpolator(slower / input_hz, transition) * np.float32(math.sqrt(self._step))
        self.lag = math.ceil((self._taps.shape[1] // 2 + 2) / self._step)

    def from_input(self, position: int) -> int:
        return round((position - self._origin) / self._step)

    def to_input(self, position: int) -> int:
        return self._origin + round(position * self._step)

    def read(self, start: int, length: int) -> NDArray[Any]:
        whole, part = divmod(start * self._step, 1)
        times = np.rint((float(part) + float(self._step) * np.arange(length)) * (len(self._taps) - 1))
        places, phases = np.divmod(times.astype(np.int64), len(self._taps) - 1)
        count = self._taps.shape[1]
        held = super().read(self._origin + whole - count // 2 + 1, int(places[-1]) + count)
        parts = np.ascontiguousarray(held).view(held.real.dtype)
        windows = sliding_window_view(parts, count, axis=0).transpose(0, 2, 1)
        batches = (np.s_[n : n + _BATCH] for n in range(0, length, _BATCH))
        sums = np.concatenate([self._taps[phases[some], None] @ windows[places[some]] for some in batches])
        return sums[:, 0].view(held.dtype)


@lru_cache(maxsize=4)
def _interpolator(band: float, transition: float) -> NDArray[np.float32]:
    """Taps (phase, tap) for times from 0 to 1 sample, by Kaiser's formulas.

    `band` is the share of the input's rate that is kept, and `transition` the share of that which rolls off.
    """
    half = math.ceil((_STOP_DB - 7.95) / (14.36 * transition * band) / 2)
    times = np.arange(1 - half, half + 1) - np.linspace(0, 1, math.ceil(_PHASES * band) + 1)[:, None]
    shape = 0.1102 * (_STOP_DB - 8.7)
    window = np.i0(shape * np.sqrt(1 - (times / half) ** 2)) / np.i0(shape)
    return (band * np.sinc(band * times) * window).astype(np.float32)
