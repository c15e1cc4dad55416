"""`prgsync run`: execute a flowgraph script with changed settings, and show what its probes measure."""

import argparse
import json
import logging
import math
import sys
from array import array
from collections import Counter, defaultdict
from contextlib import nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from prgsync.cli.experiment_options import add_experiment_arguments, experiment_settings
from prgsync.cli.main import INTERRUPTED
from prgsync.cli.own_methods import add_load_argument, load_methods
from prgsync.errors import InputError
from prgsync.experiments.display import print_table, progress
from prgsync.experiments.probe_results import Result, results_of
from prgsync.experiments.saving import PLOT_SUFFIXES, prepare, save
from prgsync.experiments.variants import (
    BASELINE,
    listed_methods,
    set_methods,
    set_parameters,
    set_seed,
    split_words,
)
from prgsync.runtime.block import BlockBase, Source
from prgsync.runtime.flowgraph import Flowgraph, Transport
from prgsync.runtime.scripts import Script, shipped_scripts

log = logging.getLogger("prgsync")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("flowgraph", help=f"a script's path, or one of {', '.join(shipped_scripts())}")
    parser.add_argument("--snr", metavar="DB", help="signal-to-noise ratio")
    parser.add_argument("--seed", metavar="N", type=int, help="seed from which every block's own follows")
    add_experiment_arguments(parser)
    add_load_argument(parser)
    parser.add_argument("--transport", choices=("zmq", "direct"), help="ZeroMQ sockets or direct calls")
    parser.add_argument("--processes", action="store_true", help="run blocks in processes, not threads")
    parser.add_argument("--json", action="store_true", help="print the results as one JSON object")


def run(args: argparse.Namespace) -> int:
    if args.processes and args.transport == "direct":
        raise InputError("separate processes need the transport 'zmq'")
    if args.snr and len(split_words([args.snr])) > 1:
        raise InputError("--snr takes one value here; `prgsync sweep` takes a list")
    session = _Session(args)
    options = [name for name, value in vars(args).items() if value not in (None, []) and value is not False]
    program = args.flowgraph in shipped_scripts() and b"Flowgraph(" not in session.script.source
    if program and options != ["flowgraph"]:
        raise InputError(f"{args.flowgraph} is an example program that takes no options")
    with suppress(_Interrupted), redirect_stdout(sys.stderr) if args.json else nullcontext():
        load_methods(args)
        try:
            session.script.run(session.run)
        finally:
            session.conclude()
    if not session.reports and not program:
        raise InputError(f"{session.script.path} builds no Flowgraph")
    return INTERRUPTED if any(report["interrupted"] for report in session.reports) else 0


class _Interrupted(BaseException):
    """Ends a script that would start another run after Ctrl-C."""


class _Session:
    """Runs each flowgraph that the script would run."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.stdout = args, sys.stdout
        self.script = Script.find(args.flowgraph)
        self.settings = experiment_settings(args, {"snr_db": args.snr})
        self.plot: Path | None = None
        self.reports: list[dict[str, Any]] = []
        self.traces: dict[str, dict[str, array]] = {}

    def run(self, graph: Flowgraph, transport: Transport, processes: bool) -> None:
        args = self.args
        if self.reports and self.reports[-1]["interrupted"]:
            raise _Interrupted
        if args.method:
            args.method = listed_methods(graph, args.method)
            set_methods(graph, args.method)
        if args.seed is not None:
            set_seed(graph, args.seed)
        set_parameters(graph, self.settings)
        if args.plot:
            if not any(hasattr(block, "summary") for block in graph.blocks):
                raise InputError("there is nothing to plot, since the flowgraph has no probe")
            used = [p for b in graph.blocks for p in (*getattr(b, "reads", ()), *getattr(b, "writes", ()))]
            self.plot = prepare(args.plot, PLOT_SUFFIXES, used)
        transport = args.transport or ("zmq" if args.processes else transport)
        frames, traces = self._watch(graph, transport, args.processes or (processes and transport == "zmq"))
        results = results_of(graph)
        self.traces = {
            r.label: {k: v for probe in r.probes for k, v in traces[probe].items()} for r in results
        }
        self.reports.append(self._report(results, frames, graph.interrupted))
        if not args.json:
            print_table(self.reports[-1]["results"])

    def conclude(self) -> None:
        """Print the JSON and draw the plot. Of several runs, they show the last."""
        if not self.reports:
            return
        report = self.reports[-1]
        if self.args.json:
            runs = {"runs": self.reports} if len(self.reports) > 1 else {}
            print(json.dumps(_strict(report | runs)), file=self.stdout)
        if self.plot and not report["frames"]:
            log.warning("no frame was measured, so there is no plot")
        elif self.plot:
            from prgsync.experiments.plots import plot_run

            title = ", ".join([self.script.name, *map("=".join, self.settings.items())])
            save(
                self.plot,
                plot_run(title, report["results"], self.traces, self.plot.suffix),
                self.args.overwrite,
            )

    def _watch(self, graph: Flowgraph, transport: Transport, processes: bool) -> tuple[int, Any]:
        """Run with progress. Return the frames that passed through, and each probe's figures by frame."""
        counts = Counter[BlockBase]()
        traces: Any = defaultdict(lambda: defaultdict(lambda: array("d")))
        totals = [vars(block).get("frames") for block in graph.blocks if isinstance(block, Source)]
        total = min((number for number in totals if isinstance(number, int)), default=None)

        def passed() -> int:
            return min((counts[block] for block in graph.blocks), default=0)

        with progress(self.script.name, total, "frames") as show:

            def monitor(block: BlockBase, figures: dict[str, float]) -> None:
                counts[block] += 1
                show(passed())
                for name, value in figures.items() if self.plot else ():
                    traces[block][name].append(value)

            graph.run(transport, processes, monitor)
        return passed(), traces

    def _report(self, results: list[Result], frames: int, interrupted: bool) -> dict[str, Any]:
        report: dict[str, Any] = {"nmse_db": {}}
        for result in results:
            unasked = self.args.method and result.baseline is result and BASELINE not in self.args.method
            for name, value in {} if unasked else result.figures.items():
                report.setdefault(name, {})[result.label] = value
        return report | {
            "flowgraph": self.script.name,
            "frames": min((result.frames for result in results if result.frames is not None), default=frames),
            "interrupted": interrupted,
            "results": [result.row() for result in results],
        }


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
