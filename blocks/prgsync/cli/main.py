"""The `prgsync` command. Only the module of the command that is asked for is imported."""

import argparse
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, NoReturn

from prgsync import __version__
from prgsync.errors import InputError, PrgsyncError

COMMANDS = {
    "run": "Run a flowgraph and compare its estimators",
    "serve": "Estimate the frames that arrive on a ZeroMQ socket",
    "block": "Run one block as its own program",
    "keys": "Make CurveZMQ keys for links between machines",
    "estimate": "Estimate the channel in a file",
    "sweep": "Run a flowgraph over a grid of settings and seeds",
    "figures": "Draw the paper's figures and the NR curves",
    "bench": "Measure speed and accuracy beside the baselines",
    "blocks": "List the blocks and their parameters",
    "grc": "Install the blocks in GNU Radio Companion",
}
_MODULES = {"block": "block_program"}  # the others have their command's name
MISTAKE, INTERRUPTED, BROKEN_PIPE = 2, 130, 141

log = logging.getLogger("prgsync")


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes -1e-3 for a number."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{"allow_abbrev": False, **kwargs})
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


class _Stderr(logging.Handler):
    """Looks `sys.stderr` up for every record, since a progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        sys.stderr.write(f"prgsync: {level}{record.getMessage()}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with _console():
            status = _dispatch(words)
            sys.stdout.flush()
            return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        print("prgsync: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (PrgsyncError, OSError, MemoryError) as error:
        if os.environ.get("PRGSYNC_TRACEBACK"):
            raise
        print("prgsync: error:", " ".join(str(error).splitlines()) or "out of memory", file=sys.stderr)
        return MISTAKE


def _dispatch(words: list[str]) -> int:
    parser = _Parser(
        prog="prgsync", description="5G NR channel estimation across PRGs with unknown precoders."
    )
    parser.add_argument("--version", action="version", version=f"prgsync {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary + ".")
        if words[:1] == [name]:
            module = import_module(f"prgsync.cli.{_MODULES.get(name, name)}")
            module.add_arguments(command)
    args = parser.parse_args(words or ["--help"])
    return module.run(args)


@contextmanager
def _console() -> Iterator[None]:
    """Send logs and warnings to stderr, one line each, and treat SIGTERM like Ctrl-C."""
    with ExitStack() as undo:
        handler = _Stderr()
        log.addHandler(handler)
        undo.callback(log.removeHandler, handler)
        undo.callback(log.setLevel, log.level)
        log.setLevel(logging.INFO)
        undo.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
        if threading.current_thread() is threading.main_thread():
            undo.callback(
                signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
            )
        yield


if __name__ == "__main__":
    sys.exit(main())
