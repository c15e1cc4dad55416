"""Files as other programs save them, and ways to run those programs."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from peers import need
from prgsync import FileSink, FileSource, Frame, Pdsch
from signals import noise

MAP_KEYS = "noise_map", "error_map", "error_by_antenna"


def seeded(*shape, seed=0):
    return noise(np.random.default_rng(seed), *shape).astype(np.complex64)


def mapped_estimates(rx=3, stride=(1, 1), moving=True):
    """Four estimates with maps of their noise and error. The first has none, and the second no error_map."""
    rng, frames = np.random.default_rng(0), []
    for seq, (n_rb, layers, first_rb) in enumerate([(2, 1, 5), (1, 2, 3), (4, 1, 4), (3, 2, 8)]):
        pdsch = Pdsch(n_rb, layers, first_rb=first_rb) if moving else Pdsch(3, 2, first_rb=1)
        channel = seeded(14, pdsch.subcarriers, rx, pdsch.layers, seed=seq)[:: stride[0], :: stride[1]]
        shapes = (pdsch.n_rb, rx), channel.shape[:2], rx
        meta = {
            key: rng.uniform(0.1, 1, shape).astype("f4") for key, shape in zip(MAP_KEYS, shapes, strict=True)
        }
        meta["error_by_antenna"] /= meta["error_by_antenna"].mean()
        meta = {key: values for key, values in meta.items() if seq > (key == "error_map")}
        fields = {"received": seeded(14, pdsch.subcarriers, rx), "noise_var": 0.5, "error_var": 0.25}
        frames.append(
            Frame(channel, kind="estimate", pdsch=pdsch, stride=stride, seq=seq, meta=meta, **fields)
        )
    return frames


def assert_same_maps(found, expected):
    for one, other in zip(found, expected, strict=True):
        for key in MAP_KEYS:
            np.testing.assert_array_equal(one.meta.get(key), other.meta.get(key), key, strict=True)


def read(path, **options):
    return list(FileSource(path, **options).work())


def samples(path, **options):
    return np.array([frame.samples for frame in read(path, **options)])


def write(path, frames, **options):
    sink = FileSink(path, **options)
    sink.start()
    try:
        for frame in frames:
            sink.work(frame)
        sink.flush()
    finally:
        sink.stop()
    return path


@contextmanager
def mat73_file(path):
    """An open HDF5 file that gets MATLAB's header when it is closed."""
    with need("h5py").File(path, "w", userblock_size=512) as file:
        yield file
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")


def put_mat73(group, name, values, **options):
    """Store an array as MATLAB does: axes reversed, and complex numbers as records."""
    stored = values.T
    if values.dtype.kind == "c":
        stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
    dataset = group.create_dataset(
        name, data=stored.astype("u1") if values.dtype == bool else stored, **options
    )
    kind = {"float32": "single", "float64": "double", "bool": "logical"}.get(values.real.dtype.name)
    dataset.attrs["MATLAB_class"] = np.bytes_(kind or values.dtype.name)
    return dataset


def octave(script, folder):
    """Run a script in GNU Octave, or skip the test unless PRGSYNC_REQUIRE lists octave."""
    if not shutil.which("octave") and "octave" not in os.environ.get("PRGSYNC_REQUIRE", "").split():
        pytest.skip("needs GNU Octave")
    command = ["octave", "--no-gui", "--no-history", "--quiet", "--norc", "--eval", script]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout
