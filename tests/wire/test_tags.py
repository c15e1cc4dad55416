import random
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prgsync import InputError
from prgsync.wire.tags import MAX_HEADER_BYTES, Tag, has_header, read_header, write_header


def head(count, position=0, version=1):
    return struct.pack("=HBQQ", 0x5FF0, version, position, count)


def test_the_layout():
    expected = head(1, 2**40) + struct.pack("=Q", 2**40 + 5) + b"\x02\x00\x02rx" + b"\x03\x00\x00\x00\x07\x01"
    tags = [Tag(2**40 + 5, "rx", 7)]
    assert write_header(2**40, tags) == expected
    assert read_header(expected + b"items") == (2**40, tags, len(expected))


POSITIONS = st.integers(0, 2**64 - 1)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False)
    | st.text(max_size=9),
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner),
    max_leaves=5,
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(POSITIONS, st.lists(st.builds(Tag, POSITIONS, st.text(max_size=9), VALUES), max_size=4), st.binary())
def test_round_trip(position, tags, items):
    header = write_header(position, tags)
    assert has_header(header + items)
    assert read_header(header + items) == (position, tags, len(header))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no tag header"),
        (head(0)[:-1], "no tag header"),
        (np.ones(9, np.complex64).tobytes(), "no tag header"),
        (head(0, version=2), "version 2"),
        (head(2**64 - 1) + bytes(99), "tags do not fit in the 118 bytes"),
        (head(2) + bytes(8) + b"\x02\x00\x09" + bytes(12), "tag 1 cannot be read"),
        (head(1) + bytes(8) + b"\x06\x0a\x0a\xff\xff\xff\xff\x01\x00", "cut short"),
        (head(1) + bytes(8) + b"\x07" * 9999, "nested"),
        (head(1) + bytes(8) + b"\x06\x08\xff\xff\xff\xff", "at most"),
        (head(10**6) + bytes(11 * 10**6), "that a header may take"),
        (
            head(1) + bytes(8) + b"\x06\x0a\x00\x00\x40\x00\x00\x01" + bytes(2**22 + 2),
            "that a header may take",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_headers_are_refused_before_memory_is_taken(data, message):
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        read_header(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500_000


def test_the_writer_keeps_to_the_limit():
    with pytest.raises(InputError, match="over the limit"):
        write_header(0, [Tag(0, "big", np.zeros(MAX_HEADER_BYTES, np.uint8))])


def mutants(seed, count):
    rng = random.Random(seed)
    values = [(2**63, 0.5), {"a": [1, None], "b": 1j}, np.arange(3, dtype=np.complex64), "text", -(2**40)]
    good = write_header(9, [Tag(9 + n, "key", value) for n, value in enumerate(values)]) + bytes(48)
    for _ in range(count):
        data = bytearray(good)
        for _ in range(rng.randint(1, 4)):
            at, new = rng.randrange(len(data) + 1), rng.choice([rng.randrange(15), rng.randrange(256), 255])
            data[at : at + rng.choice([0, 1, 1, 1, 9, 999])] = bytes([new]) * rng.choice([0, 1, 1, 4])
        yield bytes(data)


def test_mutated_headers_are_read_or_refused():
    refused = 0
    for data in mutants(0, 5000):
        try:
            position, tags, end = read_header(memoryview(data))
        except InputError:
            refused += 1
        else:
            assert (position, len(tags)) == struct.unpack_from("=QQ", data, 3)
            assert read_header(data[:end])[2] == end
    assert 2500 < refused < 5000
