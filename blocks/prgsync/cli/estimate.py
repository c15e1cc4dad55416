"""`prgsync estimate`: estimate the channel in a file of grids, slots or time samples."""

import argparse
import logging
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import track

from prgsync.cli.capture import SCHEDULE_FLAGS, Capture
from prgsync.cli.estimate_summary import Tally, describe_allocation, stored_shape
from prgsync.cli.options import (
    ListFlag,
    add_block_arguments,
    add_flag,
    add_pdsch_arguments,
    blame_flags,
    block_values,
)
from prgsync.cli.own_methods import add_load_argument, load_methods
from prgsync.errors import InputError
from prgsync.experiments.saving import PLOT_SUFFIXES, prepare, save
from prgsync.files import FileSink, FileSource
from prgsync.frame import AXES, Frame
from prgsync.ofdm import OfdmDemodulator
from prgsync.runtime.pdsch_params import PDSCH_PARAMS
from prgsync.selector import PdschSelector
from prgsync.storage.formats import recording
from prgsync.storage.formats.axes import FRAME, channel_axes
from prgsync.storage.formats.detect import read_contents, reading
from prgsync.storage.formats.outputs import check_output
from prgsync.storage.reader import ArrayReader
from prgsync.sync.prior import Prior
from prgsync.synchronizer import Synchronizer

_NOT_FLAGS = ("prior", "workers", "pdsch")
_STORED = ("sample_rate_hz", "carrier_hz")  # what time samples may state in place of a flag

log = logging.getLogger("prgsync")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.conflict_handler = "resolve"
    parser.set_defaults(files_after_lists="input")
    add = parser.add_argument
    add(
        "input",
        metavar="INPUT",
        nargs="*",
        action="extend",
        help="A .npy, .npz, .mat, SigMF or .prgs file, or headerless samples such as .cf32 and .sc16. "
        "Time samples may come in one file for each antenna",
    )
    add("-o", "--output", required=True, help="File to write: .npy, .npz, .mat, .sigmf, .sigmf-meta or .prgs")
    add("--plot", metavar="FILE", help="Draw the allocations, channel and constellation: .png, .svg or .pdf")
    add("--overwrite", action="store_true", help="Replace OUTPUT if it exists, and keep no earlier plot")
    add("--received", action="store_true", help="Store each slot's received grid as well")

    source = FileSource.params
    holds = parser.add_argument_group("what INPUT holds")
    add = holds.add_argument
    add_flag(holds, source["prg"])
    add(
        "--pdsch",
        metavar="FILE",
        help="Received slots, configured by the flags below and this file: TOML, JSON or MATLAB's structs",
    )
    add(
        "--axes",
        action=ListFlag,
        convert=str,
        item=r"[\w,\s]+",
        default="",
        help="The stored axes in order, such as subcarrier,symbol,rx; OUTPUT follows them",
    )
    add_flag(holds, source["shape"])
    add("--variable", default="", metavar="NAME", help=source["variable"].description)
    add("--pilots", default="", metavar="NAME", help=source["pilots"].description)
    add("--offset", type=int, metavar="N", help=source["offset"].description)
    add(
        "--sample-type",
        default="auto",
        choices=source["sample_type"].options,
        help=source["sample_type"].description,
    )
    add(
        "--antennas", type=int, metavar="N", help=f"{source['antennas'].description}; by default 1, 2, 4 or 8"
    )

    changing: Any = parser.add_argument_group(
        "allocations that change, in time samples or a whole-carrier grid"
    )
    add = changing.add_mutually_exclusive_group().add_argument
    add("--find", action="store_true", help="Find each slot's allocations from their DM-RS, and print them")
    add("--schedule", metavar="FILE", help=PdschSelector.params["schedule"].description)
    add_block_arguments(changing, PdschSelector, skip=PdschSelector.params.keys() - set(SCHEDULE_FLAGS))

    add_pdsch_arguments(parser)

    estimator: Any = parser.add_argument_group("estimator")
    add_block_arguments(estimator, Synchronizer, skip=_NOT_FLAGS)
    add_load_argument(estimator)
    estimator.add_argument("--prior", metavar="FILE", help="A .npz or .mat file with time_cov and freq_cov")
    estimator.add_argument(
        "--independent", action="store_true", help="Learn nothing from one frame for the next"
    )
    waveform: Any = parser.add_argument_group(
        "time samples (any of these flags but the carrier's RBs says that INPUT holds them)"
    )
    add_block_arguments(waveform, OfdmDemodulator, skip=_NOT_FLAGS)


def run(args: argparse.Namespace) -> int:
    """Estimate every frame of the input, write the output, and print what was done."""
    if not args.input:
        raise InputError("the following arguments are required: INPUT (see prgsync estimate --help)")
    load_methods(args)
    try:
        _run(args)
    except InputError as error:
        raise InputError(_blamed(str(error), args)) from error
    return 0


