"""Arrays as people save them give the frames that they meant."""

import itertools

import numpy as np
import pytest
from scipy.io import savemat

from prgsync import InputError, Pdsch
from stored_files import mat73_file, put_mat73, read, samples, seeded

GRID, SLOTS, PDSCH = seeded(6, 8, 3, 2), seeded(3, 14, 24, 2), Pdsch(2, 1, slot=19)
same = np.testing.assert_array_equal


def _mat73(path, arrays):
    with mat73_file(path) as file:
        for name, values in arrays.items():
            put_mat73(file, name, np.atleast_2d(values), compression="gzip")


SAVERS = {
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v6.mat": savemat,
    "v7.mat": lambda path, arrays: savemat(path, arrays, do_compression=True),
    "v73.mat": _mat73,
}


@pytest.fixture(params=SAVERS)
def save(request, tmp_path):
    def save(**arrays):
        SAVERS[request.param](path := tmp_path / f"in.{request.param}", arrays)
        return path

    return save


@pytest.fixture
def npy(tmp_path):
    def npy(values, name="in.npy"):
        np.save(tmp_path / name, values)
        return tmp_path / name

    return npy


def test_the_one_variable_that_fits_is_found(save):
    same(samples(save(Hest=GRID, snr=np.array(10.0), freqs=np.arange(8.0)), prg=(3, 4)), [GRID])
    same(samples(save(rxGrid=SLOTS[0], H=GRID), pdsch=PDSCH), SLOTS[:1])


def test_ambiguity_lists_what_was_found_and_the_option(save):
    path = save(a=GRID, b=2 * GRID)
    with pytest.raises(InputError, match=r"'a' \(6x8x3x2 complex.*'b' \(6x8x3x2.*--variable"):
        read(path, prg=(3, 4))
    same(samples(path, prg=(3, 4), variable="b"), [2 * GRID])
    with pytest.raises(InputError, match=r"no array 'c'; it holds 'a'.*'b'"):
        read(path, prg=(3, 4), variable="c")
    with pytest.raises(InputError, match=r"--prg SYMBOLS SUBCARRIERS.*--pdsch"):
        read(path)


def test_values_that_go_with_the_samples_are_taken(save):
    mask = np.random.default_rng(0).random((6, 8)) < 0.5
    path = save(y=GRID.swapaxes(0, 1), prg=np.array([3.0, 4.0]), pilots=mask.T, noise_var=np.array(0.25))
    (frame,) = read(path, axes="subcarrier,symbol,rx,layer")
    assert (frame.prg, frame.noise_var) == ((3, 4), 0.25)
    same(frame.pilots, mask)


def test_a_variable_that_only_shares_such_a_name_is_passed_over_aloud(save, caplog):
    (frame,) = read(save(y=GRID, pilots=np.arange(5.0), noise_var=np.ones(3), truth=GRID[:2]), prg=(3, 4))
    assert frame.pilots is frame.noise_var is frame.truth is None
    assert caplog.text.count("passing over") == 3


def test_slots_in_matlabs_order_follow_each_other_along_the_symbols(save):
    path = save(rxGrid=np.concatenate(SLOTS).swapaxes(0, 1).astype(complex))
    with pytest.raises(InputError, match=r"try --axes subcarrier,symbol,rx$"):
        read(path, pdsch=PDSCH)
    frames = read(path, pdsch=PDSCH, axes="subcarrier,symbol,rx")
    same([frame.samples for frame in frames], SLOTS)
    assert [(frame.seq, frame.pdsch.slot) for frame in frames] == [(0, 19), (1, 0), (2, 1)]


def test_a_stack_along_the_last_axis(save):
    same(samples(save(x=SLOTS.transpose(2, 1, 3, 0)), pdsch=PDSCH, axes="SC Sym Antennas slots"), SLOTS)


@pytest.mark.parametrize("order", ["C", "F"])
def test_any_order_of_axes(npy, order):
    names = np.array(["frame", "symbol", "subcarrier", "rx"])
    for axes in itertools.permutations(range(4)):
        path = npy(SLOTS.transpose(axes).copy(order))
        same(samples(path, pdsch=PDSCH, axes=",".join(names[list(axes)])), SLOTS)


