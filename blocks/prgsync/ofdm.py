"""The blocks between slots and time samples."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.checks import require_finite
from prgsync.errors import InputError, whole_number
from prgsync.frame import Frame
from prgsync.nr.numerology import MAX_RB
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.waveform import Carrier, modulate
from prgsync.receiver.carrier_offset import Tracker
from prgsync.receiver.slot_stream import Receiver, Slot
from prgsync.runtime.block import Block
from prgsync.runtime.params import param

_MAX_ANTENNAS = 64


def _sample_rate() -> Any:
    return param(None, "Sample rate; by default from the carrier's width", unit="Hz", low=1e6, high=1e9)


def _frequency() -> Any:
    return param(0.0, "Carrier frequency for phase compensation; 0 for none", unit="Hz", low=0, high=1e11)


def _width() -> Any:
    return param(
        None, "Carrier width; by default the allocation is the carrier", unit="RB", low=1, high=MAX_RB
    )


def _first_rb() -> Any:
    return param(0, "Common RB at which the carrier begins", unit="RB", low=0, high=2199)


def _complex_samples(frame: Frame) -> NDArray[Any]:
    samples = frame.samples
    if samples.shape[-1] > _MAX_ANTENNAS:
        raise InputError(
            f"the last axis holds at most {_MAX_ANTENNAS} antennas, but samples has shape {samples.shape}"
        )
    require_finite(f"frame {frame.seq}", samples)
    return samples.astype(np.result_type(samples, np.complex64), copy=False)


class OfdmModulator(Block):
    """Turn slots into time samples, with NR's cyclic prefixes and carrier phase compensation.

    Takes frames of kind "layers" or "slot", whose last axis becomes the antenna, and gives one
    "waveform" frame for each. The transform is unitary. Slot numbers that the input skips are sent
    as silence, so that time stays the sample count.
    """

    sample_rate_hz: float | None = _sample_rate()
    carrier_hz: float = _frequency()
    carrier_rb: int | None = _width()
    carrier_first_rb: int = _first_rb()
    gain_db: float = param(0.0, "Gain", unit="dB", low=-200, high=200, live=True)

    def reset(self) -> None:
        self._carrier: Carrier | None = None
        self._slot = self._position = self._count = 0

    def work(self, frame: Frame) -> list[Frame]:
        frame.expect("layers", "slot")
        pdsch = frame.pdsch
        assert pdsch is not None
        if self._carrier is None:
            self._carrier = Carrier.around(
                pdsch, self.sample_rate_hz, self.carrier_rb, self.carrier_first_rb, self.carrier_hz
            )
            self._slot = pdsch.slot
        carrier = self._carrier
        samples = modulate(_complex_samples(frame) * 10 ** (self.gain_db / 20), carrier, pdsch)
        skipped = range(self._slot, self._slot + (pdsch.slot - self._slot) % pdsch.slots_per_frame)
        self._slot = pdsch.slot + 1
        frames, stated = [], {**frame.meta, "sample_rate_hz": carrier.sample_rate_hz}
        if self.carrier_hz:
            stated["carrier_hz"] = self.carrier_hz
        for chunk in (
            *(np.zeros((carrier.length(n), samples.shape[1]), samples.dtype) for n in skipped),
            samples,
        ):
            meta = {**stated, "first_sample": self._position}
            frames.append(Frame(chunk, kind="waveform", seq=self._count, meta=meta))
            self._position, self._count = self._position + len(chunk), self._count + 1
        return frames


class OfdmDemodulator(Block):
    """Turn time samples into received slots.

    Takes "waveform" frames of any length and gives frames of kind "slot"; a partial slot is held. With
    `start_sample`, slot number `pdsch.slot` begins there and every slot is given out. Without it, the
    timing and the slot number are found from the DM-RS, and slots that plainly lack it are left out.
    Each slot's meta holds first_sample, dmrs_score, mean_delay_s, cfo_hz and cfo_phase.
    """

    pdsch: Pdsch = param(Pdsch(48, 4), "The allocation to receive")
    start_sample: int | None = param(
        None, "The first slot's first sample; by default found from the DM-RS", low=0
    )
    sample_rate_hz: float | None = _sample_rate()
    carrier_hz: float = _frequency()
    carrier_rb: int | None = _width()
    carrier_first_rb: int = _first_rb()
    advance: float | None = param(
        None,
        "Share of the prefix by which the FFT window begins early; by default it follows the channel",
        low=0,
        high=1,
    )
    cfo_hz: float | None = param(
        None, "Carrier offset to remove; by default measured", unit="Hz", low=-1e9, high=1e9
    )

    def reset(self) -> None:
        self._open(self.sample_rate_hz)
        self._latest: Frame | None = None
        self._count = 0

    def _open(self, sample_rate_hz: float | None) -> None:
        carrier = Carrier.around(
            self.pdsch, sample_rate_hz, self.carrier_rb, self.carrier_first_rb, self.carrier_hz
        )
        advance = None if self.advance is None else round(self.advance * carrier.prefix)
        self._receiver = Receiver(
            carrier, self.pdsch, self.start_sample, Tracker(carrier, advance, self.cfo_hz)
        )

    def work(self, frame: Frame) -> list[Frame]:
        frame.expect("waveform")
        if frame.samples.dtype.kind != "c":
            raise InputError(f"a waveform must hold complex samples, not {frame.samples.dtype}")
        samples, position = _complex_samples(frame), frame.meta.get("first_sample")
        self._check_rate(frame.meta.get("sample_rate_hz"))
        if position is not None:
            position = whole_number("first_sample", position, 0, 2**64 - 1)
        if self._latest is not None:
            if samples.shape[1] != self._latest.samples.shape[1]:
                raise InputError(
                    f"the waveform went from {self._latest.samples.shape[1]} antennas to {samples.shape[1]}"
                )
            if position is None and frame.seq > self._latest.seq + 1:
                raise InputError(
                    f"the frames between {self._latest.seq} and {frame.seq} are missing, and with them the "
                    "sample count: give each frame meta['first_sample']"
                )
        self._latest = frame
        return self._frames(self._receiver.push(samples, position))

    def flush(self) -> Iterable[Frame]:
        return () if self._latest is None else self._frames(self._receiver.finish())

    def _check_rate(self, stated: Any) -> None:
        if stated is None:
            return
        if not isinstance(stated, int | float):
            raise InputError(f"meta['sample_rate_hz'] must be a number, not {stated!r}")
        if self._latest is None and self.sample_rate_hz is None:
            self._open(stated)
        if not math.isclose(stated, rate := self._receiver.carrier.sample_rate_hz):
            raise InputError(f"the waveform's sample rate is {stated:g} Hz, but sample_rate_hz is {rate:g}")

    def _frames(self, slots: list[Slot]) -> list[Frame]:
        assert self._latest is not None
        meta = {key: value for key, value in self._latest.meta.items() if key != "tags"}
        first, self._count = self._count, self._count + len(slots)
        return [
            Frame(
                slot.grid, pdsch=slot.pdsch, seq=seq, meta={**meta, "first_sample": slot.start, **slot.report}
            )
            for seq, slot in enumerate(slots, first)
        ]
