"""Damaged and oversized files get a message, and take no memory for what they claim."""

import gzip
import io
import pickle
import struct
import subprocess
import sys
import tarfile
import zipfile
import zlib

import numpy as np
import pytest
from numpy.lib.format import write_array_header_1_0
from scipy.io import savemat

from prgsync import Frame, InputError
from prgsync.storage.formats import recording
from stored_files import mat73_file, read, seeded, write

GRID = seeded(6, 8, 1, 2)
CAPPED = """
import resource, sys
import h5py
from prgsync import FileSource, InputError
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 100 * 2**20,) * 2)
for path in sys.argv[1:]:
    try:
        print("read", len(list(FileSource(path, prg=(14, 24)).work())))
    except InputError as error:
        print(error)
"""


def npy_header(shape, fortran=False):
    header = io.BytesIO()
    write_array_header_1_0(header, {"descr": "<c8", "fortran_order": fortran, "shape": shape})
    return header.getvalue()


def deflated_zeros(mebibytes, head=b""):
    """A zlib stream that inflates to `head` and that many MiB of zeros, made without the work."""
    packer = zlib.compressobj()
    start = packer.compress(head) + packer.flush(zlib.Z_FULL_FLUSH)
    return start + (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH)) * mebibytes


def mat5(shape, variable_bytes, data_bytes, kind=6):
    head = struct.pack(
        "<2I4I2I4iI4s2I", 14, variable_bytes, 6, 8, kind, 0, 5, 16, *shape, 1 | 1 << 16, b"H", 9, data_bytes
    )
    packed = deflated_zeros(200, head)
    return bytes(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed


def claims(folder):
    """Small files that claim much, each with what its message must say."""

    def made(name, data):
        (folder / name).write_bytes(data)
        return folder / name

    def zipped(name, header, stated, method=zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile(folder / name, "w", method) as archive:
            archive.writestr("H.npy", header + bytes(2**15))
            archive.filelist[0].file_size = len(header) + stated
        return folder / name

    yield made("shape.npy", npy_header((10**6, 14, 3300, 8, 8))), "cut short"
    yield made("header.npy", b"\x93NUMPY\2\0\xff\xff\xff\xff{"), "damaged"
    yield zipped("frame.npz", npy_header((1024, 4096, 64, 8)), 2**34), "over the limit"
    yield zipped("whole.npz", npy_header((2**14, 14, 256, 8, 8), True), 14 * 2**31), "over the limit"
    yield zipped("bzip2.npz", npy_header((8, 8, 8, 8)), 2**15, zipfile.ZIP_BZIP2), "deflate"
    yield made("shape.mat", mat5((2**20, 2**20, 1, 1), 2**31, 2**30)), "over the limit"
    yield made("struct.mat", mat5((1, 1, 1, 1), 2**32 - 8, 2**31, kind=2)), "too large to open"
    yield made("inner.mat", mat5((14, 24, 1, 1), 4096, 2**31)), "another length"
    yield made("padded.mat", mat5((14, 24, 1, 1), 2**29, 2**28)), "longer than its shape"
    sizes = struct.pack(">II", 2**32 - 1, 0)
    record = sizes + zlib.crc32(sizes).to_bytes(4)
    yield made("long.prgs", recording.MAGIC + b"\0\0\0\1" + record), "over the limit"
    member = tarfile.TarInfo("names")
    member.type, member.size = tarfile.GNUTYPE_LONGNAME, 2**32
    yield made("name.sigmf.gz", gzip.compress(member.tobuf())), "at once"
    for name, shape, chunks, message in [
        ("shape73.mat", (8, 256, 10**6, 10**6), (1, 1, 8, 8), "over the limit"),
        ("hollow73.mat", (1, 1, 24, 14, 10**12), (1, 1, 24, 14, 1), "lacks stored values"),
        ("chunk73.mat", (1, 1, 24, 14), (1, 1, 2**14, 2**14), "chunks over the limit"),
        ("inflating73.mat", (1, 1, 24, 14), (1, 1, 24, 14), "inflates beyond"),
    ]:
        with mat73_file(folder / name) as file:
            data = file.create_dataset(
                "H", shape, "f8", chunks=chunks, maxshape=[None] * len(shape), compression="gzip"
            )
            data.id.write_direct_chunk((0,) * len(shape), deflated_zeros(300))
        yield folder / name, message


@pytest.mark.skipif(sys.platform != "linux", reason="measures the address space through /proc")
def test_claims_are_refused_under_a_memory_cap(tmp_path):
    np.save(honest := tmp_path / "honest.npy", seeded(2, 14, 240, 4, 4))
    paths, messages = zip(*claims(tmp_path), (honest, "read 2"), strict=True)
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    for line, message in zip(done.stdout.splitlines(), messages, strict=True):
        assert message in line


class Marker:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([Marker(mark := tmp_path / "loaded")])
    np.save(tmp_path / "a.npy", objects)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.pkl"):
        with pytest.raises(InputError, match="never loaded"):
            read(tmp_path / name, prg=(3, 4))
    np.savez(tmp_path / "a.npz", settings=objects, H=GRID)
    np.testing.assert_array_equal(read(tmp_path / "a.npz", prg=(3, 4))[0].samples, GRID)
    assert not mark.exists()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "packed.mat", "a.sigmf"])
def test_cuts_and_changed_bytes_give_a_message_and_checksums_hold(tmp_path, name):
    path = write(tmp_path / name, [Frame(GRID, (3, 4), noise_var=0.5)])
    if name == "packed.mat":
        savemat(path, {"s": {"H": GRID}}, do_compression=True)
    data, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(300):
        changed = bytearray(data)
        changed[rng.integers(len(data))] = rng.integers(256)
        path.write_bytes(changed if trial % 3 else data[: rng.integers(len(data))])
        try:
            frames = read(path, prg=(3, 4))
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
            refused += 1
            continue
        if name in ("a.npz", "packed.mat") or not trial % 3:
            np.testing.assert_array_equal(frames[0].samples, GRID)
    assert refused > 50


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "it is empty"),
        (b"1,2,3\n", r"it is not \.npy"),
        (b"\x93NUMPY\x09\0", "format version 9.0"),
        (bytes(124) + b"\0\3IM", "MAT-file version 0x0300"),
        (npy_header((1, 2)) + bytes(64), "48 more bytes follow"),
    ],
    ids=["empty", "text", "newer npy", "newer mat", "several arrays"],
)
def test_other_files_are_named_for_what_they_are(tmp_path, data, message):
    (path := tmp_path / "a.npy").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read(path, prg=(3, 4))


def test_an_absent_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match=r"a\.npy: No such file"):
        read(tmp_path / "a.npy")
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)
