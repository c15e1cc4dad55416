"""A user's method, with its options, through each command."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import zmq

from linked import PATIENCE_S, background, bare, free_port, pdu
from prgsync.cli.main import main
from prgsync.wire import codec

METHOD = """
from prgsync import register_method

def scaled(problem, gain=1, error=0):
    return gain * problem.solve("single").channel, error

register_method("scaled", scaled)
"""
GRAPH = """
from prgsync import *

block = Synchronizer("scaled", options={"gain": 0})
Flowgraph().connect(NrSource(Pdsch(4, 2), frames=2), NrChannel(snr_db=30), block, MseProbe()).run()
"""
ONES = np.ones((6, 8, 1, 2), np.complex64)
FLAGS = "--load", "mine.py", "--method", "scaled", "--noise-var", "1e-4", "--options", "gain=3", "error=0.5"


@pytest.fixture(autouse=True)
def in_a_folder_with_the_method(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(METHOD)
    Path("graph.py").write_text(METHOD + GRAPH)


def nmse_db(capsys, *words):
    assert main(["run", *words, "--json"]) == 0
    return {row["method"]: row["nmse_db"] for row in json.loads(capsys.readouterr().out)["results"]}


@pytest.mark.parametrize("how", [[], ["--processes"]])
def test_run_sets_the_options_of_all_but_the_baseline(how, capsys):
    words = "--load mine.py --method scaled --frames 2 --snr 30 --set n_rb=4 options=gain=0.5,error=1"
    found = nmse_db(capsys, "nr_link", *words.split(), *how)
    assert found["scaled"] == pytest.approx(-6, abs=0.2) and found["single"] < -20


@pytest.mark.parametrize("methods", ["single", "single,scaled"])
def test_another_method_does_not_inherit_a_scripts_options(methods, capsys):
    found = nmse_db(capsys, "graph.py", "--method", methods)
    assert found.pop("single") < -20 and all(value == pytest.approx(0) for value in found.values())


def test_a_sweep_varies_options():
    words = "graph.py --seeds 1 --jobs 1 -o out.csv --vary options gain=0,error=1 gain=0.5"
    assert main(["sweep", *words.split()]) == 0
    rows = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert [float(row["nmse_db"]) for row in rows] == pytest.approx([0, -6], abs=0.2)


@pytest.mark.parametrize("origin", ["mine.py", "graph.py", "module_with_a_method"])
def test_estimate_loads_a_script_or_a_module(origin, monkeypatch, tmp_path):
    (folder := tmp_path / "library").mkdir()
    (folder / "module_with_a_method.py").write_text(METHOD)
    monkeypatch.syspath_prepend(folder)
    np.save("in.npy", ONES)
    assert main(["estimate", "--prg", "3,4", "--load", origin, *FLAGS[2:], "in.npy", "-o", "out.npy"]) == 0
    np.testing.assert_allclose(np.load("out.npy"), 3, atol=0.05)


@pytest.mark.parametrize("command", ["serve --once", "block synchronizer"])
def test_a_program_between_sockets_loads_a_method(command):
    output = free_port()
    with bare(zmq.PUSH) as (push, address), bare(zmq.PULL, output, bind=False) as (pull, _):
        running = background(main, [*command.split(), *FLAGS, "--input", address, "--output", output])
        push.send(pdu(ONES, (3, 4)))
        found = codec.decode(pull.recv())
        push.send(codec.encode_end(1))
        assert codec.decode(pull.recv()) == codec.End(1) and running.result(PATIENCE_S) == 0
    np.testing.assert_allclose(found.samples, 3, atol=0.05)
    assert found.error_var == 0.5


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run graph.py --set options=gian=1", "no option 'gian'; it has gain, error"),
        ("run graph.py --load absent.py", "'absent.py' is neither a file"),
        (
            "serve --input PORT --output PORT --load mine.py --method scaled --options gian=1",
            "no option 'gian'",
        ),
        ("block synchronizer --input PORT --output PORT --options gain", "NAME=VALUE"),
    ],
)
def test_mistakes_are_named(words, cause, capsys):
    assert main([free_port() if word == "PORT" else word for word in words.split()]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
