import dataclasses
import json
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from linked import frame, pdu
from peers import need
from prgsync import Frame, InputError, Pdsch
from prgsync.wire import limits, pmt
from prgsync.wire.codec import End, Message, Refusal, Stamp, decode, encode, encode_end, pack, unpack

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)
DATA = Path(__file__).parents[1] / "data"
GRID = np.ones((2, 4, 1, 1), np.complex64)


def ramp(shape, dtype):
    values = np.arange(np.prod(shape)).reshape(shape) / 4
    return (values * (1 - 2j) if np.dtype(dtype).kind == "c" else values).astype(dtype)


def samples_of_version_1():
    """What the stored sample holds. Between them, these use every key."""
    pdsch = Pdsch(1, 1, prg_rb="wideband", first_rb=3, scs_hz=15e3, slot=7, dmrs_symbols=(2, 7), n_id=9)
    observed = Frame(
        ramp((2, 4, 1, 2), "f8"),
        (1, 3),
        offset=2,
        pilots=ramp((2, 4), "f8") % 0.5 == 0,
        noise_var=0.25,
        time_corr=ramp((2,), "f4"),
        freq_corr=ramp((4,), "c16"),
        meta={"tag": "é", 7: pmt.UInt64(7), "poses": ramp((1, 2, 2), "c8"), "counts": np.arange(3)},
    )
    estimate = Frame(
        ramp((2, 3, 1, 1), "c8"),
        kind="estimate",
        seq=2**32 + 1,
        pdsch=pdsch,
        stride=(7, 4),
        error_var=0.5,
        truth=ramp((14, 12, 1, 1), "c8"),
        sent=ramp((14, 12, 1), "c8"),
        received=ramp((14, 12, 1), "c8"),
    )
    return [
        Message(observed, Stamp(2**62, 0)),
        Message(estimate, Stamp(2**62, 1, True)),
        Message(Frame(ramp((5, 2), "c16"), kind="waveform", seq=2**64 - 1)),
        Message(Refusal("not finite"), Stamp(2**62, 2, True)),
        Message(End(3), Stamp(2**62, 3)),
    ]


def samples_of_version_2():
    """One frame for each thing that version 1 lacks."""
    news = [
        {"first_symbol": 1},
        {"n_symbols": 12},
        {"skip_rb": [3]},
        {"ports": [2]},
        {"reference_rb": 1},
        {"dmrs_boost_db": 0},
        {"reserved": [{"symbols": [4, 8], "subcarriers": [1]}, {"symbols": [5], "rb": []}]},
        {"scs_hz": 120e3},
    ]
    slots = [
        Frame(
            ramp((1, 1, 1, 1), "c8"), kind="estimate", stride=(14, 24), pdsch=Pdsch(2, 1, first_rb=3, **new)
        )
        for new in news
    ]
    carrier = Frame(ramp((14, 12, 1), "c8"), kind="carrier", meta={"slot": 3, "scs_hz": 15e3})
    return [Message(frame) for frame in (*slots, carrier)]


SAMPLES = {1: samples_of_version_1, 2: samples_of_version_2}


def assert_same(one, other):
    assert isinstance(other, type(one))
    if isinstance(one, Frame):
        for field in dataclasses.fields(Frame):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, np.ndarray):
        np.testing.assert_array_equal(one, other, strict=True)
    elif hasattr(one, "keys"):
        assert list(one) == list(other)
        for key in one:
            assert_same(one[key], other[key])
    else:
        assert one == other


@pytest.mark.parametrize("version", SAMPLES)
def test_the_stored_sample_of_each_version_is_read_and_still_written(version):
    data, start = (DATA / f"wire_v{version}.pmt").read_bytes(), 0
    for expected in SAMPLES[version]():
        assert pmt.read(data, start)[0][0]["prgsync_version"] == version
        end = pmt.read(data, start)[1]
        message = unpack(data[start:end])
        assert_same(expected.content, message.content)
        assert message.stamp == expected.stamp
        assert pack(expected.content, expected.stamp) == data[start:end]
        start = end
    assert start == len(data)


@st.composite
def frames(draw):
    shape = draw(arrays.array_shapes(min_dims=4, max_dims=4, max_side=4))
    values = arrays.arrays(st.sampled_from(["f4", "f8", "c8", "c16"]), shape)
    any_array = arrays.arrays(
        st.sampled_from(["?", "i1", "u2", "i8", "u8", "f2", "c8"]),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
    )
    return Frame(
        draw(values),
        prg=(draw(st.integers(1, 5)), draw(st.integers(2, 5))),
        kind=draw(st.sampled_from(["observed", "estimate", "field"])),
        seq=draw(st.integers(0, 2**64 - 1)),
        offset=draw(st.integers(0, 1)),
        pilots=draw(st.none() | arrays.arrays(bool, shape[:2])),
        noise_var=draw(st.none() | st.floats(0, 1e300)),
        truth=draw(st.none() | values),
        meta=draw(
            st.dictionaries(st.text("XYé", max_size=3), any_array | st.text() | st.booleans(), max_size=3)
        ),
    )


