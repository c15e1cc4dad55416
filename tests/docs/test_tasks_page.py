"""The commands of the manual's tasks, run as a user would, against what the pages say that they print."""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from manual import commands, listings
from prgsync.cli.main import main
from prgsync.sync import method_names

TASKS = "docs/tasks.md"
DECIMAL = r"[-+]?\d+\.\d+"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(method_names, "registered", {})


def assert_shown(printed, shown):
    """The words must agree, and the decibels as far as processors do."""
    assert re.sub(DECIMAL, "", printed).split() == re.sub(DECIMAL, "", shown).split()
    found, stated = ([float(x) for x in re.findall(DECIMAL, text)] for text in (printed, shown))
    assert found == pytest.approx(stated, abs=0.2)


def test_compare_estimators(capsys):
    assert main(commands(TASKS)[0]) == 0
    assert_shown(capsys.readouterr().out, listings(TASKS, "text")[0])


def test_connect_my_simulator(capsys):
    exec(listings(TASKS, "python")[0], {})
    assert capsys.readouterr().out == listings(TASKS, "text")[1]


def test_add_my_own_method(capsys):
    Path("halfway.py").write_text(listings(TASKS, "python")[1])
    assert main(commands(TASKS)[1]) == 0
    assert_shown(capsys.readouterr().out, listings(TASKS, "text")[2])


def test_change_the_link(capsys):
    (command,) = commands("docs/flowgraphs.md")
    assert main([*command, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["frames"] == 5 and report["nmse_db"].keys() == {"triplet", "auto"}


def test_sweep_the_snr():
    (command,) = commands("docs/sweeps.md")
    assert main([*command, "--jobs", "1"]) == 0
    rows = csv.DictReader(Path("snr.csv").read_text().splitlines())
    assert {(row["snr_db"], row["prg_rb"]) for row in rows} == {(s, p) for s in ("0", "10") for p in "24"}
    assert Path("snr.png").is_file()


def test_blocks_as_programs():
    programs = [
        subprocess.Popen([sys.executable, "-m", "prgsync.cli.main", *command], stdout=subprocess.PIPE)
        for command in commands("docs/links.md")
    ]
    try:
        printed = [program.communicate(timeout=120)[0] for program in programs]
    finally:
        for program in programs:
            program.kill()
    assert [program.returncode for program in programs] == [0] * 4
    assert json.loads(printed[-1])["nmse_db"] < -15
