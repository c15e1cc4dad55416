"""`prgsync estimate`: estimate the channel in a file of grids, slots or time samples."""

import argparse
import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import track

from prgsync.cli.options import add_block_arguments, add_pdsch_arguments, block_values, pdsch_value
from prgsync.errors import InputError
from prgsync.files import FileSink, FileSource
from prgsync.frame import AXES, Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.ofdm import OfdmDemodulator
from prgsync.probes import MseProbe
from prgsync.runtime.block import as_frames
from prgsync.runtime.pdsch_params import PDSCH_PARAMS
from prgsync.storage import recording
from prgsync.storage.axes import FRAME, channel_axes
from prgsync.storage.detect import read_contents, reading
from prgsync.storage.outputs import check_output
from prgsync.storage.reader import ArrayReader
from prgsync.storage.settings import read_pdsch
from prgsync.storage.stored import describe_shape
from prgsync.sync.prior import Prior
from prgsync.synchronizer import Synchronizer

_NOT_FLAGS = ("prior", "workers", "pdsch")

log = logging.getLogger("prgsync")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add = parser.add_argument
    add("input", metavar="INPUT", help="A .npy, .npz, .mat or SigMF file, or a .prgs recording")
    add("-o", "--output", required=True, help="File to write: .npy, .npz, .mat, .sigmf, .sigmf-meta or .prgs")
    add("--overwrite", action="store_true", help="Replace OUTPUT if it exists")

    add = parser.add_argument_group("what INPUT holds").add_argument
    add(
        "--prg",
        type=int,
        nargs=2,
        metavar=("SYMBOLS", "SUBCARRIERS"),
        help="Channel grids, with PRGs of this size",
    )
    add(
        "--pdsch",
        metavar="FILE",
        help="Received slots, configured by this TOML or JSON file and the flags below",
    )
    add(
        "--axes",
        nargs="+",
        default=[],
        help="The stored axes in order, such as subcarrier,symbol,rx; OUTPUT follows them",
    )
    add("--shape", type=int, nargs="+", metavar="N", help=FileSource.params["shape"].description)
    add("--variable", default="", metavar="NAME", help=FileSource.params["variable"].description)
    add("--pilots", default="", metavar="NAME", help=FileSource.params["pilots"].description)
    add("--offset", type=int, metavar="N", help=FileSource.params["offset"].description)
    add_pdsch_arguments(parser)

    estimator: Any = parser.add_argument_group("estimator")
    add_block_arguments(estimator, Synchronizer, skip=_NOT_FLAGS)
    estimator.add_argument("--prior", metavar="FILE", help="A .npz or .mat file with time_cov and freq_cov")
    estimator.add_argument(
        "--independent", action="store_true", help="Learn nothing from one frame for the next"
    )
    waveform: Any = parser.add_argument_group("time samples (any of these flags says that INPUT holds them)")
    add_block_arguments(waveform, OfdmDemodulator, skip=_NOT_FLAGS)


def run(args: argparse.Namespace) -> int:
    """Estimate every frame of the input, write the output, and print what was done."""
    pdsch, radio = _pdsch(args), block_values(OfdmDemodulator, args, skip=_NOT_FLAGS)
    layout = {name: getattr(args, name) for name in ("prg", "shape", "variable", "pilots", "offset")}
    source = FileSource(
        args.input, pdsch=pdsch, axes=",".join(args.axes), kind="waveform" if radio else "auto", **layout
    )
    sink = FileSink(args.output, overwrite=args.overwrite)
    for path in sink.writes:
        check_output(
            path, overwrite=args.overwrite, inputs=[*source.reads, *filter(None, (args.pdsch, args.prior))]
        )
    settings = block_values(Synchronizer, args, skip=_NOT_FLAGS)
    synchronizer = Synchronizer(
        prior=_prior(Path(args.prior).expanduser()) if args.prior else None, **settings
    )
    tally = _Tally()
    with source.open() as (frames, reader):
        count = None
        if reader is not None:
            sink.axes = "" if args.output.lower().endswith(recording.SUFFIX) else _output_axes(reader)
            count = None if reader.layout.kind == "waveform" else len(reader)
            log.info("reading %s", reader)
        console = Console(stderr=True)
        slots = _slots(frames, pdsch, radio)
        try:
            for frame in track(
                slots, "Estimating", count, console=console, transient=True, disable=not console.is_terminal
            ):
                if args.independent:
                    synchronizer.reset()
                estimate = _estimate(synchronizer, frame, args.input)
                sink.work(estimate)
                tally.add(estimate)
            if not tally.methods:
                raise InputError(f"{args.input}: it holds no whole frame or slot of this configuration")
            sink.flush()
        except KeyboardInterrupt:
            sink.stop()
            log.warning("%s holds only the first %d estimates", args.output, tally.methods.total())
            raise
        finally:
            sink.discard()
    print(f"{args.output}: {tally}")
    return 0