@seeded
@given(frames())
def test_round_trip(original):
    assert_same(original, decode(encode(original)))


@seeded
@given(frames())
def check_to_python(gr_pmt, original):
    keys, vector = gr_pmt.to_python(gr_pmt.deserialize_str(encode(original)))
    assert_same(original.samples, vector.reshape(keys["shape"]))
    assert keys["seq"] == original.seq and keys.keys() >= original.meta.keys()


def test_gnuradio_converts_all_that_we_write():
    gr_pmt = need("pmt")
    check_to_python(gr_pmt)
    for version, messages in SAMPLES.items():
        for content, stamp, _ in messages():
            data = gr_pmt.deserialize_str(pack(content, stamp))
            assert gr_pmt.to_python(data)[0]["prgsync_version"] == version
            assert_same(content, unpack(gr_pmt.serialize_str(data)).content)


def test_the_longest_lists_of_an_allocation():
    pdsch = Pdsch(275, 1, skip_rb=range(1, 274), reserved=[{"symbols": [4], "rb": range(2748)}] * 64)
    assert decode(encode(Frame(np.ones((14, 3300, 1)), pdsch=pdsch))).pdsch == pdsch


def test_a_two_key_pdu_from_gnuradio():
    gr_pmt = need("pmt")
    samples = ramp((2, 4, 1, 2), "c8")
    keys = {"shape": np.array(samples.shape, np.int32), "prg": np.array([2, 4], np.int32)}
    data = gr_pmt.serialize_str(gr_pmt.cons(gr_pmt.to_pmt(keys), gr_pmt.to_pmt(samples)))
    assert_same(Frame(samples, (2, 4)), decode(data))


def test_unknown_keys_keep_their_pmt_types():
    extra = {
        "rx_time": (pmt.UInt64(5), 0.25),
        "pair": pmt.Pair("a", [1, None]),
        "s64": pmt.loads(pmt.dumps(np.arange(3))),
        "u8": np.arange(3, dtype=np.uint8),
        "inner": {1: 2j},
        "end": True,
        "count": 4,
    }
    keys = pmt.loads(encode(decode(pdu(GRID, **extra)))).car
    assert {key: pmt.dumps(keys[key]) for key in extra} == {key: pmt.dumps(extra[key]) for key in extra}


def test_values_that_pmt_lacks_are_converted():
    meta = {"scalar": np.float32(0.5), "flag": np.True_, "empty": (), "bytes": b"\x01", "nothing": {}}
    expected = {"scalar": 0.5, "flag": True, "empty": [], "bytes": np.ones(1, np.uint8), "nothing": None}
    assert_same(expected, dict(decode(encode(frame(meta=meta))).meta))


@pytest.mark.parametrize(
    "meta", [{"shape": 1}, {"x": object()}, {"x": np.array(["a"])}, {"x": "a" * 1025}, {"x": {(): 1}}]
)
def test_meta_that_cannot_be_sent_is_named(meta):
    with pytest.raises(InputError, match=r"'shape'|meta\['x'\]|'aaaa"):
        encode(frame(meta=meta))


def test_end_frames():
    assert decode(encode_end(2**33)) == End(2**33)
    with pytest.raises(InputError, match="count"):
        encode_end(-1)


def test_the_complex_order_is_checked_where_the_wire_allows():
    assert unpack(pdu(GRID)).unchecked
    assert not unpack(pdu(GRID.astype(np.complex128))).unchecked
    assert not unpack(encode(frame())).unchecked
    with pytest.raises(InputError, match="swaps real and imaginary"):
        decode(pdu(GRID, iq_check=np.array([2 + 1j], np.complex64)))


def s32(*numbers):
    return np.array(numbers, np.int32)


def packed(values, shape, dtype):
    return pdu(GRID, x={"prgsync_array": values, "shape": shape, "dtype": dtype})


