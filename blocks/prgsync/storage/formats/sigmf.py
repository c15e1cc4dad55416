"""SigMF recordings: a pair of files, an archive, or a collection with one recording per antenna.

The `sigmf` package translates the datatypes and computes the hash. It is imported on use, since that takes
a tenth of a second. What it cannot do within our formats and limits is done here:

- Metadata: it reads only plain UTF-8 and expects `captures` to be a list, which refuses files from Windows
  and MATLAB. It does not follow `core:global_index`.
- Samples: it maps the whole dataset into memory, and `read_samples` rounds to single precision.
- Archives: it inflates a compressed one into memory, without a limit, and reads no collection in one.
- Writing: it stamps its own version into the metadata, and copies an archive's samples through the
  temporary folder.

docs/prgsync.sigmf-ext.md defines our extension.
"""

import gzip
import json
import lzma
import math
import re
import tarfile
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError, whole_number
from prgsync.storage.formats.antenna_files import side_by_side
from prgsync.storage.formats.documents import parse_json, plain_value, read_text
from prgsync.storage.formats.npy import open_member
from prgsync.storage.formats.stored import MAX_VARIABLES, NOTE, Contents, Raw, write_samples

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MAX_READ_BYTES = 2**28
_MAX_STREAMS = 256
# The specification's grammar. The package would guess at any other text, such as a type with no byte order.
_DATATYPE = re.compile(r"[cr]((f32|f64|[iu]32|[iu]16)_[lb]e|[iu]8(_[lb]e)?)")

Opener = Callable[[str], tuple[IO[bytes], int]]


def read_sigmf(path: Path, stack: ExitStack, verify: bool = True) -> Contents:
    """List the samples as one (sample, channel) array. `verify` checks their stated hash."""
    opened: list[Path] = []

    def beside(name: str) -> tuple[IO[bytes], int]:
        opened.append(path.with_name(name))
        if not opened[-1].is_file():
            raise InputError(f"its companion {name!r} is missing")
        return stack.enter_context(opened[-1].open("rb")), opened[-1].stat().st_size

    if path.name.lower().endswith(ARCHIVES):
        names, opener = _archive(path, stack)
        found = [n for n in names if n.endswith(COLLECTION)] or [n for n in names if n.endswith(META)]
        if len(found) != 1:
            raise InputError(f"it holds the recordings {found[:20]}; unpack it and name one")
        name = found[0]
    else:
        name, opener = path.stem + META if path.suffix == DATA else path.name, beside
    contents = (_collection if name.endswith(COLLECTION) else _recording)(name, opener, verify)
    contents.paths = tuple(opened)
    return contents


def _recording(name: str, opener: Opener, verify: bool) -> Contents:
    from sigmf.hashing import calculate_sha512

    document = parse_json(read_text(opener(name)[0]))
    info, captures = document.get("global"), document.get("captures") or [{}]
    captures = [captures] if isinstance(captures, dict) else captures  # MATLAB's jsonencode does that.
    if not isinstance(info, dict):
        raise InputError('it has no "global" object')
    version = str(info.get("core:version", "1")).lstrip("v")
    if version.partition(".")[0] not in ("0", "1"):
        raise InputError(f"it has SigMF version {version}; versions 0 and 1 are read")
    extensions = info.get("core:extensions")
    for extension in extensions if isinstance(extensions, list) else ():
        if extension.get("optional") is False and extension.get("name") != NOTE:
            raise InputError(f"it demands the SigMF extension {extension.get('name')!r}")
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError("it has headers between its captures, which are not read")
    dtype = _datatype(info.get("core:datatype"))
    channels = _count(info, "core:num_channels", 1)
    start = _count(captures[0], "core:header_bytes", 0)
    trailing = _count(info, "core:trailing_bytes", 0)
    stream, length = opener(_plain_name(info.get("core:dataset") or name[: -len(META)] + DATA))
    if verify and "core:sha512" in info and calculate_sha512(fileobj=stream) != info["core:sha512"].lower():
        raise InputError("its samples do not match core:sha512; remove that key to read them anyway")
    contents = Contents(full_scale=True)
    count = max(0, length - start - trailing) // (channels * dtype.itemsize)
    contents.add("samples", Raw("samples", (count, channels), dtype, stream, start))
    if f"{NOTE}:layout" in info:
        contents.note = json.dumps(info[f"{NOTE}:layout"])
    carriers = {_hertz(capture, "core:frequency") for capture in captures} - {None}
    if len(carriers) > 1:
        raise InputError(f"it hops between {len(carriers)} frequencies; split it by capture")
    stated = {"sample_rate_hz": _hertz(info, "core:sample_rate"), "carrier_hz": next(iter(carriers), None)}
    contents.radio = {key: value for key, value in stated.items() if value is not None}
    contents.jumps = _jumps(captures, _count(info, "core:offset", 0))
    return contents


