"""The blocks that read and write files."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from prgsync.errors import InputError
from prgsync.frame import AXES, Frame
from prgsync.nr.numerology import MAX_FIRST_RB, MAX_RB, SUBCARRIER_SPACINGS_HZ
from prgsync.nr.pdsch import Pdsch
from prgsync.runtime.block import Sink, Source
from prgsync.runtime.params import REQUIRED, param
from prgsync.storage.formats import recording
from prgsync.storage.formats.detect import companions, is_recording, reading
from prgsync.storage.formats.headerless import SAMPLE_TYPES
from prgsync.storage.formats.outputs import check_output
from prgsync.storage.reader import ArrayReader, check_agreement
from prgsync.storage.writer import WITH_VARIABLES, ArrayWriter, output_paths
from prgsync.wire.limits import MAX_AXIS


class FileSource(Source):
    """Read frames from a .prgs recording, a .npy, .npz, MATLAB .mat or SigMF file, or headerless samples.

    What FileSink wrote needs only its path, except .npy, and so do time samples ("waveform") in SigMF or
    such as .cf32 and .sc16, and a .mat file with MATLAB's carrier and pdsch structs. For other files give
    `prg` for channel grids ("observed"), `pdsch` for received slots ("slot"), or the kind "carrier".
    """

    path: str | Path = param(REQUIRED, "File to read")
    prg: tuple[int, int] | None = param(None, "A PRG's symbols and subcarriers, for channel grids")
    pdsch: Pdsch | None = param(None, "Configuration of the first slot, for received slots")
    axes: str = param("", "The stored axes in order, such as subcarrier,symbol,rx")
    variable: str = param("", "The variable to read, where several fit")
    offset: int | None = param(None, "Subcarriers of the first PRG that lie before the grid", low=0)
    pilots: str = param("", "Variable or file that holds the mask of observed cells")
    shape: tuple[int, ...] | None = param(None, "Shape of samples that are stored flat; one length may be -1")
    kind: str = param("auto", "Kind of the frames", choices=("auto", *AXES))
    sample_type: str = param(
        "auto", "Type of headerless samples; by default the file's ending", choices=("auto", *SAMPLE_TYPES)
    )
    antennas: int = param(1, "Antennas interleaved in a headerless file", low=1, high=MAX_AXIS["antenna"])
    more_paths: tuple[str | Path, ...] = param((), "Files of time samples with the further antennas")
    scs_hz: float | None = param(
        None,
        "Subcarrier spacing of a whole carrier; by default 30e3",
        unit="Hz",
        choices=SUBCARRIER_SPACINGS_HZ,
    )
    slot: int | None = param(None, "Number of a whole carrier's first slot; by default 0", low=0)
    carrier_rb: int | None = param(
        None, "Width of a whole carrier from which to cut pdsch", unit="RB", low=1, high=MAX_RB
    )
    carrier_first_rb: int | None = param(
        None, "Common RB at which a whole carrier begins; by default 0", low=0, high=MAX_FIRST_RB
    )

    @property
    def reads(self) -> tuple[Path, ...]:
        """The files that no block may write."""
        files = [
            file for path in (self.path, *self.more_paths) for file in companions(Path(path).expanduser())
        ]
        return *files, *([Path(self.pilots)] if self.pilots else [])

    def work(self) -> Iterator[Frame]:
        with self.open() as (frames, _):
            yield from frames

    @contextmanager
    def open(self) -> Iterator[tuple[Iterator[Frame], ArrayReader | None]]:
        """The frames, and for an array file its reader, which knows their count and stored axes."""
        path = Path(self.path).expanduser()
        options = {name: getattr(self, name) for name in self.params if name != "path"}
        if self.prg and self.pdsch:
            raise InputError(
                "give either --prg for channel grids or a PDSCH configuration for slots, not both"
            )
        with ExitStack() as stack:
            with reading(path):
                reader = None if is_recording(path) else ArrayReader(path, stack, **options)
            frames = self._frames(path, reader)
            stack.callback(frames.close)
            yield frames, reader

    def _frames(self, path: Path, reader: ArrayReader | None) -> Generator[Frame, None, None]:
        with reading(path):
            if reader is not None:
                yield from reader
                return
            for name in (
                "axes",
                "variable",
                "offset",
                "pilots",
                "shape",
                "sample_type",
                "antennas",
                "more_paths",
            ):
                if getattr(self, name) != self.params[name].default:
                    raise InputError(f"a recording holds its own layout; leave out {name}")
            for frame in recording.read_recording(path):
                check_agreement(frame, self.prg, self.pdsch)
                if self.kind not in ("auto", frame.kind):
                    raise InputError(f"it was recorded with frames of kind {frame.kind}, not {self.kind}")
                yield frame


class FileSink(Sink):
    """Write frames to a .prgs recording, or gather them in a .npy, .npz, MATLAB .mat or SigMF file.

    A recording keeps every field of every frame and survives a kill. The other formats appear when the run
    ends, with the frames so far if it was cut short. In .npz and .mat the allocation may change from frame
    to frame; the rest take one layout. Time samples can also go to a headerless file, such as .cf32.
    """

    path: str | Path = param(REQUIRED, "File to write; its ending selects the format")
    overwrite: bool = param(False, "Replace a file that exists")
    axes: str = param("", "The axes to store in order, such as subcarrier,symbol,rx,layer,frame")
    received: bool = param(False, "Also store the grid that each estimate was made from")

    @property
    def writes(self) -> tuple[Path, ...]:
        """The files that it makes."""
        return output_paths(Path(self.path).expanduser())

    def reset(self) -> None:
        self._writer: recording.Recorder | ArrayWriter | None = None

    def start(self) -> None:
        for path in self.writes:
            check_output(path, overwrite=self.overwrite)
        if self.axes and self._records:
            raise InputError("a recording has its own order of axes; leave out axes")
        if self.received and not self._records and self.writes[0].suffix.lower() not in WITH_VARIABLES:
            raise InputError(f"{self.path} cannot hold the received grid; .npz, .mat and .prgs files can")

    def work(self, frame: Frame) -> None:
        self._open().write(frame)

    def flush(self) -> tuple[()]:
        writer, self._writer = self._open(), None
        writer.close(True)
        return ()

    def stop(self) -> None:
        self._close(keep=True)

    def discard(self) -> None:
        """End without writing an array file. A recording keeps its frames and lacks the end frame."""
        self._close(keep=False)

    @property
    def _records(self) -> bool:
        return self.writes[0].suffix.lower() == recording.SUFFIX

    def _open(self) -> recording.Recorder | ArrayWriter:
        """Opening waits for the first frame, so a run that fails before it replaces nothing."""
        if self._writer is None:
            self.start()
            path = Path(self.path).expanduser()
            self._writer = (
                recording.Recorder(path, self.overwrite)
                if self._records
                else ArrayWriter(path, self.overwrite, self.axes, self.received)
            )
        return self._writer

    def _close(self, keep: bool) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close(keep and isinstance(writer, ArrayWriter))
