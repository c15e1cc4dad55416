import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from peers import need
from prgsync import InputError
from prgsync.storage.formats.detect import read_contents
from stored_files import mat73_file, octave, put_mat73, read, samples, seeded

SCIPY_SAMPLES = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
GRID = seeded(6, 8, 1, 2)


def arrays(path):
    with ExitStack() as stack:
        return {name: array.whole() for name, array in read_contents(path, stack).arrays.items()}


@pytest.mark.skipif(not SCIPY_SAMPLES.is_dir(), reason="SciPy was installed without its test data")
def test_files_that_matlab_wrote_read_as_scipy_reads_them():
    """SciPy ships files from several MATLAB releases, big-endian ones among them."""
    compared = 0
    for path in [*SCIPY_SAMPLES.glob("test*_[67].*.mat"), SCIPY_SAMPLES / "big_endian.mat"]:
        if "hdf5" in path.name:
            continue
        theirs, ours = scipy.io.loadmat(path), arrays(path)
        plain = {k for k, v in theirs.items() if type(v) is np.ndarray and v.dtype.kind in "iufc" and v.size}
        assert {name for name in ours if "." not in name} == plain
        for name, values in ours.items():
            first, *fields = name.split(".")
            wanted = theirs[first]
            for field in fields:
                wanted = wanted[0, 0][field]
            np.testing.assert_array_equal(values, wanted)
            compared += 1
    assert compared > 30


@pytest.mark.skipif(not SCIPY_SAMPLES.is_dir(), reason="SciPy was installed without its test data")
def test_an_hdf5_file_that_matlab_wrote():
    need("h5py")
    (values,) = arrays(SCIPY_SAMPLES / "testhdf5_7.4_GLNX86.mat").values()
    np.testing.assert_allclose(values, [np.arange(9) * np.pi / 4])


@pytest.mark.parametrize("version", ["-v6", "-v7"])
def test_a_workspace_saved_by_octave(tmp_path, version):
    script = "run.H = reshape((1:48) + 2i, 8, 6); run.name = 'x'; c = {1}; s = speye(3); e = [];"
    octave(f"{script} save('{version}', 'w.mat')", tmp_path)
    (found,) = samples(tmp_path / "w.mat", prg=(3, 4), axes="subcarrier,symbol,rx,layer")
    np.testing.assert_array_equal(found, np.arange(1, 49).reshape(6, 8, 1, 1) + 2j)


def test_octaves_own_format_is_explained(tmp_path):
    octave("H = ones(6, 8); save('w.mat', 'H')", tmp_path)
    with pytest.raises(InputError, match="save it with -v7"):
        read(tmp_path / "w.mat", prg=(3, 4))


def test_fields_of_a_v73_struct_are_found_and_text_is_not(tmp_path):
    with mat73_file(path := tmp_path / "a.mat") as file:
        group = file.create_group("capture")
        group.attrs["MATLAB_class"] = np.bytes_("struct")
        put_mat73(group, "H", GRID)
        put_mat73(file, "title", np.full((6, 8), 65, "u2")).attrs["MATLAB_class"] = np.bytes_("char")
    np.testing.assert_array_equal(samples(path, prg=(3, 4)), [GRID])


def test_nothing_outside_a_v73_file_is_followed(tmp_path):
    h5py, values = need("h5py"), np.ones((8, 6))
    values.tofile(raw := tmp_path / "other.bin")
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["x"] = values
    with mat73_file(path := tmp_path / "a.mat") as file:
        file["link"] = h5py.ExternalLink(other, "x")
        file["soft"] = h5py.SoftLink("/link")
        file.create_dataset("external", values.shape, "f8", external=[(raw, 0, values.nbytes)])
        layout = h5py.VirtualLayout(values.shape, "f8")
        layout[:] = h5py.VirtualSource(other, "x", values.shape)
        file.create_virtual_dataset("virtual", layout)
    for name in ("link", "soft", "external", "virtual"):
        with pytest.raises(InputError, match=rf"no array '{name}'.*'{name}' \([^)]*never followed"):
            read(path, prg=(3, 4), variable=name)


def test_v73_without_h5py_names_the_extra(tmp_path, monkeypatch):
    (path := tmp_path / "a.mat").write_bytes(bytes(124) + b"\0\2IM")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="`files` extra"):
        read(path, prg=(3, 4))


def test_the_chunks_of_a_compressed_variable_are_listed_in_one_pass(tmp_path):
    """HDF5 walks the whole index for each question about a single chunk."""
    if not hasattr(need("h5py").h5d.DatasetID, "chunk_iter"):
        pytest.skip("needs h5py 3.8 with HDF5 1.10.10")
    values, asked = np.arange(500.0).reshape(1, -1), []
    with mat73_file(path := tmp_path / "a.mat") as file:
        put_mat73(file, "x", values, chunks=(1, 1), compression="gzip")

    class Watched:
        def __init__(self, inner):
            self.inner = inner

        def __getattr__(self, name):
            asked.append(name)
            return Watched(self.inner.id) if name == "id" else getattr(self.inner, name)

        def __getitem__(self, index):
            return self.inner[index]

    with ExitStack() as stack:
        stored = read_contents(path, stack).arrays["x"]
        stored.dataset = Watched(stored.dataset)
        np.testing.assert_array_equal(stored.whole(), values)
    assert {name for name in asked if name.startswith(("chunk_iter", "get_chunk"))} == {"chunk_iter"}


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}, {"compression": "gzip", "fillvalue": 7}])
def test_unwritten_parts_read_as_the_fill_value(tmp_path, caplog, options):
    wanted = np.full((4, *GRID.shape), options.get("fillvalue", 0), "f4")
    with mat73_file(path := tmp_path / "a.mat") as file:
        data = file.create_dataset("H", wanted.T.shape, "f4", chunks=(*GRID.T.shape, 1), **options)
        wanted[2], data[..., 2] = GRID.real, GRID.real.T
    np.testing.assert_array_equal(samples(path, prg=(3, 4)), wanted)
    (message,) = caplog.messages
    assert "3 of the 4 chunks of 'H'" in message and "never written" in message


@pytest.mark.parametrize("chunks", [None, True])
def test_a_variable_with_nothing_written_is_refused(tmp_path, chunks):
    with mat73_file(path := tmp_path / "a.mat") as file:
        file.create_dataset("H", GRID.T.shape, "f4", chunks=chunks)
    with pytest.raises(InputError, match="no stored values"):
        read(path, prg=(3, 4))