def _jumps(captures: list[dict[str, Any]], offset: int) -> tuple[tuple[int, int], ...]:
    """Where core:global_index breaks the count: the sample in the file, and in the stream from its first on.

    A capture without that key follows on from the one before it.
    """
    if not any("core:global_index" in capture for capture in captures[1:]):
        return ()
    starts = [_count(capture, "core:sample_start", 0) for capture in captures]
    if starts != sorted(starts):
        raise InputError("its captures are not in the order of core:sample_start")
    offset *= starts[0] >= offset  # Indices should count from core:offset, but not every writer's do.
    lead = {
        start - offset: _count(capture, "core:global_index", 0) - start
        for start, capture in zip(starts, captures, strict=True)
        if "core:global_index" in capture
    }
    origin = latest = lead.get(starts[0] - offset, 0)
    jumps = []
    for start, ahead in lead.items():
        if start + ahead < origin:
            raise InputError(
                f"at sample {start}, core:global_index falls below the first one; split it there"
            )
        if ahead != latest:
            jumps.append((start, start + ahead - origin))
        latest = ahead
    return tuple(jumps)


def _count(table: Mapping[str, Any], key: str, least: int) -> int:
    return whole_number(key, plain_value(table.get(key, least)), least)


def _hertz(table: Mapping[str, Any], key: str) -> float | None:
    value = plain_value(table.get(key))
    if value is not None and (type(value) not in (int, float) or not math.isfinite(value)):
        raise InputError(f"{key} must be a number of Hz, not {table[key]!r}")
    return None if value is None else float(value)


def _datatype(text: object) -> np.dtype[Any]:
    from sigmf.sigmffile import dtype_info

    if not (match := _DATATYPE.fullmatch(str(text).strip().lower())):
        raise InputError(f"core:datatype must be such as cf32_le, ci16_be or cu8, not {text!r}")
    return dtype_info(match[0])["sample_dtype"]


def _plain_name(name: str) -> str:
    if "/" in name or "\\" in name:
        raise InputError(f"it names {name!r}, but its companions must lie in the same folder")
    return name


def _collection(name: str, opener: Opener, verify: bool) -> Contents:
    listed = parse_json(read_text(opener(name)[0]))["collection"]["core:streams"]
    whole_number("the number of core:streams", len(listed), 1, _MAX_STREAMS)
    names = [entry["name"] if isinstance(entry, dict) else entry[0] for entry in listed]
    parts = [_recording(_plain_name(each) + META, opener, verify) for each in names]
    if len({part.arrays["samples"].shape if part.arrays else None for part in parts}) > 1:
        raise InputError(f"its recordings {names} differ in length")
    return side_by_side(parts, names)


class _Bounded:
    """A stream that refuses the huge reads that a tar header can demand."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_READ_BYTES:
            raise InputError(f"it would take {size:,} bytes at once; unpack it first")
        return self._stream.read(size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _archive(path: Path, stack: ExitStack) -> tuple[list[str], Opener]:
    members: dict[str, Callable[[], tuple[Any, int]]] = {}
    suffix = path.suffix.lower()
    if suffix == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        listed: list[Any] = [
            (m.filename, lambda m=m: (open_member(zipped, m), m.file_size))
            for m in zipped.infolist()
            if not m.is_dir()
        ]
    else:
        unpack: Any = {".gz": gzip.open, ".xz": lzma.open}.get(suffix, open)
        stream: Any = _Bounded(stack.enter_context(unpack(path, "rb")))
        tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))  # noqa: SIM115
        files = [m for m in islice(tar, MAX_VARIABLES) if m.isreg() and not m.issparse()]
        listed = [(m.name, lambda m=m: (tar.extractfile(m), m.size)) for m in files]
    for full_name, member in listed:
        name = PurePosixPath(full_name).name
        if name.endswith(META) and name in members:
            raise InputError(f"it holds several recordings named {name!r}; unpack it and name one")
        if not name.startswith("._"):  # macOS adds these.
            members[name] = member

    def opener(name: str) -> tuple[IO[bytes], int]:
        if name not in members:
            raise InputError(f"its member {name!r} is missing")
        return members[name]()

    return list(members), opener


def describe(samples: NDArray[Any], note: str, radio: Mapping[str, float] | None) -> bytes:
    """The metadata of a recording. With `radio`, `samples` is a waveform with one column per channel."""
    from sigmf.utils import get_data_type_str

    info = {
        "core:datatype": get_data_type_str(np.empty(0, samples.dtype.newbyteorder("<"))),
        "core:version": "1.2.0",
        "core:num_channels": 1 if radio is None else samples.size // len(samples),
        "core:recorder": "prgsync",
        "core:extensions": [{"name": NOTE, "version": "1.0.0", "optional": True}],
        f"{NOTE}:layout": json.loads(note),
    }
    capture: dict[str, float] = {"core:sample_start": 0}
    if radio and "sample_rate_hz" in radio:
        info["core:sample_rate"] = radio["sample_rate_hz"]
    if radio and "carrier_hz" in radio:
        capture["core:frequency"] = radio["carrier_hz"]
    return json.dumps({"global": info, "captures": [capture], "annotations": []}, indent=2).encode() + b"\n"


def write_archive(path: Path, name: str, samples: NDArray[Any], metadata: bytes) -> None:
    """Write a .sigmf archive that holds the recording `name`."""
    with path.open("wb") as file:
        for suffix, size in ((META, len(metadata)), (DATA, samples.nbytes)):
            member = tarfile.TarInfo(f"{name}/{name}{suffix}")
            member.size = size
            file.write(member.tobuf(tarfile.PAX_FORMAT))
            file.write(metadata) if suffix == META else write_samples(file, samples)
            file.write(bytes(-size % tarfile.BLOCKSIZE))
        file.write(bytes(2 * tarfile.BLOCKSIZE))
