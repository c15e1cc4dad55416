"""The one rule for writing files: no output replaces an input, nor an earlier result unless asked to."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from prgsync.errors import InputError

AnyPath = str | os.PathLike[str]


def same_file(first: AnyPath, second: AnyPath) -> bool:
    """Whether two names lead to one file, through links too. The file need not exist."""
    first, second = os.path.expanduser(first), os.path.expanduser(second)
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_output(path: AnyPath, *, overwrite: bool = False, inputs: Iterable[AnyPath] = ()) -> Path:
    """Return `path` if it may be written, or raise an `InputError`. Call it before long work too.

    An empty file or a device holds no result, so it may always be written. An input never may.
    """
    path = Path(os.path.expanduser(path))
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if any(same_file(path, source) for source in inputs):
        raise InputError(f"{path} is also an input; write to another name")
    if not overwrite and path.is_file() and path.stat().st_size:
        raise InputError(
            f"{path} exists; choose another name, or replace it with --overwrite (overwrite=True)"
        )
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")
    return path


def open_output(path: AnyPath, mode: str = "w", *, overwrite: bool = False, **options: Any) -> IO[Any]:
    """Open a file that grows during a run and is of use when cut short. `options` go to `open`."""
    path = check_output(path, overwrite=overwrite)
    return open(path, mode if path.exists() else mode.replace("w", "x"), **options)


@contextmanager
def whole_output(path: AnyPath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch name with the same suffix, which becomes `path` if the body succeeds.

    A failure or a full disk thus leaves no half-written file and keeps the earlier result.
    """
    path = check_output(path, overwrite=overwrite)
    if path.exists() and not path.is_file():
        yield path
        return
    target = path.resolve()
    scratch = target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.part{path.suffix}")
    try:
        yield scratch
        check_output(path, overwrite=overwrite)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
