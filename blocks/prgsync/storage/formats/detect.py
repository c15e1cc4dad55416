"""Tell a file's format from its first bytes, and turn a parser's faults into messages."""

import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tokenize import TokenError

from prgsync.errors import InputError
from prgsync.storage.formats import headerless, mat5, mat73, npy, recording, sigmf
from prgsync.storage.formats.antenna_files import side_by_side
from prgsync.storage.formats.outputs import same_file
from prgsync.storage.formats.stored import Contents

_DAMAGE = (
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, EOFError, OSError, RuntimeError),
    *(
        SyntaxError,
        TokenError,
        struct.error,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        tarfile.TarError,
    ),
)
_SIGMF = (sigmf.META, sigmf.DATA, sigmf.COLLECTION, *sigmf.ARCHIVES)
_HEADERS = (
    b"\x93NUMPY",
    b"PK\3\4",
    b"MATLAB",
    b"\x89HDF",
    b"# Created by Octave",
    b"version https://git-lfs",
)
_LOOKALIKES = {
    b"# Created by Octave": "it is in Octave's text format; save it with -v7",
    b"Octave-1": "it is in Octave's binary format; save it with -v7",
    b"\x89HDF": "it is HDF5 but no MATLAB file; save it as .npz, or with -v7 or -v7.3",
    b"\x80": "it looks like a pickle, which is never loaded; save it with numpy.save",
    b"version https://git-lfs": "it is a Git LFS pointer; fetch the file with `git lfs pull`",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong inside becomes an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it") from None
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({str(error)[:200]})"
        raise InputError(f"{path}: {cause}") from error


def is_recording(path: Path) -> bool:
    """Whether the file begins as a recording does, however soon it ends."""
    head = _head(path)[:8]
    return recording.MAGIC.startswith(head) and (bool(head) or path.suffix == recording.SUFFIX)


def is_matlab(path: Path) -> bool:
    """Whether there is such a file, and it begins as a .mat file does."""
    return path.is_file() and _head(path).startswith(b"MATLAB")


def read_antennas(paths: Sequence[Path], stack: ExitStack, sample_type: str, antennas: int) -> Contents:
    """List what the first file holds, with the antennas of the others beside its own."""
    parts = [_read_any(paths[0], stack, sample_type, antennas)]
    for count, path in enumerate(paths[1:], 1):
        if any(same_file(path, other) for other in paths[:count]):
            raise InputError(f"{path} is named twice, but each antenna needs a file of its own")
        with reading(path):
            parts.append(_read_any(path, stack, sample_type, antennas))
    return side_by_side(parts, [path.name for path in paths]) if paths[1:] else parts[0]


def _read_any(path: Path, stack: ExitStack, sample_type: str, antennas: int) -> Contents:
    """Samples alone can begin with any bytes, so only a long signature overrules their ending."""
    named = headerless.ENDINGS.get(path.suffix.lower()) if sample_type == "auto" else sample_type
    if named and not _head(path).startswith(_HEADERS) and not path.name.lower().endswith(_SIGMF):
        return headerless.read_headerless(path, stack, named, antennas)
    contents = read_contents(path, stack)
    if sample_type != "auto" or antennas > 1:
        raise InputError("it states its own type and shape; leave out --sample-type and --antennas")
    return contents


def companions(path: Path) -> tuple[Path, ...]:
    """The file and, for SigMF, the other files that its samples come from."""
    if path.suffix not in (sigmf.META, sigmf.DATA, sigmf.COLLECTION):
        return (path,)
    with ExitStack() as stack, reading(path):
        return path, *sigmf.read_sigmf(path, stack, verify=False).paths


def read_contents(path: Path, stack: ExitStack) -> Contents:
    """List what an array file holds. Its streams stay open until `stack` closes."""
    head = _head(path)
    if path.name.lower().endswith(_SIGMF):
        return sigmf.read_sigmf(path, stack)
    if head.startswith(b"\x93NUMPY"):
        return npy.read_npy(path, stack)
    if head.startswith(b"PK"):
        return npy.read_npz(path, stack)
    if head[126:] in (b"IM", b"MI"):
        version = int.from_bytes(head[124:126], "little" if head[126:] == b"IM" else "big")
        if version not in (0x100, 0x200):
            raise InputError(f"it has MAT-file version {version:#06x}; those of -v6, -v7 and -v7.3 are read")
        return (mat5.read_mat5 if version == 0x100 else mat73.read_mat73)(path, stack)
    for start, explanation in _LOOKALIKES.items():
        if head.startswith(start) and (start != b"\x80" or path.suffix in (".pkl", ".pickle", ".npy")):
            raise InputError(explanation)
    formats = f".npy, .npz, .mat (-v6, -v7 or -v7.3), SigMF or a {recording.SUFFIX} recording"
    advice = "if it holds time samples with no header, give their --sample-type, such as cf32 or sc16"
    raise InputError(f"it is not {formats}; {advice}" if head else "it is empty")


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError("it is a folder, pipe or device, not a file")
    with path.open("rb") as file:
        return file.read(128)
