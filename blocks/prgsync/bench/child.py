"""Measurements that need a process of their own: `python -m prgsync.bench.child TASK [ARGUMENTS]`."""

import contextlib
import io
import json
import sys
from pathlib import Path
from typing import Any

import prgsync


def resident_mb(peak: bool = False) -> float:
    """This process's resident memory. Without /proc, only its peak is known."""
    with contextlib.suppress(OSError):
        status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
        return int(status["VmHWM" if peak else "VmRSS"].split()[0]) * 1024 / 1e6
    import resource

    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def estimate(path: str) -> dict[str, Any]:
    """The peak memory of estimating the slots of a recording blind."""
    block = prgsync.Synchronizer(trust="none")
    for frame in prgsync.FileSource(path).work():
        block.work(frame)
    return {"peak_mb": resident_mb(peak=True)}


def stream(frames: str) -> dict[str, Any]:
    """The memory after the first tenth of a whole link's run, and at its end."""
    count, found = int(frames), []

    def watch(frame: Any) -> None:
        if frame.seq in (count // 10, count - 1):
            found.append(resident_mb())

    source, probe = prgsync.NrSource(prgsync.Pdsch(4, 2), frames=count), prgsync.MseProbe()
    blocks = prgsync.NrChannel(), prgsync.Synchronizer(trust="none"), probe, prgsync.CallbackSink(watch)
    prgsync.Flowgraph().connect(source, *blocks).run()
    return {"early_mb": found[0], "final_mb": found[-1], "nmse_db": probe.nmse_db}


def cell(n_rb: str, users: str, slots: str) -> dict[str, Any]:
    """The memory halfway through a busy cell's slots, at their end, and at most. They are simulated here."""
    from prgsync.bench.busy_cell import RANKS, busy_slots

    count, ranks = int(slots), [RANKS[user % len(RANKS)] for user in range(int(users))]
    block, found = prgsync.Synchronizer(trust="none"), []
    for number, frames in enumerate(busy_slots(int(n_rb), count, ranks)):
        for frame in frames:
            block.work(frame)
        if number in (count // 2, count - 1):
            found.append(resident_mb())
    return {"early_mb": found[0], "final_mb": found[-1], "peak_mb": resident_mb(peak=True)}


def show_help() -> dict[str, Any]:
    """The heavy packages that `prgsync --help` loads."""
    from prgsync.cli.main import main

    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        main(["--help"])
    return {"heavy": len({"scipy", "matplotlib"} & sys.modules.keys())}


if __name__ == "__main__":
    tasks: dict[str, Any] = {"estimate": estimate, "stream": stream, "cell": cell, "help": show_help}
    print(json.dumps(tasks[sys.argv[1]](*sys.argv[2:])))
