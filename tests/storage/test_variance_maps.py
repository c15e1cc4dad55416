"""An estimate's maps of noise and error, through the wire and through files."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from prgsync import CollectSink, Equalizer, FileSource, Flowgraph, Frame
from stored_files import MAP_KEYS, assert_same_maps, mapped_estimates, read, seeded, write


@pytest.mark.parametrize("name", ["a.prgs", "a.npz", "a.mat"])
@pytest.mark.parametrize("options", [{}, {"rx": 1}, {"stride": (7, 3)}, {"moving": False, "stride": (3, 5)}])
def test_maps_come_back_whatever_their_shapes(tmp_path, name, options):
    frames = mapped_estimates(**options)
    assert_same_maps(read(write(tmp_path / name, frames)), frames)
    assert_same_maps(read(write(tmp_path / name, frames[1:2], overwrite=True)), frames[1:2])


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_stored_estimate_equalizes_as_before_across_sockets(tmp_path, name):
    frames, sink = mapped_estimates(), CollectSink()
    path = write(tmp_path / name, frames, received=True, axes="subcarrier,symbol,rx,layer,frame")
    Flowgraph().connect(FileSource(path), Equalizer(), sink).run("zmq")
    assert_same_maps(sink.frames, frames)
    for found, frame in zip(sink.frames, frames, strict=True):
        np.testing.assert_array_equal(found.samples, Equalizer().work(frame).samples)


def test_the_noise_map_lies_on_the_files_rbs(tmp_path):
    frames = mapped_estimates()
    stored = np.load(write(tmp_path / "a.npz", frames))
    for row, frame in zip(stored["noise_map"][1:], frames[1:], strict=True):
        inside = np.isin(stored["rb"], frame.pdsch.rb)
        assert np.array_equal(row[inside], frame.meta["noise_map"]) and not row[~inside].any()


def test_an_estimate_of_a_plain_grid_keeps_its_error_map(tmp_path):
    frames = [Frame(seeded(4, 6, 2, 2), (2, 3), kind="estimate", meta={"error_map": abs(seeded(4, 6))})]
    assert_same_maps(read(write(tmp_path / "a.npz", frames)), frames)


@pytest.mark.parametrize("name", ["a.npy", "a.sigmf", "a.sigmf-meta"])
def test_formats_of_samples_alone_take_frames_with_maps(tmp_path, name):
    frames = mapped_estimates(moving=False)
    path = write(tmp_path / name, frames)
    found = np.load(path) if name == "a.npy" else [frame.samples for frame in read(path)]
    np.testing.assert_array_equal(found, [frame.samples for frame in frames])


def test_a_map_that_does_not_fit_is_passed_over_with_a_warning(tmp_path, caplog):
    frames = mapped_estimates()
    spoiled = [frame.replace(meta={**frame.meta, "noise_map": np.ones(3)}) for frame in frames]
    assert "noise_map" not in np.load(write(tmp_path / "a.npz", spoiled))
    assert caplog.text.count("the noise_map of frame") == 1
    variables = {k: v for k, v in loadmat(write(tmp_path / "a.mat", frames)).items() if k[0] != "_"}
    savemat(tmp_path / "b.mat", variables | {"noise_map": variables["noise_map"][:, 1:]})
    assert set(MAP_KEYS) - read(tmp_path / "b.mat")[-1].meta.keys() == {"noise_map"}
    assert "passing over 'noise_map'" in caplog.text
