"""The codec's quick ways against its plain one."""

import struct

import numpy as np
import pytest

from prgsync import Frame, InputError, Pdsch
from prgsync.wire import codec, layout_keys, pmt
from prgsync.wire.bare_frames import pack_bare, unpack_bare
from prgsync.wire.codec import Stamp
from signals import noise

X = noise(np.random.default_rng(0), 14, 96, 2).astype(np.complex64)
FRAMES = [
    Frame(X, pdsch=Pdsch(8, 2, first_rb=1, slot=3), seq=7),
    Frame(X, pdsch=Pdsch(8, 2, skip_rb=[2])),
    Frame(X[::-1, :3, :, None], (2, 2), "estimate", offset=1, stride=(1, 2), seq=2**31 - 1),
    Frame(X[0], kind="waveform"),
    Frame(X, kind="carrier"),
]


@pytest.fixture
def plainly(monkeypatch):
    def call(function, *args):
        with monkeypatch.context() as patch:
            for module, name in (codec, "pack_bare"), (codec, "unpack_bare"), (layout_keys, "known_layout"):
                patch.setattr(module, name, lambda *_: None)
            return function(*args)

    return call


def read(data):
    """All that a message says, as its bytes once more, or None if it is refused."""
    try:
        content, stamp, unchecked = codec.unpack(bytearray(data), 5, consume=True)
        return repr(stamp), unchecked, codec.pack(content)
    except InputError:
        return None


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("relayed", [False, True])
def test_a_bare_frame_has_the_plain_bytes(frame, relayed, plainly):
    stamp = Stamp(2**62, 9, relayed)
    data = pack_bare(frame, stamp, None)
    assert data == plainly(codec.pack, frame, stamp)
    got, *fields = unpack_bare(data, True)
    assert Stamp(*fields) == stamp and codec.encode(got) == codec.encode(frame)
    np.testing.assert_array_equal(got.samples, frame.samples)


@pytest.mark.parametrize(
    ("changes", "stamp"),
    [
        ({"seq": 2**31}, Stamp(2**62, 0)),
        ({}, Stamp(5, 0)),
        ({}, Stamp(2**62, 2**31)),
        ({"noise_var": 0.0}, Stamp(2**62, 0)),
        ({"meta": {"a": 1}}, Stamp(2**62, 0)),
        ({"samples": X.real}, Stamp(2**62, 0)),
    ],
)
def test_other_frames_take_the_plain_way(changes, stamp, plainly):
    frame = FRAMES[0].replace(**changes)
    data = codec.pack(frame, stamp)
    assert data == plainly(codec.pack, frame, stamp) and read(data) == plainly(read, data)
    assert codec.unpack(data).stamp == stamp


@pytest.mark.parametrize("extras", [{}, {"noise_var": 0.5, "meta": {"pdsch?": {"shape": 1, "seq": 2}}}])
def test_a_damaged_header_reads_as_it_does_plainly(extras, plainly):
    frame = Frame(X[:, :12, :1], pdsch=Pdsch(1, 1), **extras)
    data = codec.pack(frame, Stamp(2**62, 9))
    assert read(data) and not read(data + b"\0") and not read(data[:-1])
    for at in range(len(data) - frame.samples.nbytes):
        for flip in 1, 0x80:
            damaged = data.copy()
            damaged[at] ^= flip
            assert read(damaged) == plainly(read, damaged), at


def test_a_key_of_a_known_layout_may_not_come_twice():
    data = codec.encode(FRAMES[0])
    with pytest.raises(InputError, match="same key twice"):
        codec.decode(data[:1] + pmt.Entries({"kind": "slot"}).data + data[1:])


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("key", [None, "iq_check", "time_corr"])
def test_a_vector_of_gnuradio_38_is_refused_by_that_name(dtype, key):
    values = np.array([0.3, -1.7], dtype)
    keys = {"time_corr": np.ones(1), "shape": np.int32([1, 2, 1, 1]), "prg": np.int32([1, 2])}
    data = pmt.dumps(pmt.Pair(keys | {key: values}, np.ones(2)) if key else pmt.Pair(keys, values))
    header = pmt.dumps(values)[:8]
    old = header + b"".join(struct.pack(">d", part) for part in values.view("f4"))
    with pytest.raises(InputError, match=r"GNU Radio 3\.8"):
        codec.decode(data.replace(pmt.dumps(values), old))
    with pytest.raises(InputError, match="1 stray bytes"):
        pmt.loads(data + b"\0")
