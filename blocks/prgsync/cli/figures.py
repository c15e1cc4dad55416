"""`prgsync figures`: the paper's three figures and the NR curves, with their numbers."""

import argparse
import warnings
from pathlib import Path

from prgsync.cli.experiment_options import add_cluster_arguments, add_overwrite_argument
from prgsync.cli.main import INTERRUPTED
from prgsync.cli.sweep import explain_resuming
from prgsync.errors import ModelWarning
from prgsync.experiments.saving import as_csv, prepare, save
from prgsync.experiments.store import Store

FIGURES = ("paper_snr", "paper_refinement", "paper_lengths", "nr_curves")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FOLDER", default="figures", help="(default: figures)")
    parser.add_argument(
        "--only", nargs="+", choices=FIGURES, default=FIGURES, metavar="NAME", help=", ".join(FIGURES)
    )
    parser.add_argument(
        "--frames", metavar="N", type=int, help="frames per seed (default: 1 field or 10 slots)"
    )
    add_cluster_arguments(parser, seeds=25)
    add_overwrite_argument(parser)


def run(args: argparse.Namespace) -> int:
    from prgsync.experiments.figures import STUDIES

    warnings.simplefilter("ignore", ModelWarning)  # the figures break the paper's model on purpose
    for name in dict.fromkeys(args.only):
        study = STUDIES[name]
        sweeps = study.sweeps(args.seeds, args.frames)
        frames = sweeps[0].cases[0]["frames"]
        table, plot = (prepare(Path(args.output, name + suffix), [suffix]) for suffix in (".csv", ".png"))
        with Store(table.with_suffix(".points.jsonl"), sweeps[0].script, args.overwrite) as store:
            try:
                for sweep in sweeps:
                    sweep.run(store, args.jobs, args.scheduler)
            except KeyboardInterrupt:
                explain_resuming(store, args.overwrite)
                return INTERRUPTED
        rows = [row for sweep in sweeps for row in sweep.rows(store)]
        rows += study.references(rows)
        size = f"{args.seeds} seeds" + ("" if frames == "1" else f" of {frames} frames")
        save(table, as_csv(rows), args.overwrite)
        save(plot, study.draw(rows, size), args.overwrite)
        print(plot, table, sep="\n", flush=True)
    return 0
