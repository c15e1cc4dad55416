import csv
import json
import math
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from peers import need
from prgsync.cli.main import main
from prgsync.experiments.store import Store
from prgsync.runtime.scripts import Script
from toy_link import PATH as TOY
from toy_link import gain_db

DATA = Path(__file__).parents[1] / "data"
NOTED = ["sweep", TOY, "--seeds", "6", "--set", "diary=diary.txt", "--jobs", "1", "-o", "a.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def read(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def runs():
    """The sweep's seed of each run that was begun."""
    return [int(line) // 3 for line in Path("diary.txt").read_text().split()]


def test_lists_of_an_allocation_have_one_spelling():
    grid = [
        "--vary",
        "skip_rb",
        "none",
        "2-4",
        "4,3,2",
        "--set",
        "n_rb=8",
        "reserved=8,4:1:",
        "first_symbol=1",
    ]
    assert (
        main(["sweep", "nr_link", *grid, "--seeds", "1", "--frames", "1", "--jobs", "1", "-o", "a.csv"]) == 0
    )
    found = {(row["skip_rb"], row["reserved"]): float(row["nmse_db"]) for row in read("a.csv")}
    assert list(found) == [("none", "4,8:1"), ("2-4", "4,8:1")] and len(set(found.values())) == 2


def test_lists_take_commas_or_spaces():
    flags = ["--snr", "-5,0", "20", "--vary", "half.trust", "a,b", "--vary", "d", "1, 3"]
    assert main(["sweep", TOY, *flags, "--method", "half,tenth", "--seeds", "1", "--jobs", "1"]) == 0
    rows = read("toy_link_sweep.csv")
    assert [(row["snr_db"], row["d"], row["method"]) for row in rows] == [
        (snr, d, method) for snr in ("-5", "0", "20") for d in "13" for method in ("single", "half", "tenth")
    ]
    assert {row["half.trust"] for row in rows} == {"a,b"}


def test_values_that_are_lists_keep_their_commas():
    flags = ["--vary", "dmrs_symbols", "2,11", "2,7,11", "--vary", "precoder", "svd,none", "--set", "n_rb=2"]
    quick = ["--method", "single", "--frames", "1", "--seeds", "1", "--jobs", "1"]
    assert main(["sweep", "nr_link", *flags, *quick]) == 0
    assert [(row["dmrs_symbols"], row["precoder"]) for row in read("nr_link_sweep.csv")] == [
        (symbols, precoder) for symbols in ("2,11", "2,7,11") for precoder in ("svd", "none")
    ]


def test_a_grid_gives_the_known_figures(capsys):
    grid = ["--snr", "-5", "20", "--vary", "d", "1", "3", "--method", "half", "tenth"]
    assert main(["sweep", TOY, *grid, "--seeds", "4", "--plot", "a.png"]) == 0
    rows = read("toy_link_sweep.csv")
    assert [(row["snr_db"], row["d"], row["method"]) for row in rows] == [
        (snr, d, method) for snr in ("-5", "20") for d in "13" for method in ("single", "half", "tenth")
    ]
    for row in rows:
        assert float(row["mse_db"]) == pytest.approx(-float(row["snr_db"]) - gain_db(row["method"]), abs=0.2)
        assert float(row["gain_db"]) == pytest.approx(gain_db(row["method"]), abs=1e-3)
        assert float(row["gain_db_se"]) < 1e-3 < float(row["nmse_db_se"])
    out, err = capsys.readouterr()
    assert "+20.00 +/- 0.00" in out
    assert "16/16 points" in err
    assert imread("a.png").std() > 0.05


def test_a_point_is_what_run_gives_for_its_seed(capsys):
    powers = []
    for seed in "345":
        main(["run", TOY, "--seed", seed, "--json"])
        powers.append(10 ** (json.loads(capsys.readouterr().out)["nmse_db"]["half"] / 10))
    assert main(["sweep", TOY, "--seed", "3", "--seeds", "3", "-o", "a.csv"]) == 0
    row = read("a.csv")[1]
    assert float(row["nmse_db"]) == pytest.approx(10 * math.log10(np.mean(powers)))
    error = np.std(powers, ddof=1) / 3**0.5 / np.mean(powers) * 10 / math.log(10)
    assert float(row["nmse_db_se"]) == pytest.approx(error)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_resumes_without_loss_or_repeat(folder, how):
    with subprocess.Popen(
        [sys.executable, "-m", "prgsync.cli.main", *NOTED],
        stdout=subprocess.PIPE,
        env=os.environ | {"TOY_TRAP": "hang 4"},
    ) as process:
        assert process.stdout.readline() == b"stuck\n"
        process.send_signal(how)
        process.communicate(timeout=60)  # the pipe closes when the worker has ended too
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    stored = len((folder / "a.points.jsonl").read_text().splitlines()) - 1
    assert 0 <= stored <= 3
    assert main(NOTED) == 0
    assert runs() == [0, 1, 2, 3, *range(stored, 6)]
    assert main([*NOTED, "-o", "whole.csv"]) == 0
    assert read("a.csv") == read("whole.csv")


def test_a_killed_worker_is_reported_and_its_point_redone(monkeypatch, capsys):
    monkeypatch.setenv("TOY_TRAP", "die 3")
    assert main(NOTED) == 2
    assert "a worker process was killed" in capsys.readouterr().err
    assert main(NOTED) == 0
    assert runs() == [0, 1, 2, 2, 3, 4, 5]


def test_only_a_torn_line_and_new_points_are_run(folder):
    assert main([*NOTED, "--snr", "10"]) == 0
    first, store = read("a.csv"), folder / "a.points.jsonl"
    store.write_bytes(store.read_bytes()[:-20])
    assert main([*NOTED, "--snr", "1e1", "10.0", "--seeds", "7"]) == 0
    assert runs() == [0, 1, 2, 3, 4, 5, 5, 6]
    assert read("a.1.csv") == first
    assert [row["seeds"] for row in read("a.csv")] == ["7", "7"]
    assert main([*NOTED, "--overwrite"]) == 0
    assert runs()[8:] == [0, 1, 2, 3, 4, 5]


def test_version_1_of_the_stored_points_stays_readable(folder):
    shutil.copy(DATA / "sweep_v1.script.txt", "old.py")
    shutil.copy(DATA / "sweep_v1.points.jsonl", "a.points.jsonl")
    assert main(["sweep", "old.py", "--snr", "0", "inf", "--seeds", "2", "-o", "a.csv"]) == 0
    assert (folder / "a.points.jsonl").read_bytes() == (DATA / "sweep_v1.points.jsonl").read_bytes()
    noisy, clean = read("a.csv")
    assert (float(noisy["mse_db"]), clean["mse_db"]) == (pytest.approx(0, abs=0.3), "-inf")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "has prgsync-sweep version 2"),
        ('"sha256": "', '"sha256": "0', "another script"),
        ("prgsync-sweep", "notes", "is not a stored sweep"),
        ('"seed": 1', '"seed": ', "is damaged in line"),
    ],
)
def test_foreign_stored_points_are_refused_and_kept(folder, capsys, old, new, message):
    shutil.copy(DATA / "sweep_v1.script.txt", "old.py")
    text = (DATA / "sweep_v1.points.jsonl").read_text().replace(old, new)
    (folder / "a.points.jsonl").write_text(text)
    assert main(["sweep", "old.py", "-o", "a.csv"]) == 2
    assert message in capsys.readouterr().err
    assert (folder / "a.points.jsonl").read_text() == text


