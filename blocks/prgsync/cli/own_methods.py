"""`--load`: the files and modules that register a user's methods."""

import argparse
from typing import Any

from prgsync.runtime.registry import _load


def add_load_argument(parser: Any) -> None:
    """Add `--load`."""
    parser.add_argument(
        "--load",
        metavar="FILE",
        action="append",
        default=[],
        help="A script or module that registers methods of your own; may be repeated",
    )


def load_methods(args: argparse.Namespace) -> None:
    """Execute what `--load` names. A script runs up to its first `Flowgraph.run`."""
    for origin in args.load:
        _load(origin)
