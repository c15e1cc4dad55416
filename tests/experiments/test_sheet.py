import io
import re

import numpy as np
import pytest
from matplotlib.image import imread

from manual import examples
from prgsync import (
    InputError,
    NrChannel,
    NrSource,
    Pdsch,
    PerfectCsi,
    Synchronizer,
    estimate,
    estimate_pdsch,
    plot_estimate,
)

PDSCH = Pdsch(12, 2, skip_rb=[4])


@pytest.fixture(scope="module")
def slot():
    return NrChannel(snr_db=25, rx=4).work(next(NrSource(PDSCH).work()))


def panels(figure):
    return {axes.get_label(): axes for axes in figure.axes}


def test_an_estimate_is_drawn_as_it_is_and_shows_in_a_notebook(slot):
    result = estimate_pdsch(slot.samples, PDSCH)
    figure = plot_estimate(result, PDSCH, slot.samples, title=r"$\nothing$")
    drawn, entry = panels(figure), result.channel[0, :, 0, 1]
    curve = drawn["magnitude"].lines[1].get_ydata()
    np.testing.assert_allclose(curve[np.isfinite(curve)], 20 * np.log10(abs(entry[entry != 0])), atol=1e-4)
    ours, single = (float(re.search(r"EVM (\S+)", drawn[n].get_title())[1]) for n in ("data", "baseline"))
    assert -32 < ours <= single < -20 and drawn["data"].get_xlabel().endswith("taken for 16QAM")
    assert imread(io.BytesIO(figure._repr_png_())).std() > 0.05


def test_the_constellation_weighs_each_antenna_by_its_noise(slot):
    def evm_db():
        title = panels(plot_estimate(result, PDSCH, grid))["data"].get_title()
        return float(re.search(r"EVM (\S+)", title)[1])

    result, grid = estimate_pdsch(slot.samples, PDSCH, method="single"), slot.samples.copy()
    grid[..., 0] += np.random.default_rng(0).standard_normal((*grid.shape[:2], 2)) @ [0.2, 0.2j]
    result.noise_map = result.error_by_antenna = None
    plain = evm_db()
    result.noise_map = np.tile(np.float32([0.08, 0, 0, 0]) + slot.noise_var, (PDSCH.n_rb, 1))
    result.error_by_antenna = np.ones(4, np.float32)
    assert evm_db() < plain - 3


def test_frames_show_every_allocation_and_the_largest_in_full():
    channel, source = NrChannel(), NrSource(Pdsch(12, 2), frames=8, tdd="DU", users=2)
    frames = [PerfectCsi().work(channel.work(layers)) for layers in source.work()]
    drawn = panels(plot_estimate(iter(frames)))
    every, shown = ([p.get_extents().bounds for p in c.get_paths()] for c in drawn["allocations"].collections)
    assert every == [(f.meta["slot_index"], f.pdsch.first_rb, 1, f.pdsch.n_rb) for f in frames]
    sizes = [frame.pdsch.n_rb * frame.pdsch.layers for frame in frames]
    assert sizes[every.index(shown[0])] == max(sizes)


def test_a_real_grid_a_stride_and_silence_are_drawn(slot):
    grid = estimate(np.ones((6, 8, 1, 2)), (3, 4), offset=1, noise_var=0.1)
    borders = panels(plot_estimate(grid, (3, 4), offset=1))["phase"].collections[0].get_segments()
    assert [line[0, 0] for line in borders] == [2.5, 6.5]
    sparse = Synchronizer(symbol_stride=7, subcarrier_stride=12).work(slot)
    assert len(panels(plot_estimate(sparse))["data"].lines[0].get_xdata()) == 2 * 11 * 2
    assert plot_estimate(sparse.replace(samples=0 * sparse.samples))._repr_png_().startswith(b"\x89PNG")


def test_mistakes_are_named(slot):
    result = estimate_pdsch(slot.samples, PDSCH)
    for arguments, message in [
        ((result,), "pdsch or prg"),
        ((result, Pdsch(6, 2)), "6 RB"),
        ((result, PDSCH, slot.samples[..., :1]), "grid must have shape"),
        ((result.channel,), "not ndarray"),
        ((slot,), "kind 'estimate'"),
        (([],), "no estimate"),
    ]:
        with pytest.raises(InputError, match=message):
            plot_estimate(*arguments)


def test_the_manuals_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(list(examples("docs/captures.md"))) == 1 and imread("slot.png").std() > 0.05
