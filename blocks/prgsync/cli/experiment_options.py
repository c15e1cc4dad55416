"""The flags that `run`, `sweep` and `figures` share."""

import argparse
from collections.abc import Mapping

from prgsync.errors import InputError


def add_experiment_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that change a flowgraph, and those for its plot."""
    parser.add_argument("--frames", metavar="N", help="frames that each source sends")
    parser.add_argument("--method", metavar="NAME", nargs="+", action="extend", help="methods to compare")
    parser.add_argument(
        "--trust",
        choices=("all", "noise", "none"),
        help="which true statistics the methods other than the baseline are told; they learn the rest",
    )
    parser.add_argument(
        "--set",
        metavar="NAME=VALUE",
        nargs="+",
        action="extend",
        default=[],
        help="set a parameter in all blocks that have it, or as BLOCK.NAME in one: n_rb=273 precoder=svd",
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the results into a .png, .svg or .pdf file")
    add_overwrite_argument(parser)


def add_overwrite_argument(parser: argparse.ArgumentParser) -> None:
    """Add `--overwrite`."""
    parser.add_argument(
        "--overwrite", action="store_true", help="replace earlier results, rather than keep them"
    )


def add_cluster_arguments(parser: argparse.ArgumentParser, seeds: int) -> None:
    """Add the flags that say how many seeds a sweep runs, and where."""
    parser.add_argument(
        "--seeds", metavar="N", type=_positive, default=seeds, help=f"runs per setting (default: {seeds})"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", metavar="N", type=_positive, help="local processes (default: one per core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")


def experiment_settings(args: argparse.Namespace, further: Mapping[str, str | None]) -> dict[str, str]:
    """The parameter values, as text, from the flags of `add_experiment_arguments` and from `further`."""
    given = {"frames": args.frames, "trust": args.trust, **further}
    settings = {name: text for name, text in given.items() if text is not None}
    for pair in args.set:
        name, equals, text = pair.partition("=")
        if not name or not equals:
            raise InputError(f"--set takes NAME=VALUE, not {pair!r}")
        if name in settings:
            raise InputError(f"{name} is set twice")
        settings[name] = text
    return settings


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)
