"""`prgsync figures`: the figures of the paper and of the manual, with their numbers."""

import argparse
import warnings
from pathlib import Path

from prgsync.cli.experiment_options import add_cluster_arguments, add_overwrite_argument
from prgsync.cli.main import INTERRUPTED
from prgsync.cli.options import ListFlag
from prgsync.cli.sweep import explain_resuming
from prgsync.errors import ModelWarning
from prgsync.experiments.bler import print_needed_snr
from prgsync.experiments.saving import as_csv, prepare, save
from prgsync.experiments.store import Store

FIGURES = ("paper_snr", "paper_refinement", "paper_lengths", "nr_curves", "prg_borders")
_ON_REQUEST = ("nr_bler",)  # It needs Sionna.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FOLDER", default="figures", help="(default: figures)")
    parser.add_argument(
        "--only",
        action=ListFlag,
        convert=_names,
        default=FIGURES,
        metavar="NAME",
        help=f"{', '.join(FIGURES)}, or with Sionna, and only if named, {', '.join(_ON_REQUEST)}",
    )
    parser.add_argument(
        "--frames",
        metavar="N",
        type=int,
        help="frames per seed (default: 1 field, 10 slots or 20 coded slots)",
    )
    add_cluster_arguments(parser, seeds=25)
    add_overwrite_argument(parser)


def _names(text: str) -> list[str]:
    names, known = text.replace(",", " ").split() or [text], (*FIGURES, *_ON_REQUEST)
    if unknown := [name for name in names if name not in known]:
        raise argparse.ArgumentTypeError(f"invalid choice: {unknown[0]!r} (choose from {', '.join(known)})")
    return names


def run(args: argparse.Namespace) -> int:
    from prgsync.experiments.figures import STUDIES, draw_prg_borders

    warnings.simplefilter("ignore", ModelWarning)  # the figures break the paper's model on purpose
    for name in dict.fromkeys(args.only):
        if name == "prg_borders":
            plot = prepare(Path(args.output, name + ".png"), [".png"])
            save(plot, draw_prg_borders(), args.overwrite)
            print(plot, flush=True)
            continue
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
        if "bler" in rows[0]:
            print_needed_snr(rows)
    return 0
