"""`prgsync grc`: install the blocks in GNU Radio Companion, start it, and generate block files."""

import argparse
import os
import shutil
import sys
from pathlib import Path

from prgsync.bridges.gnuradio import require_gnuradio
from prgsync.bridges.grc.block_files import shipped_files, user_files
from prgsync.bridges.grc.install import install, write_files
from prgsync.errors import InputError

_ORIGIN = "a script or module with blocks of your own"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the actions install, open and generate."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    installer = actions.add_parser("install", help="Add the blocks to Companion's search path")
    installer.add_argument("origins", nargs="*", metavar="FILE", help=_ORIGIN + ", to add as well")
    start = actions.add_parser(
        "open", help="Start Companion under this Python, so that it can run the blocks"
    )
    start.add_argument("flowgraphs", nargs="*", type=Path, metavar="FLOWGRAPH", help="a .grc file")
    generate = actions.add_parser("generate", help="Write block files from the blocks' declarations")
    generate.add_argument(
        "origins", nargs="*", metavar="FILE", help=_ORIGIN + "; by default the shipped ones"
    )
    generate.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help="where to write")


def run(args: argparse.Namespace) -> int:
    """Carry out one action."""
    if args.action == "open":
        _open(args.flowgraphs)
    elif args.action == "install":
        config, folders = install(args.origins)
        print(f"{config} now leads Companion to", *folders, sep="\n  ")
        print(f"Examples: {folders[0].with_name('flowgraphs')}/*.grc")
        print("Start Companion with `prgsync grc open`, so that its Run button uses this Python.")
    else:
        files = {name: text for origin in args.origins for name, text in user_files(origin).items()}
        files = files or shipped_files()
        write_files(files, args.output)
        print(*(args.output / name for name in files), sep="\n")
    return 0


def _open(flowgraphs: list[Path]) -> None:
    require_gnuradio()
    if missing := [path for path in flowgraphs if not path.is_file()]:
        raise InputError(f"there is no file {missing[0]}")
    if not (companion := shutil.which("gnuradio-companion")):
        raise InputError("gnuradio-companion is not on the PATH")
    os.execv(sys.executable, [sys.executable, companion, *(str(path.resolve()) for path in flowgraphs)])