def _blamed(message: str, args: argparse.Namespace) -> str:
    """The message, naming the flag or the file that each value came from."""
    given = {name for name, value in vars(args).items() if value not in (None, "", "auto")}
    if args.prior and (misfit := re.search(r"frame \d+: (prior .*)", message)):
        return f"{args.prior}: {misfit[1]}"
    names = filter(None, (*args.input, args.pdsch, args.schedule, args.prior, args.output))
    if any(message.startswith((name, str(Path(name).expanduser()))) for name in names):
        return blame_flags(message, given)
    if any(name in message and name not in given for name in _STORED):
        return blame_flags(f"{args.input[0]}: {message}", given)
    return blame_flags(message, given | PDSCH_PARAMS.keys() | OfdmDemodulator.params.keys())


def _run(args: argparse.Namespace) -> None:
    capture = Capture(args)
    sink = FileSink(args.output, overwrite=args.overwrite, received=args.received)
    inputs = [*capture.reads, *filter(None, [args.prior])]
    for path in sink.writes:
        check_output(path, overwrite=args.overwrite, inputs=inputs)
    plot = _Plot(args.plot, [*inputs, *sink.writes]) if args.plot else None
    settings = block_values(Synchronizer, args, skip=_NOT_FLAGS)
    settings |= {"track": False} if args.independent else {}
    synchronizer = Synchronizer(
        prior=_prior(Path(args.prior).expanduser()) if args.prior else None, **settings
    )
    tally, console = Tally(), Console(stderr=True)
    with capture.open() as frames:
        count = None
        if (reader := capture.reader) is not None:
            sink.axes = "" if args.output.lower().endswith(recording.SUFFIX) else _output_axes(reader)
            count = None if reader.layout.kind in ("waveform", "carrier") else len(reader)
        # The lines of --find show the progress themselves, and a bar would draw them into stderr.
        quiet = args.find or not console.is_terminal
        try:
            for frame in track(frames, "Estimating", count, console=console, transient=True, disable=quiet):
                if args.find:
                    print(describe_allocation(frame))
                if args.independent:
                    synchronizer.reset()
                estimate, raised = _estimate(synchronizer, frame, args.input[0])
                sink.work(estimate)
                tally.add(estimate, raised)
                if plot:
                    plot.survey.add(estimate)
            sink.flush()
        except KeyboardInterrupt:
            sink.stop()
            log.warning("%s holds only the first %d estimates", args.output, len(tally))
            raise
        finally:
            sink.discard()
    print(f"{args.output}: {tally.closing_line(stored_shape(sink), capture.left_out)}", flush=True)
    if plot:
        plot.write(f"{', '.join(args.input)}: {tally.quality()}", args.overwrite)


class _Plot:
    """The sheet of --plot. matplotlib loads only with it."""

    def __init__(self, name: str, taken: list[Any]) -> None:
        from prgsync.experiments.sheet import Survey

        try:
            self._path, self.survey = prepare(name, PLOT_SUFFIXES, taken), Survey()
        except InputError as error:
            raise InputError(f"--plot: {error}") from None

    def write(self, title: str, overwrite: bool) -> None:
        from prgsync.experiments.plots import file_bytes

        save(self._path, file_bytes(self.survey.draw(title), self._path.suffix), overwrite)


def _prior(path: Path) -> Prior:
    with ExitStack() as stack, reading(path):
        contents = read_contents(path, stack)
        if not contents.arrays.keys() >= {"time_cov", "freq_cov"}:
            raise InputError(f"a prior needs the matrices time_cov and freq_cov, but it holds {contents}")
        return Prior(contents.arrays["time_cov"].whole(), contents.arrays["freq_cov"].whole())


def _output_axes(reader: ArrayReader) -> str:
    """The input's own axes, with layer after rx for slots. A carrier's allocations get an axis of frames."""
    layout = reader.layout
    if layout.kind not in ("observed", "slot", "carrier"):
        return ",".join((FRAME, *AXES["estimate"]))
    names = channel_axes(layout.axes[: max(2, len(layout.shape))], layout.kind)
    if layout.kind == "carrier" and FRAME not in names:
        names = (FRAME, *names) if names[0] == "symbol" else (*names, FRAME)
    return ",".join(names)


def _estimate(synchronizer: Synchronizer, frame: Frame, name: str) -> tuple[Frame, list[str]]:
    """The estimate, and the warnings that it drew."""
    try:
        with warnings.catch_warnings(record=True) as raised:
            estimate = synchronizer.work(frame)
    except InputError as error:
        raise InputError(f"{name}, frame {frame.seq}: {error}") from None
    return estimate, [str(warning.message) for warning in raised]
