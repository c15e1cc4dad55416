"""Children that start as new interpreters, as on macOS and Windows, give what threads and forks give."""

import json
import multiprocessing
import os
import subprocess
import sys
import threading

import pytest

from prgsync import Block, BlockError, Flowgraph, NullSink, PaperSource, param
from prgsync.runtime.spawning import process_context

# Nothing here stands under `if __name__ == "__main__"`.
SCRIPT = """
import dataclasses, json, logging, multiprocessing, os, sys, threading, warnings
import numpy as np
from prgsync import *

if os.environ["START"] == "spawn":
    multiprocessing.set_start_method("spawn")
    os.fork = None
print("executed", file=sys.stderr)
np.random.seed(5)
register_method("halved", lambda problem: 0)

@dataclasses.dataclass
class Tally:
    frames: int = 0

class Dither(Block):
    shape: object = param(None, "Function of the samples")

    def reset(self):
        self.tally, self.lock, self.count = Tally(), threading.Lock(), self.add

    def add(self):
        self.tally.frames += 1

    def work(self, frame):
        with self.lock:
            self.count()
        self.method = Synchronizer("halved").method
        if frame.seq == 1:
            logging.getLogger("prgsync").warning("heard %d", frame.seq)
            warnings.warn("doubted", ModelWarning)
        return frame.replace(samples=self.shape(frame.samples), kind="estimate")

class Shake(Block):
    def work(self, frame):
        return frame.replace(samples=frame.samples + np.random.normal(0, 0.1))

gain, work = 0.9, Dither.work
dither, probe = Dither(lambda samples: gain * samples), MseProbe()
shake = [Shake()] * ("sweep" not in os.environ["MODE"])
graph = Flowgraph().connect(PaperSource(frames=4), PaperChannel(), *shake, dither, probe)
graph.run(processes=os.environ["MODE"] == "processes")
assert type(dither.tally) is Tally and Dither.work is work
print(json.dumps([probe.nmse_db, dither.tally.frames, dither.method]))
"""


def execute(folder, start, mode, *words):
    (folder / "mine.py").write_text(SCRIPT)
    env = os.environ | {"START": start, "MODE": mode}
    done = subprocess.run([sys.executable, *words], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def spawn(monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_all_start_methods", lambda: ["spawn"])


@pytest.mark.parametrize(
    "words", [["mine.py"], ["-m", "prgsync.cli.main", "run", "mine.py"]], ids=["python", "command"]
)
def test_a_scripts_own_blocks_give_the_same_results(tmp_path, words):
    threads, spawned = (
        execute(tmp_path, "", "threads", *words),
        execute(tmp_path, "spawn", "processes", *words),
    )
    assert spawned.stdout == threads.stdout
    assert json.loads(spawned.stdout.splitlines()[-1])[1:] == [4, "halved"]
    assert spawned.stderr.count("executed") == 1
    for word in "heard 1", "doubted":
        said, wanted = ([x for x in run.stderr.splitlines() if word in x] for run in (spawned, threads))
        assert said == wanted != []


def test_a_sweep_gives_the_same_table(tmp_path):
    words = ["-m", "prgsync.cli.main", "sweep", "mine.py", "--snr", "0", "9", "--seeds", "2", "--jobs", "2"]
    execute(tmp_path, "", "sweep", *words, "-o", "usual.csv")
    said = execute(tmp_path, "spawn", "sweep", *words, "-o", "spawned.csv").stderr
    assert (tmp_path / "spawned.csv").read_text() == (tmp_path / "usual.csv").read_text()
    assert said.count("executed") > 1 and said.count("prgsync: warning: heard 1") == 4


@pytest.mark.parametrize(("platform", "method"), [("darwin", "spawn"), ("win32", "spawn"), ("linux", "fork")])
def test_only_linux_forks(monkeypatch, platform, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: None)
    monkeypatch.setattr(sys, "platform", platform)
    assert process_context().get_start_method() == method


class Call(Block):
    function: object = param(None, "Function of a frame")

    def work(self, frame):
        self.function(frame)


def run(block):
    Flowgraph().connect(PaperSource(frames=3), block, NullSink()).run(processes=True)


def test_a_fault_keeps_its_class_and_place(spawn):
    class Refusal(Exception):
        pass

    def refuse(frame):
        raise Refusal("no")

    with pytest.raises(BlockError, match=r"call: Refusal: no \(test_spawning.py, line") as caught:
        run(Call(refuse))
    assert isinstance(caught.value.__cause__, Refusal)


def test_shared_values_are_shared(spawn):
    count = multiprocessing.get_context("spawn").Value("i")
    run(Call(lambda frame: setattr(count, "value", count.value + 1)))
    assert count.value == 3


def test_what_cannot_cross_is_named(spawn):
    lock, block = threading.Lock(), Call(len)

    class Locking(Block):
        def work(self, frame):
            lock.locked()

    block.lock = lock
    for unfit, name in (
        (Call(lambda _: lock), "parameter function"),
        (block, "attribute lock"),
        (Locking(), "global"),
    ):
        with pytest.raises(BlockError, match=f"{name} .*cannot go to another process"):
            run(unfit)
    assert not multiprocessing.active_children()
