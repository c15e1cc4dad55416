import os
import re
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import prgsync
from prgsync import NrChannel, NrSource, OfdmModulator, PaperChannel, PaperSource, Pdsch, Prior
from prgsync.cli.main import main
from signals import nmse_db
from stored_files import octave, read, write

PDSCH = Pdsch(6, 2, n_id=17, slot=18)
FLAGS = ["--n-rb", "6", "--layers", "2", "--n-id", "17", "--slot", "18"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def grids():
    return list(map(PaperChannel().work, PaperSource(frames=3).work()))


@pytest.fixture(scope="module")
def slots():
    return list(map(NrChannel(snr_db=20).work, NrSource(PDSCH, frames=4).work()))


def estimate(*words):
    return main(["estimate", *map(str, words)])


@pytest.mark.parametrize("method", [None, "triplet"])
def test_a_grid_gives_what_the_function_gives(grids, method, capsys):
    np.save("in.npy", grids[0].samples)
    assert estimate("in.npy", "-o", "out.npy", "--prg", 3, 4, *(["--method", method] if method else [])) == 0
    wanted = prgsync.estimate(grids[0].samples, (3, 4), method=method or "auto").channel
    np.testing.assert_allclose(np.load("out.npy"), wanted, atol=1e-4)
    assert capsys.readouterr().out.startswith("out.npy: 1 estimate of 18x24x1x2")


def test_the_output_keeps_the_inputs_axes_and_statistics_can_be_told(grids):
    prior = Prior.squared_exponential((18, 24), 5)
    stack = np.array([frame.samples for frame in grids])
    mask = np.add.outer(np.arange(18), np.arange(24)) % 2 == 0
    savemat("in.mat", {"Y": stack[:, :, :, 0].transpose(2, 1, 3, 0), "seen": mask.T})
    np.savez("prior.npz", time_cov=prior.time_cov, freq_cov=prior.freq_cov)
    options = "--prg 3 4 --axes subcarrier symbol layer frame --pilots seen --prior prior.npz --noise-var 0.1"
    assert estimate("in.mat", "-o", "out.mat", "--method", "triplet", "--group", "SO", *options.split()) == 0
    told = {"pilots": mask, "prior": prior, "noise_var": 0.1, "group": "SO", "method": "triplet"}
    wanted = np.array([prgsync.estimate(grid, (3, 4), **told).channel for grid in stack])
    saved = loadmat("out.mat")
    np.testing.assert_allclose(saved["channel"], wanted[:, :, :, 0].transpose(2, 1, 3, 0), atol=1e-4)
    np.testing.assert_allclose(saved["noise_var"], [[0.1] * 3])


def test_independent_slots_count_on_across_the_radio_frame(slots):
    np.save("in.npy", [frame.samples for frame in slots])
    Path("cell.json").write_text('{"n_rb": 6, "layers": 2, "n_id": 99, "slot": 18}', "utf-16")
    assert estimate("in.npy", "-o", "out.npy", "--pdsch", "cell.json", "--n-id", 17, "--independent") == 0
    wanted = [prgsync.Synchronizer(trust="none", track=False).work(frame).samples for frame in slots]
    np.testing.assert_allclose(np.load("out.npy"), wanted, atol=1e-4)
    assert nmse_db(np.load("out.npy"), [frame.truth for frame in slots]) < -15


@pytest.mark.parametrize("suffix", [".prgs", ".npz"])
def test_our_own_files_need_no_options_and_their_truth_is_scored(slots, suffix, capsys):
    assert estimate(write(f"in{suffix}", slots), "-o", f"out{suffix}", "--subcarrier-stride", 6) == 0
    found = read(f"out{suffix}")
    assert [(frame.kind, frame.stride, frame.pdsch) for frame in found] == [
        ("estimate", (1, 6), s.pdsch) for s in slots
    ]
    error = nmse_db(np.array([frame.samples for frame in found]), [frame.truth[:, ::6] for frame in slots])
    assert error < -15 and f"truth {error:.2f} dB" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["air.sigmf", "air.prgs", "air.npy"])
