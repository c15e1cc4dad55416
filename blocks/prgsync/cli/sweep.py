"""`prgsync sweep`: a flowgraph over a grid of settings and seeds."""

import argparse
import logging

from prgsync.cli.experiment_options import (
    add_cluster_arguments,
    add_experiment_arguments,
    experiment_settings,
)
from prgsync.cli.main import INTERRUPTED
from prgsync.errors import InputError
from prgsync.experiments.display import print_table
from prgsync.experiments.saving import PLOT_SUFFIXES, as_csv, prepare, save
from prgsync.experiments.store import Store
from prgsync.experiments.sweep import Sweep, first_graph
from prgsync.experiments.variants import listed_methods, listed_values, set_methods, split_words
from prgsync.runtime.flowgraph import Flowgraph
from prgsync.runtime.scripts import Script

log = logging.getLogger("prgsync")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("flowgraph", nargs="?", default="nr_link", help="as for `run` (default: nr_link)")
    parser.add_argument("--snr", metavar="DB", nargs="+", action="extend", help="signal-to-noise ratios")
    parser.add_argument(
        "--vary",
        metavar=("NAME", "VALUE"),
        nargs="+",
        action="append",
        default=[],
        help="a parameter, named as for --set, and its values; may be repeated: --vary doppler_hz 10,100. "
        "Put spaces between values that are lists themselves",
    )
    add_cluster_arguments(parser, seeds=10)
    parser.add_argument("--seed", metavar="N", type=int, default=0, help="first seed (default: 0)")
    add_experiment_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="CSV file to write, with the finished points beside it (default: FLOWGRAPH_sweep.csv)",
    )


def run(args: argparse.Namespace) -> int:
    script = Script.find(args.flowgraph)
    graph = first_graph(script)
    if methods := listed_methods(graph, args.method or ()):
        set_methods(graph, methods)  # since --vary may name a block by its method
    grid = _grid(args, graph)
    sweep = Sweep(script, methods, grid, range(args.seed, args.seed + args.seeds))
    varied = [name for name in grid if len({case[name] for case in sweep.cases}) > 1]
    table = prepare(args.output or f"{script.name}_sweep.csv", [".csv"], sweep.inputs)
    plot = prepare(args.plot, PLOT_SUFFIXES, sweep.inputs) if args.plot else None
    with Store(table.with_suffix(".points.jsonl"), script, args.overwrite) as store:
        try:
            sweep.run(store, args.jobs, args.scheduler)
        except KeyboardInterrupt:
            print_table(sweep.rows(store), hide=grid.keys() - varied)
            explain_resuming(store, args.overwrite)
            return INTERRUPTED
    rows = sweep.rows(store)
    save(table, as_csv(rows), args.overwrite)
    if plot:
        from prgsync.experiments.plots import plot_sweep

        fixed = [f"{name}={value}" for name, value in sweep.cases[0].items() if name not in varied]
        title = ", ".join([script.name, *fixed, f"{args.seeds} seeds"])
        save(plot, plot_sweep(title, rows, varied, plot.suffix), args.overwrite)
    print_table(rows, hide=grid.keys() - varied)
    return 0


def explain_resuming(store: Store, overwrite: bool) -> None:
    """Say how to go on after Ctrl-C."""
    change = " without --overwrite" if overwrite else ""
    log.warning("interrupted: run the same command%s to resume from %s", change, store.path)


def _grid(args: argparse.Namespace, graph: Flowgraph) -> dict[str, list[str]]:
    varied = [[name, *listed_values(graph, name, words)] for name, *words in args.vary]
    fixed = [[name, text] for name, text in experiment_settings(args, {}).items()]
    grid = {"snr_db": split_words(args.snr)} if args.snr else {}
    for name, *values in [*varied, *fixed]:
        if not values:
            raise InputError(
                f"--vary takes a name and then its values, as in --vary n_rb 24 48; {name!r} has none"
            )
        if name in grid:
            raise InputError(f"{name} is set twice")
        grid[name] = values
    return grid