def _pdsch(args: argparse.Namespace) -> Pdsch | None:
    if not args.pdsch:
        return pdsch_value(args)
    return read_pdsch(args.pdsch, **{name: getattr(args, name) for name in PDSCH_PARAMS if name in args})


def _prior(path: Path) -> Prior:
    with ExitStack() as stack, reading(path):
        contents = read_contents(path, stack)
        if not contents.arrays.keys() >= {"time_cov", "freq_cov"}:
            raise InputError(f"a prior needs the matrices time_cov and freq_cov, but it holds {contents}")
        return Prior(contents.arrays["time_cov"].whole(), contents.arrays["freq_cov"].whole())


def _output_axes(reader: ArrayReader) -> str:
    """The input's own axes, with layer after rx for slots."""
    layout = reader.layout
    if layout.kind not in ("observed", "slot"):
        return ",".join((FRAME, *AXES["estimate"]))
    return ",".join(channel_axes(layout.axes[: max(2, len(layout.shape))], layout.kind))


def _slots(frames: Iterator[Frame], pdsch: Pdsch | None, radio: dict[str, Any]) -> Iterator[Frame]:
    """The frames as they are, or demodulated if they are time samples."""
    first = next(frames, None)
    if first is None or first.kind != "waveform":
        yield from chain([first] if first else [], frames)
        return
    if pdsch is None:
        raise InputError(
            "time samples need a PDSCH configuration (--pdsch FILE, or --n-rb and --layers); "
            "if the file holds a channel grid, give --prg and --shape"
        )
    if "carrier_hz" not in radio and first.meta.get("carrier_hz"):
        radio = {**radio, "carrier_hz": first.meta["carrier_hz"]}
        log.info(
            "undoing the phase compensation for %g Hz; --carrier-hz 0 turns that off", radio["carrier_hz"]
        )
    demodulator = OfdmDemodulator(pdsch, **radio)
    for frame in chain([first], frames):
        yield from demodulator.work(frame)
    yield from demodulator.flush()


def _estimate(synchronizer: Synchronizer, frame: Frame, name: str) -> Frame:
    try:
        return next(as_frames(synchronizer.work(frame)))
    except InputError as error:
        raise InputError(f"{name}, frame {frame.seq}: {error}") from None


class _Tally:
    """What the closing line says about all estimates."""

    def __init__(self) -> None:
        self.methods: Counter[str] = Counter()
        self._probe = MseProbe()
        self._noise_var = self._error_var = 0.0
        self._flagged = 0

    def add(self, frame: Frame) -> None:
        self.methods[frame.meta["method"]] += 1
        self._shape = frame.samples.shape
        self._flagged += not frame.meta["report"].get("signal", True)
        self._noise_var += frame.noise_var or 0.0
        self._error_var += frame.error_var or 0.0
        if frame.truth is not None and frame.truth.shape[2:] == frame.samples.shape[2:]:
            self._probe.work(frame)

    def __str__(self) -> str:
        count = self.methods.total()
        return (
            f"{count} estimate{'s' * (count > 1)} of {describe_shape(self._shape)} "
            f"({', '.join(AXES['estimate'])}) by {' and '.join(self.methods)}; "
            f"noise variance {self._noise_var / count:.4g}, expected error {self._error_var / count:.4g}"
            + (f"; NMSE against the stored truth {self._probe.nmse_db:.2f} dB" if self._probe.frames else "")
            + (f"; no channel above the noise in {self._flagged} of {count}" if self._flagged else "")
        )
