"""The blocks between slots and time samples."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.carriers import CarrierSlot
from prgsync.checks import MAX_LAYERS, require_finite
from prgsync.errors import InputError, whole_number
from prgsync.frame import Frame
from prgsync.nr.numerology import MAX_RB, RB_SUBCARRIERS, SUBCARRIER_SPACINGS_HZ
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.waveform import Carrier, fft_rate, modulate
from prgsync.receiver.timing.carrier_offset import Tracker
from prgsync.receiver.timing.pilot_pairs import Target
from prgsync.receiver.timing.sample_buffer import ResamplingBuffer, SampleBuffer
from prgsync.receiver.timing.slot_queue import Slot
from prgsync.receiver.timing.slot_stream import Receiver
from prgsync.runtime.block import Block
from prgsync.runtime.params import param

_MAX_ANTENNAS = 64
_MAX_IDLE_FRAMES = 6000  # A minute.
_SLOT_KEYS = (
    "slot_index",
    "slot_allocations",
    "max_layers",
    "slot",
    "rnti",
)  # They describe no run of samples.
_USER_KEYS = ("modulation",)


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


def _start() -> Any:
    return param(None, "The first slot's first sample; by default found from the DM-RS", low=0)


def _advance() -> Any:
    description = (
        "Share of the prefix by which the FFT window begins early; by default it follows the channel"
    )
    return param(None, description, low=0, high=1)


def _offset() -> Any:
    return param(None, "Carrier offset to remove; by default measured", unit="Hz", low=-1e9, high=1e9)


def _complex_samples(frame: Frame) -> NDArray[Any]:
    samples = frame.samples
    if samples.shape[-1] > _MAX_ANTENNAS:
        raise InputError(
            f"the last axis holds at most {_MAX_ANTENNAS} antennas, but samples has shape {samples.shape}"
        )
    require_finite(f"frame {frame.seq}", samples)
    return samples.astype(np.result_type(samples, np.complex64), copy=False)


def _whole_carrier(frame: Frame) -> Pdsch:
    """An allocation of all RBs of a frame of kind "carrier"."""
    slot, scs_hz, first_rb = CarrierSlot.of(frame)
    return Pdsch(frame.samples.shape[1] // RB_SUBCARRIERS, 1, first_rb=first_rb, scs_hz=scs_hz, slot=slot)


def _widened(samples: NDArray[Any], antennas: int) -> NDArray[Any]:
    return np.pad(samples, ((0, 0), (0, antennas - samples.shape[1])))


def _without(meta: Mapping[Any, Any], keys: Collection[str]) -> dict[Any, Any]:
    return {key: value for key, value in meta.items() if key not in keys}


class OfdmModulator(Block):
    """Turn slots into time samples, with NR's cyclic prefixes and carrier phase compensation.

    Takes frames of kind "layers", "slot" or "carrier", whose last axis becomes the antenna, and gives one
    "waveform" frame for each slot. The frames of one slot are added up; meta["slot_allocations"] says how
    many there are. The transform is unitary. Slots that the input skips are sent as silence, so that time
    stays the sample count.
    """

    sample_rate_hz: float | None = _sample_rate()
    carrier_hz: float = _frequency()
    carrier_rb: int | None = _width()
    carrier_first_rb: int = _first_rb()
    gain_db: float = param(0.0, "Gain", unit="dB", low=-200, high=200, live=True)

    def reset(self) -> None:
        self._carrier: Carrier | None = None
        self._parts: list[tuple[NDArray[Any], Mapping[Any, Any]]] = []
        self._index: int | None = None
        self._slot = self._idle = self._position = self._count = 0

    def work(self, frame: Frame) -> list[Frame]:
        frame.expect("layers", "slot", "carrier")
        pdsch = frame.pdsch or _whole_carrier(frame)
        if self._carrier is None:
            self._carrier = Carrier.around(
                pdsch, self.sample_rate_hz, self.carrier_rb, self.carrier_first_rb, self.carrier_hz
            )
            self._slot = pdsch.slot - 1
        samples = modulate(_complex_samples(frame) * 10 ** (self.gain_db / 20), self._carrier, pdsch)
        # A cell's rank changes, and its antennas do not.
        if frame.kind == "layers" and "max_layers" in frame.meta:
            antennas = whole_number("max_layers", frame.meta["max_layers"], samples.shape[1], MAX_LAYERS)
            samples = _widened(samples, antennas)
        index, count = frame.meta.get("slot_index"), frame.meta.get("slot_allocations", 1)
        index = None if index is None else whole_number("slot_index", index, 0)
        count = 1 if frame.kind == "carrier" else whole_number("slot_allocations", count, 1)
        frames = []
        if not self._parts or index != self._index or pdsch.slot != self._slot:
            frames = self.flush()
            self._turn_to(pdsch, index)
        self._parts.append((samples, frame.meta))
        return frames + self.flush() if len(self._parts) >= count else frames

    def _turn_to(self, pdsch: Pdsch, index: int | None) -> None:
        """Count the idle slots before this one. Its number tells them modulo a radio frame."""
        self._idle = (pdsch.slot - self._slot - 1) % pdsch.slots_per_frame
        if index is not None and self._index is not None:
            frames = max(0, (index - self._index - 1 - self._idle) // pdsch.slots_per_frame)
            if frames > _MAX_IDLE_FRAMES:
                raise InputError(
                    f"slot_index leaps from {self._index} to {index}: too long a silence to send"
                )
            self._idle += frames * pdsch.slots_per_frame
        self._slot, self._index = pdsch.slot, index

    def flush(self) -> list[Frame]:
        if not self._parts:
            return []
        assert self._carrier is not None
        (parts, metas), self._parts = zip(*self._parts, strict=True), []
        antennas = max(part.shape[1] for part in parts)
        samples = np.sum([_widened(part, antennas) for part in parts], axis=0)
        stated = _without(metas[0], (*_SLOT_KEYS, *(_USER_KEYS if len(parts) > 1 else ())))
        stated["sample_rate_hz"] = self._carrier.sample_rate_hz
        if self.carrier_hz:
            stated["carrier_hz"] = self.carrier_hz
        lengths = [self._carrier.length(slot) for slot in range(self._slot - self._idle, self._slot)]
        silence, frames = np.zeros((max(lengths, default=0), antennas), samples.dtype), []
        for chunk in (*(silence[:length] for length in lengths), samples):
            meta = {**stated, "first_sample": self._position}
            frames.append(Frame(chunk, kind="waveform", seq=self._count, meta=meta))
            self._position, self._count = self._position + len(chunk), self._count + 1
        return frames


class _Demodulator(Block):
    """What both demodulators share: checking the waveform, and handing it to a `Receiver`."""

    start_sample: int | None
    sample_rate_hz: float | None
    carrier_hz: float
    carrier_rb: int | None
    carrier_first_rb: int
    advance: float | None
    cfo_hz: float | None

    def _target(self) -> Target:
        raise NotImplementedError

    def _frame(self, slot: Slot, seq: int, meta: dict[Any, Any]) -> Frame:
        raise NotImplementedError

    def reset(self) -> None:
        self._open(self.sample_rate_hz)
        self._latest: Frame | None = None
        self._count = 0

    def _open(self, input_hz: float | None) -> None:
        target, buffer = self._target(), SampleBuffer()
        pdsch, n_rb = target.pdsch, self.carrier_rb or target.pdsch.n_rb
        rate = None if input_hz is None else fft_rate(pdsch.scs_hz, n_rb, input_hz)
        carrier = Carrier.around(pdsch, rate, self.carrier_rb, self.carrier_first_rb, self.carrier_hz)
        self._input_hz = input_hz or carrier.sample_rate_hz
        if not math.isclose(self._input_hz, carrier.sample_rate_hz):
            band_hz = RB_SUBCARRIERS * n_rb * pdsch.scs_hz
            buffer = ResamplingBuffer(self._input_hz, carrier.sample_rate_hz, band_hz, self.start_sample or 0)
        advance = None if self.advance is None else round(self.advance * carrier.prefix)
        tracker, numbered = Tracker(carrier, advance, self.cfo_hz), getattr(self, "slot", 0) is not None
        self._receiver = Receiver(carrier, target, tracker, buffer, self.start_sample, numbered)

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
        if not math.isclose(stated, rate := self._input_hz):
            raise InputError(f"the waveform's sample rate is {stated:g} Hz, but sample_rate_hz is {rate:g}")

    def _frames(self, slots: list[Slot]) -> list[Frame]:
        assert self._latest is not None
        meta = _without(self._latest.meta, ("tags", *_SLOT_KEYS))
        first, self._count = self._count, self._count + len(slots)
        return [
            self._frame(slot, seq, {**meta, "first_sample": slot.start, **slot.report})
            for seq, slot in enumerate(slots, first)
        ]


class OfdmDemodulator(_Demodulator):
    """Turn time samples into received slots.

    Takes "waveform" frames of any length and rate and gives frames of kind "slot"; a partial slot is held.
    With `start_sample`, slot number `pdsch.slot` begins there and every slot is given out. Without it, the
    timing and the slot number are found from the DM-RS, and slots that plainly lack it are left out.
    Each slot's meta holds slot_index, first_sample, dmrs_score, mean_delay_s, cfo_hz and cfo_phase.
    """

    pdsch: Pdsch = param(Pdsch(48, 4), "The allocation to receive")
    start_sample: int | None = _start()
    sample_rate_hz: float | None = _sample_rate()
    carrier_hz: float = _frequency()
    carrier_rb: int | None = _width()
    carrier_first_rb: int = _first_rb()
    advance: float | None = _advance()
    cfo_hz: float | None = _offset()

    def _target(self) -> Target:
        return Target(self.pdsch)

    def _frame(self, slot: Slot, seq: int, meta: dict[Any, Any]) -> Frame:
        return Frame(slot.grid, pdsch=slot.pdsch, seq=seq, meta=meta)


class CarrierDemodulator(_Demodulator):
    """Turn time samples into slots of the whole carrier.

    Takes "waveform" frames of any length and rate. Any PDSCH DM-RS of the cell gives the timing and the slot
    number, and from then on every slot comes out as a frame of kind "carrier", idle and uplink slots too.
    Its meta holds slot, scs_hz, carrier_first_rb and n_id, and the keys that OfdmDemodulator gives.
    """

    n_id: int = param(0, "Scrambling identity of the DM-RS, usually the cell's identity", low=0, high=65535)
    scs_hz: float = param(30e3, "Subcarrier spacing", unit="Hz", choices=SUBCARRIER_SPACINGS_HZ)
    sample_rate_hz: float | None = _sample_rate()
    carrier_hz: float = _frequency()
    carrier_rb: int = param(51, "Carrier width", unit="RB", low=1, high=MAX_RB)
    carrier_first_rb: int = _first_rb()
    start_sample: int | None = _start()
    slot: int | None = param(None, "Number of the slot at start_sample; by default found", low=0, high=79)
    advance: float | None = _advance()
    cfo_hz: float | None = _offset()

    def _target(self) -> Target:
        if self.slot is not None and self.start_sample is None:
            raise InputError("slot is the number of the slot at start_sample: give both, or leave slot out")
        span = Pdsch(self.carrier_rb, 1, first_rb=self.carrier_first_rb, scs_hz=self.scs_hz, n_id=self.n_id)
        return Target(span.replace(slot=self.slot or 0), stated=False)

    def _frame(self, slot: Slot, seq: int, meta: dict[Any, Any]) -> Frame:
        place = CarrierSlot(slot.pdsch.slot, self.scs_hz, self.carrier_first_rb)._asdict()
        meta = {**_without(meta, _USER_KEYS), **place, "n_id": self.n_id}
        return Frame(slot.grid, kind="carrier", seq=seq, meta=meta)
