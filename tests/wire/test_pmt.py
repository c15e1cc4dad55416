import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from peers import need
from prgsync import InputError
from prgsync.wire import limits
from prgsync.wire.pmt import Pair, UInt64, dumps, loads, read

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
ELEMENTS = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16"]


def values(leaves):
    return st.recursive(
        leaves,
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.lists(inner, min_size=1, max_size=3).map(tuple)
            | st.dictionaries(st.text(max_size=4), inner, min_size=1, max_size=3)
        ),
        max_leaves=8,
    )


PLAIN = st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.text(max_size=9)
PLAIN |= st.floats(allow_nan=False) | st.complex_numbers(allow_nan=False)
ANY = values(
    PLAIN
    | st.integers(0, 2**64 - 1).map(UInt64)
    | st.builds(Pair, PLAIN, PLAIN)
    | arrays.arrays(st.sampled_from(ELEMENTS), st.integers(0, 80))
)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (True, "00"),
        (False, "01"),
        (None, "06"),
        ("é", "02 0002 c3a9"),
        (-2, "03 fffffffe"),
        (2**40, "0d 0000010000000000"),
        (UInt64(3), "0b 0000000000000003"),
        (1.5, "04 3ff8000000000000"),
        (1 - 2j, "05 3ff0000000000000 c000000000000000"),
        (Pair(None, True), "07 06 00"),
        ([], "08 00000000"),
        ((False,), "0c 00000001 01"),
        ({"a": True, "b": False}, "0907 020001 62 01 0907 020001 61 00 06"),
    ],
)
def test_known_bytes(value, text):
    assert dumps(value) == bytes.fromhex(text)
    back = loads(bytes.fromhex(text))
    assert back == value and type(back) is type(value)


@pytest.mark.parametrize("code", range(12))
@pytest.mark.parametrize("size", [0, 3, 300, 20_000])
def test_vectors_are_big_endian_numpy_bytes(code, size):
    array = np.random.default_rng(0).integers(0, 100, 16 * size, np.uint8).view(ELEMENTS[code])[:size]
    expected = (
        bytes([10, code]) + size.to_bytes(4) + b"\x01\x00" + array.astype(">" + ELEMENTS[code]).tobytes()
    )
    assert (
        dumps(array) == dumps(array.astype(">" + ELEMENTS[code])) == dumps(array.repeat(2)[::2]) == expected
    )
    assert loads(expected).dtype == array.dtype and np.array_equal(loads(expected), array)


@pytest.mark.parametrize("element", ["u1", "i2", "f4", "c8", "c16"])
@pytest.mark.parametrize("shift", range(8))
def test_consuming_converts_in_place_at_any_alignment(element, shift):
    first, second = np.random.default_rng(1).integers(0, 100, (2, 160_000), np.uint8).view(element)
    data = dumps(["x" * shift, first, second, "after"])
    _, one, two, text = loads(data, consume=True)
    assert np.array_equal(one, first) and np.array_equal(two, second) and text == "after"
    assert one.flags.aligned and np.shares_memory(one, np.frombuffer(data, np.uint8))


def test_a_spare_is_reused_only_at_the_right_size():
    array = np.arange(10_000.0)
    spare = dumps(("old", -array))
    assert dumps(("new", array), spare) is spare and spare == dumps(("new", array))
    assert dumps(array, spare) == dumps(array)


def test_any_padding_is_read_and_read_returns_the_end():
    data = b"junk" + bytes.fromhex("0a 02 00000001 03 000000 0102") + b"more"
    value, end = read(data, 4)
    assert value.tolist() == [258] and data[end:] == b"more"


@seeded
@given(ANY)
def test_round_trip_and_every_truncation(value):
    data = dumps(value)
    assert dumps(loads(data)) == data
    for cut in range(0, len(data), 1 + len(data) // 40):
        with pytest.raises(InputError, match="cut short"):
            loads(data[:cut])
    with pytest.raises(InputError, match="stray"):
        loads(data + b"\x06")


@seeded
@given(values(PLAIN))
def test_plain_values_come_back_equal(value):
    assert loads(dumps(value)) == value


def nested(depth):
    return [nested(depth - 1)] if depth else None


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"k": [()]}, "empty tuple"),
        ("é" * 513, "1024 bytes"),
        ("\ud800", "Unicode"),
        (2**64, "64 bits"),
        (-(2**63) - 1, "64 bits"),
        (np.zeros(2, bool), "no vector of bool"),
        (object(), "no type"),
        (nested(limits.MAX_DEPTH + 1), "nested"),
        (dict.fromkeys(range(limits.MAX_KEYS + 1)), "keys"),
        ([0] * limits.MAX_VALUES, "values"),
        (np.broadcast_to(0.0, 2**25 + 1), "over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isascii() else "",
)
def test_the_writer_refuses(value, cause):
    with pytest.raises(InputError, match=cause):
        dumps(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0e", "no PMT tag"),
        ("0a 8a 00000000 0100", "element type"),
        ("0a 0b ffffffff 0100", "cut short"),
        ("08 ffffffff", "values"),
        ("07" * 100_000, "nested"),
        ("02 0401" + "61" * 1025, "limit"),
        ("02 0001 ff", "UTF-8"),
        ("09 0300000001 06", "key and a value"),
        ("0907 06 06 00", "key and a value"),
        ("0907 0800000000 06 06", "as a key"),
        ("0907 06 00 0907 06 01 06", "twice"),
        ("0907 06 06" * 2000 + "06", "keys"),
    ],
    ids=lambda text: text[:16],
)
def test_the_reader_refuses_before_taking_memory(text, cause):
    data = bytes.fromhex(text)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            loads(data)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@seeded
@given(
    values(PLAIN | arrays.arrays(st.sampled_from(["u1", "i4", "f8", "c8"]), 3, elements=st.integers(0, 99)))
)
def check_against_to_pmt(pmt, value):
    assert dumps(value) == pmt.serialize_str(pmt.to_pmt(value))


@seeded
@given(ANY)
def check_gnuradio_reads(pmt, value):
    data = dumps(value)
    assert len(pmt.serialize_str(pmt.deserialize_str(data))) == len(data)


def test_gnuradio_writes_the_same_bytes():
    check_against_to_pmt(need("pmt"))


def test_gnuradio_reads_whatever_we_write():
    pmt = need("pmt")
    check_gnuradio_reads(pmt)
    for extreme in nested(limits.MAX_DEPTH), dict.fromkeys(range(limits.MAX_KEYS), 1), "é" * 512:
        assert pmt.to_python(pmt.deserialize_str(dumps(extreme))) == extreme


def test_dicts_that_gnuradio_has_edited_are_read():
    pmt = need("pmt")
    edited = pmt.dict_add(pmt.to_pmt({"a": 1, "b": 2, "c": 3, "d": 4}), pmt.intern("b"), pmt.from_uint64(9))
    edited = pmt.dict_update(pmt.dict_delete(edited, pmt.intern("a")), pmt.to_pmt({"c": 0}))
    assert loads(pmt.serialize_str(edited)) == {"b": 9, "c": 0, "d": 4}
