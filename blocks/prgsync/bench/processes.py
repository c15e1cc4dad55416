"""The sections on whole processes: their memory, and how they start."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

from prgsync.bench.results import Effort, Section
from prgsync.bench.workload import slots
from prgsync.errors import PrgsyncError
from prgsync.files import FileSink
from prgsync.nr.numerology import MAX_RB
from prgsync.nr.pdsch import Pdsch

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
FLAT = 1.02
CELL_USERS, CELL_MB, CELL_FLAT = 8, 300, 1.05


def _child(*words: object) -> dict[str, Any]:
    """What a task of `prgsync.bench.child` found, and the life of its process in `seconds`."""
    command = [sys.executable, "-P", "-m", "prgsync.bench.child", *map(str, words)]
    start = perf_counter()
    done = subprocess.run(command, env=os.environ | _ONE_THREAD, capture_output=True, text=True)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise PrgsyncError(f"the measuring process failed: {cause}")
    return json.loads(done.stdout) | {"seconds": perf_counter() - start}


def _estimating(pdsch: Pdsch, count: int) -> dict[str, Any]:
    """A process that estimates recorded slots."""
    with tempfile.TemporaryDirectory() as folder:
        sink = FileSink(path := Path(folder, "slots.prgs"))
        for frame in slots(pdsch, count):
            sink.work(frame.replace(truth=None, sent=None))
        sink.flush()
        return _child("estimate", path)


def memory(section: Section, effort: Effort) -> None:
    """Resident memory, with Python, NumPy and SciPy in it."""
    n_rb = MAX_RB if max(effort.widths) >= 273 else max(effort.widths)
    peak = _estimating(Pdsch(n_rb, 8, dmrs_symbols=(2, 3, 10, 11)), 3)["peak_mb"]
    section.row(f"{n_rb} RB, 8x8", "auto, blind", peak_mb=peak)
    section.at_most(f"MB of a process that estimates {n_rb} RB, 8x8", peak, 500)
    run = _child("stream", effort.stream_frames)
    section.row(f"{effort.stream_frames:,} slots", "whole link, 4 RB, 2x2", **run)
    growth = run["final_mb"] / run["early_mb"]
    section.at_most(f"Memory after {effort.stream_frames:,} frames over that after a tenth", growth, FLAT)
    n_rb, count = max(effort.widths), effort.stream_frames // 10
    run, name = _child("cell", n_rb, CELL_USERS, count), f"{n_rb} RB, {CELL_USERS} moving users"
    section.row(f"{count:,} slots", name, **run)
    section.at_most(f"MB of a process with {name}, after {count:,} slots", run["final_mb"], CELL_MB)
    section.at_most("That memory over the same halfway", run["final_mb"] / run["early_mb"], CELL_FLAT)


def startup(section: Section, effort: Effort) -> None:
    """From starting Python to its exit."""
    helping, estimating = _child("help"), _estimating(Pdsch(min(effort.widths), 4), 1)
    section.row("new process", "prgsync --help", seconds=helping["seconds"])
    section.row(
        "new process", f"one slot of {min(effort.widths)} RB from a file", seconds=estimating["seconds"]
    )
    section.at_most("Of SciPy and matplotlib, loaded by prgsync --help", helping["heavy"], 0)