def test_two_sweeps_cannot_share_their_points(folder, capsys):
    with Store(folder / "a.points.jsonl", Script.find(TOY)):
        assert main(NOTED) == 2
    assert "another sweep is writing" in capsys.readouterr().err


def test_settings_stay_text_in_the_csv():
    assert main(["sweep", TOY, "--seeds", "1", "--set", "half.trust==1+1", "-o", "a.csv"]) == 0
    assert read("a.csv")[0]["half.trust"] == "'=1+1"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--vary", "d", "2", "99"], "d must be at most 8"),
        (["--vary", "d"], "has none"),
        (["--vary", "method", "half"], "option of its own"),
        (["--snr", "1", "--vary", "snr_db", "2"], "set twice"),
        (["--seeds", "0"], "--seeds: must be"),
        (["--jobs", "0"], "--jobs: must be"),
        (["--frames", "none"], "give --frames"),
        (["-o", "toy_link.py"], "must end in .csv"),
    ],
)
def test_mistakes_are_found_before_anything_is_written(folder, capsys, words, message):
    assert main(["sweep", TOY, *words]) == 2
    assert message in capsys.readouterr().err
    assert not list(folder.iterdir())


def test_a_failing_point_is_named(capsys):
    assert main(["sweep", TOY, "--set", "diary=absent/diary.txt", "--seeds", "1"]) == 2
    assert "at diary=absent/diary.txt, seed 0: trap: " in capsys.readouterr().err


def test_dask_gives_the_same_numbers(folder):
    distributed = need("distributed")
    words = ["sweep", "custom_block", "--snr", "0", "20", "--seeds", "2", "--frames", "2", "--set", "n_rb=8"]
    assert main([*words, "-o", "local.csv"]) == 0
    options = dict(
        host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
    )
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        assert main([*words, "-o", "dask.csv", "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.scheduler.n_tasks == 4
    assert (folder / "dask.csv").read_bytes() == (folder / "local.csv").read_bytes()
    assert len(read("dask.csv")) == 6
