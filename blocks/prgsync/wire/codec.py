"""Frames as PMT PDUs: a metadata dict and the samples as a flat vector. See docs/wire-format.md."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError, whole_number
from prgsync.frame import AXES, Frame
from prgsync.wire import layout_keys, limits, pmt
from prgsync.wire.allocations import VERSIONS, format_version
from prgsync.wire.bare_frames import pack_bare, unpack_bare
from prgsync.wire.meta import describe, from_wire, plain, to_wire, whole_number_key, whole_numbers, wire_key

_VERSION, _STAMP, _IQ_CHECK = "prgsync_version", "prgsync_link", "iq_check"
_IQ = np.array([1 + 2j], np.complex64)
_IQ_WRITTEN = pmt.Serialized(_IQ)
_REASON_BYTES = 1000  # fits a PMT symbol
_NO_SAMPLES = np.empty(0, np.float32)
_GRIDS = {"truth": AXES["estimate"], "sent": AXES["layers"], "received": AXES["slot"]}
_LAGS = ("time_corr", "freq_corr")
_ARRAYS = _GRIDS | dict.fromkeys(_LAGS, ("lag",))
_VARIANCES = ("noise_var", "error_var")
_RESERVED = frozenset(
    [_VERSION, _STAMP, _IQ_CHECK, "seq", *layout_keys.KEYS]
    + [*_VARIANCES, *_LAGS]
    + [name + tail for name in ("pilots", *_GRIDS) for tail in ("", "_shape")]
)


class End(NamedTuple):
    """The end of a stream that had `count` frames."""

    count: int  # type: ignore[assignment]


class Abort(NamedTuple):
    """The end of a stream that was cut short after `count` frames, with `unsent` more left waiting."""

    count: int  # type: ignore[assignment]
    reason: str
    unsent: int = 0

    def __str__(self) -> str:
        unsent = f", with {self.unsent} more unsent" if self.unsent else ""
        return f"the sender ended early after {self.count} frames{unsent}: {self.reason}"


class Refusal(NamedTuple):
    """Stands in for a frame that a server would not answer, so that nobody waits for it."""

    reason: str


class Stamp(NamedTuple):
    """A sender's own numbering, which holds whatever blocks do to `seq`.

    Attributes:
        stream: a random number that tells one run of a sender from the next.
        position: frames sent before this message.
        relayed: whether it came through a server, and so may have overtaken others.
    """

    stream: int
    position: int
    relayed: bool = False


class Message(NamedTuple):
    """A decoded message. `unchecked` marks complex64 samples that came without `iq_check`."""

    content: Frame | End | Abort | Refusal
    stamp: Stamp | None = None
    unchecked: bool = False


def encode(frame: Frame) -> bytearray:
    """One frame as a message."""
    return pack(frame)


def encode_end(count: int) -> bytearray:
    """The message that ends a stream of `count` frames."""
    return pack(End(count))


def decode(data: pmt.Buffer) -> Frame | End:
    """The frame or end of stream in a message. Anything else raises an `InputError` that says what it is."""
    content = unpack(data).content
    if isinstance(content, Refusal):
        raise InputError(f"a server refused this frame: {content.reason!r}")
    if isinstance(content, Abort):
        raise InputError(str(content))
    return content


def pack(
    content: Frame | End | Abort | Refusal, stamp: Stamp | None = None, spare: bytearray | None = None
) -> bytearray:
    """Encode any message of a link. `spare` is as for `pmt.dumps`."""
    if stamp and isinstance(content, Frame) and (data := pack_bare(content, stamp, spare)):
        return data
    keys: dict[Any, Any] = {
        _VERSION: format_version(content.kind, content.pdsch) if isinstance(content, Frame) else 1
    }
    if stamp:
        keys[_STAMP] = tuple(stamp)
    if isinstance(content, Frame):
        _write_frame(content, keys)
        return pmt.dumps(pmt.Pair(keys, content.samples), spare)
    if isinstance(content, End):
        keys |= {"end": True, "count": whole_number("count", content.count, 0, 2**64 - 1)}
    elif isinstance(content, Abort):  # in version 2, so that no older receiver takes it for a whole stream
        reason = content.reason.encode(errors="replace")[-_REASON_BYTES:].decode(errors="ignore")
        keys |= {_VERSION: 2, "aborted": reason, "count": content.count, "unsent": content.unsent}
    else:
        keys["refused"] = content.reason.encode(errors="replace")[:500].decode(errors="ignore")
    return pmt.dumps(pmt.Pair(keys, _NO_SAMPLES))


def unpack(data: pmt.Buffer, seq: int = 0, consume: bool = False) -> Message:
    """Decode any message of a link. An unnumbered frame gets `seq`; `consume` is as for `pmt.loads`."""
    if bare := unpack_bare(data, consume):
        return Message(bare[0], Stamp(*bare[1:]))
    keys, vector = _read_pdu(data, consume)
    version = keys.pop(_VERSION, 1)
    if not isinstance(version, int) or version not in VERSIONS:
        raise InputError(f"the frame has format version {describe(version)}; this prgsync reads 1 and 2")
    stamp = _read_stamp(keys.pop(_STAMP)) if _STAMP in keys else None
    if "shape" not in keys:
        if keys.get("end") is True:
            return Message(End(whole_number_key("count", keys.get("count"))), stamp)
        if isinstance(keys.get("aborted"), str):
            return Message(_read_abort(keys), stamp)
        if stamp and isinstance(keys.get("refused"), str):
            return Message(Refusal(keys["refused"]), stamp)
        raise InputError("the PDU has no key 'shape'; a frame needs 'shape' and 'prg', both s32 vectors")
    checked = _IQ_CHECK in keys
    if checked:
        _check_iq(keys.pop(_IQ_CHECK))
    return Message(_read_frame(keys, vector, seq), stamp, not checked and vector.dtype == _IQ.dtype)


def check_frame(frame: Frame) -> None:
    """Refuse a frame whose arrays, or the work of estimating from it, are over the limits."""
    layers = frame.pdsch and frame.pdsch.layers
    layout_keys.check_layout(frame.kind, frame.samples.shape, frame.prg, frame.offset, layers)
    _check_arrays(frame)


def _check_arrays(frame: Frame) -> None:
    for name, axes in _ARRAYS.items():
        if (array := getattr(frame, name)) is not None:
            limits.check_shape(name, array.shape, axes)


def _write_frame(frame: Frame, keys: dict[Any, Any]) -> None:
    layout = frame.kind, frame.samples.shape, frame.prg, frame.offset, frame.stride, frame.pdsch
    keys["seq"], keys[layout_keys.layout_to_wire(*layout)] = frame.seq, None
    _check_arrays(frame)
    if frame.pilots is not None:
        keys["pilots"], keys["pilots_shape"] = (
            frame.pilots.astype(np.uint8),
            layout_keys.s32(frame.pilots.shape),
        )
    for name in (*_VARIANCES, *_ARRAYS):
        value = getattr(frame, name)
        if value is not None:
            keys[name] = value
            if name in _GRIDS:
                keys[f"{name}_shape"] = layout_keys.s32(value.shape)
    keys[_IQ_CHECK] = _IQ_WRITTEN
    for key, value in frame.meta.items():
        if key in _RESERVED:
            raise InputError(f"meta cannot hold the key {key!r}: the wire format uses it")
        try:
            keys[wire_key(key)] = to_wire(value)
        except InputError as error:
            raise InputError(f"meta[{key!r}] cannot be sent: {error}") from None


def _read_pdu(data: pmt.Buffer, consume: bool) -> tuple[dict[Any, Any], NDArray[Any]]:
    limits.check_bytes(len(data))
    if not len(data) or data[0] != pmt.PAIR:
        raise InputError(_identify(data))
    keys, vector = pmt.loads(data, consume, layout_keys.known_layout)
    if isinstance(keys, pmt.Pair):
        raise InputError("the metadata is a list of pairs, as GNU Radio wrote before 3.8.3, not a dict")
    if not (keys is None or isinstance(keys, dict)) or not isinstance(vector, np.ndarray):
        raise InputError(
            f"a PDU pairs a dict with a uniform vector, not {describe(keys)} with {describe(vector)}"
        )
    return keys or {}, vector


def _identify(data: pmt.Buffer) -> str:
    """Say what a message is that does not begin as a PDU."""
    head = bytes(data[:40])
    if not head:
        return "the message is empty"
    if head.startswith(b"\xf0\x5f"):
        return "the message comes from a GNU Radio stream block with tags; frames need its message blocks"
    text = head.decode(errors="ignore")
    if len(text.encode()) >= len(head) - 3 and "".join(text.split()).isprintable() and text.strip():
        return f"the message is {'JSON' if text.lstrip()[0] in '{[' else 'text'}, not a PMT: {text!r}"
    try:
        return f"the message is a PMT but no PDU: {describe(pmt.loads(data))}"
    except InputError:
        return f"the message's {len(data)} bytes are no PMT; raw samples of a stream block look like this"


def _read_stamp(value: Any) -> Stamp:
    if not isinstance(value, tuple) or len(value) != 3 or not isinstance(value[2], bool):
        raise InputError(f"{_STAMP} must be a tuple (stream, position, relayed), not {describe(value)}")
    return Stamp(whole_number_key("stream", value[0]), whole_number_key("position", value[1]), value[2])


def _read_abort(keys: dict[Any, Any]) -> Abort:
    """The reason goes into logs, so it is kept to one line of plain text."""
    reason = "".join(letter if letter.isprintable() else " " for letter in keys["aborted"])
    return Abort(
        whole_number_key("count", keys.get("count")),
        reason,
        whole_number_key("unsent", keys.get("unsent") or 0),
    )


def _check_iq(value: Any) -> None:
    found = value.tolist() if isinstance(value, np.ndarray) and value.size == 1 else None
    if found == [2 + 1j]:
        raise InputError(
            "iq_check arrived as 2+1j: the sender swaps real and imaginary parts, as GNU Radio 3.9 to "
            "3.10.4 does. Use 3.10.5 or later, or send c64 vectors and no iq_check"
        )
    if found != [1 + 2j] or value.dtype != _IQ.dtype:
        raise InputError(f"iq_check must be the c32 vector [1+2j], not {describe(value)}")


def _read_frame(keys: dict[Any, Any], vector: NDArray[Any], seq: int) -> Frame:
    """Build the frame, taking the known keys out of `keys`. A key that holds nil counts as absent."""
    known = {key: value for key in _RESERVED.intersection(keys) if (value := keys.pop(key)) is not None}
    blank = known["shape"] if isinstance(known.get("shape"), Frame) else None
    shape = blank.samples.shape if blank else whole_numbers("shape", known.get("shape"))
    fields: dict[str, Any] = {"samples": _shaped("the PDU's vector", vector, shape), "seq": seq}
    if len(layout_keys.KEYS.intersection(known)) > 1:
        fields |= layout_keys.layout_from_wire(known)
    for name, value in known.items():
        if name == "seq":
            fields[name] = whole_number_key(name, value)
        elif name in _VARIANCES:
            fields[name] = plain(name, value)
        elif name in _LAGS:
            fields[name] = _shaped(name, value, (-1,))
        elif name in _GRIDS:
            fields[name] = _shaped(
                name, value, whole_numbers(f"{name}_shape", known.get(f"{name}_shape", shape))
            )
        elif name == "pilots":
            cells = whole_numbers("pilots_shape", known.get("pilots_shape", shape[:2]))
            fields[name] = _shaped(name, value, cells, "u") != 0
    if keys:
        fields["meta"] = {key: from_wire(value) for key, value in keys.items()}
    frame = blank.replace(**fields) if blank else Frame(**fields)
    check_frame(frame)
    return frame


def _shaped(name: str, value: Any, shape: tuple[int, ...], kinds: str = "fc") -> NDArray[Any]:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in kinds:
        wanted = "a u8" if kinds == "u" else "a c32, c64, f32 or f64"
        raise InputError(f"{name} must be {wanted} vector, not {describe(value)}")
    if shape != (-1,) and (min(shape, default=0) < 1 or math.prod(shape) != value.size):
        raise InputError(f"{name} has {value.size} values, which does not fit the shape {shape}")
    return value.reshape(shape)