def test_time_samples_are_demodulated(slots, name):
    modulator = OfdmModulator(carrier_hz=3.5001e9, sample_rate_hz=7.68e6)
    waves = [wave for frame in slots for wave in modulator.work(frame)]
    write(name, [wave.replace(meta={**wave.meta, "carrier_hz": 3.5001e9}) for wave in waves])
    stated = ["--sample-rate-hz", 7.68e6, "--carrier-hz", 3.5001e9] if name == "air.npy" else []
    assert (
        estimate(name, "-o", "out.npy", *FLAGS, *stated, "--start-sample", 0, "--cfo-hz", 0, "--advance", 0)
        == 0
    )
    assert nmse_db(np.load("out.npy"), [frame.truth for frame in slots]) < -15


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in.npy -o in.npy --prg 3 4 --overwrite", "also an input"),
        ("in.npy -o earlier.npy --prg 3 4", "exists.*--overwrite"),
        ("in.npy -o out.txt --prg 3 4", r"end it in \.npy"),
        ("in.npy -o out.npy", "give --prg"),
        ("in.npy -o out.npy --prg 0 4", "each of --prg must"),
        ("in.npy -o out.npy --prg 3 4 --plot out.txt", r"--plot: .*\.png"),
        ("in.npy -o out.npy --prg 3 4 --method best", "--method must be one of"),
        ("in.npy -o out.npy --n-rb 6 --layers 2", "a slot has 14 and 72"),
        ("in.npy -o out.npy --pdsch absent.toml", "absent.toml"),
        ("in.npy -o out.npy --prg 3 4 --prior in.npy", "time_cov and freq_cov"),
        ("absent.npy -o out.npy --prg 3 4", "absent.npy: No such file"),
        ("nan.npy -o earlier.npy --prg 3 4 --overwrite", "nan.npy, frame 1: .*finite"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(grids, words, message, capsys):
    np.save("in.npy", grids[0].samples)
    np.save("nan.npy", [grids[0].samples, grids[0].samples * np.nan])
    np.save("earlier.npy", [1])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert estimate(*words.split()) == 2
    out, err = capsys.readouterr()
    assert not out and re.search(f"error: .*{message}", err.splitlines()[-1])
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_ctrl_c_keeps_the_estimates_so_far(grids, monkeypatch):
    work = prgsync.Synchronizer.work

    def interrupted(self, frame):
        if frame.seq == 2:
            raise KeyboardInterrupt
        return work(self, frame)

    monkeypatch.setattr(prgsync.Synchronizer, "work", interrupted)
    assert estimate(write("in.prgs", grids), "-o", "out.npy", "--method", "single") == 130
    assert np.load("out.npy").shape == (2, 18, 24, 1, 2)


def test_the_recipes_in_the_manual(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"])
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    recipes = re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)
    for language, text in recipes:
        if language == "python":
            exec(text, {})
        elif language == "toml":
            Path("cell.toml").write_text(text)
        elif language == "sh":
            assert main(text.split()[1:]) == 0
    sent = NrSource(Pdsch(24, 2, n_id=17), frames=4).work()
    truth = np.array([frame.truth for frame in map(NrChannel(snr_db=15).work, sent)])
    assert nmse_db(np.load("slots-channel.npz")["channel"], truth) < -15
    assert nmse_db(np.load("triplet.npz")["channel"], truth) < -12

    savemat("given.mat", {"rxGrid": np.concatenate(np.load("slots.npy")).swapaxes(0, 1).astype(complex)})
    octave(f"load given.mat\n{dict(recipes)['matlab']}\nsave('-v7', 'found.mat', 'H')", ".")
    assert nmse_db(loadmat("found.mat")["H"], np.concatenate(truth).swapaxes(0, 1)) < -15


def test_frames_without_a_channel_get_one_warning_and_are_counted(grids, capsys):
    np.save("in.npy", [grids[0].samples, 0 * grids[1].samples, 0 * grids[2].samples])
    assert estimate("in.npy", "-o", "out.npy", "--prg", 3, 4) == 0
    out, err = capsys.readouterr()
    _, warning = err.splitlines()
    assert warning.startswith("prgsync: warning: ") and out.endswith("no channel above the noise in 2 of 3\n")