def test_dropped_trailing_axes(npy, caplog):
    same(samples(npy(GRID[..., 0, 0]), prg=(3, 4)), [GRID[:, :, :1, :1]])
    same(samples(npy(SLOTS[0, ..., 0].T), pdsch=PDSCH, axes="subcarrier,symbol,rx,frame"), SLOTS[:1, ..., :1])
    same(samples(npy(GRID[:, :, 0]), prg=(3, 4), axes="symbol,subcarrier,layer"), [GRID[:, :, :1]])
    assert not caplog.records
    same(samples(npy(GRID[..., 0]), prg=(3, 4)), [GRID[..., :1]])
    assert "--axes symbol,subcarrier,layer" in caplog.text


def test_swapped_axes_are_questioned_where_the_prgs_show_them(npy, caplog):
    read(npy(GRID.swapaxes(0, 1)), prg=(3, 4))
    assert "--axes subcarrier,symbol,rx,layer" in caplog.text


def test_sionnas_axes(npy):
    path = npy(SLOTS.transpose(0, 3, 1, 2)[:, None])
    same(samples(path, pdsch=PDSCH, axes="batch,_,rx,symbol,subcarrier"), SLOTS)


@pytest.mark.parametrize(
    "dtype", [">c8", ">c16", "<c16", ">f4", "<f8", "f2", ">i2", "i1", "<i4", "u1", "i8", "G"]
)
def test_every_number_type(npy, dtype):
    values = np.arange(6 * 8 * 2).reshape(6, 8, 1, 2) * (1 + 2j if np.dtype(dtype).kind == "c" else 1)
    (frame,) = read(npy(values.astype(dtype)), prg=(3, 4))
    same(frame.samples, values)
    assert frame.samples.dtype.isnative and (frame.samples.dtype.kind == "c") == np.iscomplexobj(values)


def test_integer_i_and_q(npy):
    parts = np.random.default_rng(0).integers(-128, 128, (14, 24, 2, 2))
    wanted = [parts @ [1, 1j]]
    with pytest.raises(InputError, match="--axes symbol,subcarrier,rx,iq"):
        read(npy(parts.astype("i2")), pdsch=PDSCH)
    for stored in (parts.astype(">i2"), (parts + 128).astype("u1")):
        same(samples(npy(stored), pdsch=PDSCH, axes="symbol,subcarrier,rx,iq"), wanted)
    same(samples(npy(parts.astype("i2").view([("re", "i2"), ("im", "i2")])[..., 0]), pdsch=PDSCH), wanted)
    with pytest.raises(InputError, match=r"is real.*iq"):
        read(npy(parts[:, :, 0].astype("i2")), pdsch=PDSCH)


def test_flat_samples_take_a_shape(save):
    same(samples(save(v=SLOTS.ravel()), pdsch=PDSCH, shape=(-1, 14, 24, 2)), SLOTS)


def test_a_long_waveform_comes_in_pieces(npy):
    wave = seeded(70_000, 2)
    frames = read(npy(wave.T), axes="antenna,sample")
    assert len(frames) == 3 and frames[0].kind == "waveform"
    same(np.concatenate([frame.samples for frame in frames]), wave)
    with pytest.raises(InputError, match="--axes antenna,sample"):
        read(npy(wave.T), kind="waveform")


def test_a_mask_from_its_own_file(npy):
    mask = np.eye(6, 8)
    same(read(npy(GRID), prg=(3, 4), pilots=str(npy(mask, "mask.npy")))[0].pilots, mask == 1)
    with pytest.raises(InputError, match=r"mask of 0 and 1, 6x8"):
        read(npy(GRID), prg=(3, 4), pilots=str(npy(2 * mask, "mask.npy")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "symbol,tone"}, "'tone' is no axis"),
        ({"axes": "symbol,symbol,subcarrier"}, "names symbol twice"),
        ({"axes": "symbol,rx,layer"}, "must name subcarrier"),
        ({"axes": "symbol,subcarrier,rx"}, "has 4 axes"),
        ({"axes": "symbol,subcarrier,_,layer"}, "must have length 1"),
        ({"axes": "symbol,subcarrier,rx,iq"}, "2 real numbers"),
        ({"shape": (7, -1)}, "do not fill"),
        ({"pdsch": PDSCH}, "not both"),
    ],
)
def test_options_that_do_not_fit(npy, options, message):
    with pytest.raises(InputError, match=message):
        read(npy(GRID), prg=(3, 4), **options)
