"""The finished points of a sweep, one JSON line each after a header. See docs/sweeps.md."""

import hashlib
import json
import logging
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from prgsync import __version__
from prgsync.errors import InputError
from prgsync.runtime.scripts import Script

FORMAT, VERSION = "prgsync-sweep", 1

log = logging.getLogger("prgsync")


@dataclass(frozen=True)
class Point:
    """One run: its methods (none for the script's own), its sorted settings as text, and its seed."""

    methods: tuple[str, ...]
    settings: tuple[tuple[str, str], ...]
    seed: int

    def __str__(self) -> str:
        return ", ".join([*map("=".join, self.settings), f"seed {self.seed}"])


@dataclass(frozen=True)
class Outcome:
    """What one method gave at one point. `baseline` is the method that its gain is measured against."""

    method: str
    statistics: str
    baseline: str | None
    figures: dict[str, float]


class Store:
    """Appends each point as it is finished, so that at worst the line being written is lost.

    Attributes:
        outcomes: the points in the file.
    """

    def __init__(self, path: Path, script: Script, overwrite: bool = False) -> None:
        self.path = path
        self.outcomes: dict[Point, list[Outcome]] = {}
        self._header = {
            "format": FORMAT,
            "version": VERSION,
            "prgsync": __version__,
            "flowgraph": script.name,
            "sha256": hashlib.sha256(script.source.replace(b"\r\n", b"\n")).hexdigest(),
        }
        self._file = path.open("a+b", buffering=0)
        try:
            self._lock()
            self._resume(overwrite)
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, point: Point, outcomes: list[Outcome]) -> None:
        """Record a finished point."""
        results = [
            vars(outcome)
            | {"figures": {k: v if math.isfinite(v) else str(v) for k, v in outcome.figures.items()}}
            for outcome in outcomes
        ]
        self._write(vars(point) | {"settings": dict(point.settings), "results": results})
        self.outcomes[point] = outcomes

    def _write(self, record: dict[str, Any]) -> None:
        line = json.dumps(record).encode() + b"\n"
        while line:
            line = line[self._file.write(line) :]

    def _lock(self) -> None:
        with suppress(ImportError):
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another sweep is writing {self.path}") from None
            except OSError:
                pass  # some network file systems have no locks

    def _resume(self, overwrite: bool) -> None:
        self._file.seek(0)
        data = b"" if overwrite else self._file.read()
        *lines, torn = data.split(b"\n")
        if not lines and not json.dumps(self._header).encode().startswith(torn):
            raise self._refusal("is not a stored sweep")
        for number, line in enumerate(lines, 1):
            try:
                (self._read_point if number > 1 else self._read_header)(json.loads(line))
            except InputError:
                raise
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
                raise self._refusal(
                    f"is damaged in line {number}" if number > 1 else "is not a stored sweep"
                ) from None
        self._file.truncate(len(data) - len(torn))
        if not lines:
            self._write(self._header)

    def _read_header(self, header: Any) -> None:
        if header["format"] != FORMAT:
            raise ValueError
        if header["version"] != VERSION:
            raise self._refusal(
                f"has {FORMAT} version {header['version']!r}, but this prgsync reads {VERSION}"
            )
        if header["sha256"] != self._header["sha256"]:
            raise self._refusal(
                f"holds a sweep of another script, or another state of {header['flowgraph']!r}"
            )
        if header["prgsync"] != __version__:
            log.warning("%s was begun by prgsync %s, whose numbers may differ", self.path, header["prgsync"])

    def _read_point(self, record: Any) -> None:
        point = Point(tuple(record["methods"]), tuple(sorted(record["settings"].items())), record["seed"])
        self.outcomes[point] = [
            Outcome(
                r["method"], r["statistics"], r["baseline"], {k: float(v) for k, v in r["figures"].items()}
            )
            for r in record["results"]
        ]

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} {reason}; choose another output, or start again with --overwrite")
