"""Files as other programs save them, and ways to run those programs."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from peers import need
from prgsync import FileSink, FileSource
from signals import noise


def seeded(*shape, seed=0):
    return noise(np.random.default_rng(seed), *shape).astype(np.complex64)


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
