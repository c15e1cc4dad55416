"""The note that prgsync stores beside its own arrays, so that they read back without options."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Self

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.storage.documents import parse_json

VERSION = 1


@dataclass
class Note:
    """The layout of one stored variable. It is saved as a JSON object with these keys and `version`.

    Attributes:
        variable: the name of the array that it describes.
        shape: that array's shape, and `axes` the names of its axes.
        slots: each frame's slot number, where there is a `pdsch`.
        radio: a waveform's `sample_rate_hz` and `carrier_hz`, where known.

    The other attributes are those of the frames.
    """

    kind: str | None = None
    variable: str | None = None
    shape: tuple[int, ...] | None = None
    axes: tuple[str, ...] | None = None
    prg: tuple[int, int] | None = None
    offset: int = 0
    stride: tuple[int, int] = (1, 1)
    pdsch: Pdsch | None = None
    slots: list[int] = field(default_factory=list)
    radio: dict[str, float] = field(default_factory=dict)

    def dumps(self) -> str:
        """The note as JSON."""
        return json.dumps({"version": VERSION, **dataclasses.asdict(self)})

    @classmethod
    def loads(cls, text: str) -> Self:
        """Read a note. Keys that a later release added within this version are passed over."""
        keys = parse_json(text)
        if keys.get("version") != VERSION:
            raise InputError(
                f"it has prgsync layout version {keys.get('version')!r}; this prgsync reads {VERSION}"
            )
        note = cls(**{each.name: keys[each.name] for each in dataclasses.fields(cls) if each.name in keys})
        note.pdsch = Pdsch(**keys["pdsch"]) if note.pdsch else None
        return note
