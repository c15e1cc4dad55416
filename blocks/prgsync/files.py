"""The blocks that read and write files."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from prgsync.errors import InputError
from prgsync.frame import AXES, Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.runtime.block import Sink, Source
from prgsync.runtime.params import REQUIRED, param
from prgsync.storage import recording
from prgsync.storage.detect import companions, is_recording, reading
from prgsync.storage.outputs import check_output
from prgsync.storage.reader import ArrayReader, check_agreement
from prgsync.storage.writer import ArrayWriter, output_paths


class FileSource(Source):
    """Read frames from a .prgs recording, or from a .npy, .npz, MATLAB .mat or SigMF file.

    What FileSink wrote needs only its path, except .npy. For other files give `prg` for channel grids
    ("observed"), `pdsch` for received slots ("slot"), or neither for time samples in SigMF ("waveform").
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

    @property
    def reads(self) -> tuple[Path, ...]:
        """The files that no block may write."""
        return *companions(Path(self.path).expanduser()), *([Path(self.pilots)] if self.pilots else [])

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
            for name in ("axes", "variable", "offset", "pilots", "shape"):
                if getattr(self, name) != self.params[name].default:
                    raise InputError(f"a recording holds its own layout; leave out {name}")
            for frame in recording.read_recording(path):
                check_agreement(frame, self.prg, self.pdsch)
                if self.kind not in ("auto", frame.kind):
                    raise InputError(f"it was recorded with frames of kind {frame.kind}, not {self.kind}")
                yield frame


class FileSink(Sink):
    """Write frames to a .prgs recording, or gather them in a .npy, .npz, MATLAB .mat or SigMF file.

    A recording keeps every field of every frame and survives a kill. The other formats take frames of
    one layout, and appear when the run ends, with the frames so far if it was cut short.
    """

    path: str | Path = param(REQUIRED, "File to write; its ending selects the format")
    overwrite: bool = param(False, "Replace a file that exists")
    axes: str = param("", "The axes to store in order, such as subcarrier,symbol,rx,layer,frame")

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
                else ArrayWriter(path, self.overwrite, self.axes)
            )
        return self._writer

    def _close(self, keep: bool) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close(keep and isinstance(writer, ArrayWriter))