BAD = {
    "empty": b"",
    "is text": b"hello\n",
    "is JSON": json.dumps({"shape": [1]}).encode(),
    "stream block with tags": b"\xf0\x5f\x01" + bytes(40),
    "raw samples": GRID.tobytes(),
    "no PDU: 'hi'": pmt.dumps("hi"),
    "cut short": pdu(GRID)[:-1],
    "stray": pdu(GRID) + b"\x00",
    "pairs a dict": pmt.dumps(pmt.Pair(1, GRID)),
    "before 3.8.3": pmt.dumps(pmt.Pair(pmt.Pair(pmt.Pair("a", 1), None), GRID)),
    "no key 'shape'": pmt.dumps(pmt.Pair(None, GRID)),
    "needs prg": pmt.dumps(pmt.Pair({"shape": s32(2, 4, 1, 1)}, GRID)),
    "version 3": pdu(GRID, prgsync_version=3),
    "does not fit the shape": pdu(GRID, shape=s32(2**31 - 1, 2**31 - 1, 1, 1)),
    r"shape \(-2, -4": pdu(GRID, shape=s32(-2, -4, 1, 1)),
    "must have the axes": pdu(GRID, shape=s32(2, 4)),
    "shape must be": pdu(GRID, shape=np.array([2.0, 4, 1, 1])),
    "c32, c64, f32 or f64": pdu(GRID.real.astype(np.int16)),
    r"prg\[0\]": pdu(GRID, (0, 4)),
    "prg has 2000000000": pdu(GRID, (2, 2_000_000_000)),
    "layer axis": pdu(np.ones((1, 1, 1, 9), np.float32)),
    "symbol axis": pdu(np.ones((2000, 1, 1, 1), np.float32)),
    "PRGs, over the limit": pdu(np.ones((200, 200, 1, 1), np.float32), (1, 1)),
    "seq must be": pdu(GRID, seq=-1),
    "noise_var must be": pdu(GRID, noise_var=float("nan")),
    "noise_var cannot be": pdu(GRID, noise_var=s32(1, 2)),
    "kind must be": pdu(GRID, kind="other"),
    "pilots has 3": pdu(GRID, pilots=np.ones(3, np.uint8)),
    "iq_check must be": pdu(GRID, iq_check=np.array([1 + 2j])),
    "unknown key 'rb'": pdu(GRID, pdsch={"n_rb": 1, "layers": 1, "rb": 1}),
    "scs_hz cannot be": pdu(GRID, pdsch={"n_rb": 1, "layers": 1, "scs_hz": s32(1, 2)}),
    "prgsync_link must be": pdu(GRID, prgsync_link=(1, 2)),
    "cannot hold a list": packed([2**63], s32(1), "int64"),
    "cannot hold a vector of 0": packed(s32(), s32(0, 2**30, 2**30, 2**30), "int32"),
    "unknown dtype": packed(s32(1), s32(1), "object"),
}


@pytest.mark.parametrize("cause", BAD)
def test_what_is_no_frame_is_explained(cause):
    with pytest.raises(InputError, match=cause):
        decode(BAD[cause])


def test_the_largest_real_slot_is_within_the_limits():
    channel = np.broadcast_to(np.complex128(1), (14, 3300, 8, 8))
    pdsch = Pdsch(275, 8, dmrs_symbols=(2, 3, 10, 11))
    slot = channel[..., 0]
    data = encode(Frame(channel, kind="estimate", pdsch=pdsch, truth=channel, sent=slot, received=slot))
    assert 106e6 < len(data) < limits.MAX_MESSAGE_BYTES
    assert unpack(data, consume=True).content.truth.shape == channel.shape


def test_a_slot_may_not_demand_an_estimate_over_the_limit():
    pdsch = Pdsch(275, 8, dmrs_symbols=(2, 3, 10, 11))
    with pytest.raises(InputError, match="the estimate has 23654400 entries"):
        encode(Frame(np.broadcast_to(np.complex64(1), (14, 3300, 64)), pdsch=pdsch))


def test_damaged_messages_are_refused_or_can_be_sent_on():
    rng = random.Random(1)
    seeds = [pack(content, stamp) for content, stamp, _ in samples_of_version_1() + samples_of_version_2()]
    accepted = 0
    for _ in range(4000):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice([0, 1, 1, 1, 4])] = [
                rng.choice([rng.randrange(14), rng.randrange(256)])
            ]
        try:
            content, stamp, _ = unpack(data)
        except InputError:
            continue
        accepted += 1
        assert unpack(pack(content, stamp)).stamp == stamp
    assert 100 < accepted < 3900


def test_the_manuals_example_is_a_frame():
    listing = (Path(__file__).parents[2] / "docs" / "wire-format.md").read_text().split("```hex\n")[1]
    data = bytes.fromhex("".join(line[:48] for line in listing.split("```")[0].splitlines()))
    assert_same(Frame(np.array([1 + 2j, 3 - 4j], np.complex64).reshape(1, 2, 1, 1), (1, 2)), decode(data))
