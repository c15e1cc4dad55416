"""The note that prgsync stores beside its own arrays, so that they read back without options."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any, Self

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.storage.formats.documents import parse_json
from prgsync.wire.allocations import VERSIONS, format_version

_SAID_IF_SET = ("carrier", "table", "received", "maps")


@dataclass
class Note:
    """The layout of one stored variable. It is saved as a JSON object with these keys and `version`.

    Attributes:
        variable: the name of the array that it describes.
        shape: that array's shape, and `axes` the names of its axes.
        slots: each frame's slot number, where frames are slots.
        radio: a waveform's `sample_rate_hz` and `carrier_hz`, where known.
        carrier: the `scs_hz`, `carrier_first_rb` and `n_id` of whole carriers.
        table: the variables of the slot table. With them and no `pdsch`, the allocation changes.
        received: whether the variable of that name holds the received grids.
        maps: the variables that hold the estimates' maps of noise and error.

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
    carrier: dict[str, Any] = field(default_factory=dict)
    table: list[str] = field(default_factory=list)
    received: bool = False
    maps: list[str] = field(default_factory=list)

    def dumps(self) -> str:
        """The note as JSON, in the oldest version that a reader cannot misread."""
        keys = {key: value for key, value in vars(self).items() if value or key not in _SAID_IF_SET}
        version = 2 if self.table and not self.pdsch else format_version(self.kind, self.pdsch)
        return json.dumps(
            {"version": version, **keys, "pdsch": self.pdsch and self.pdsch.stated()}, default=vars
        )

    @classmethod
    def loads(cls, text: str) -> Self:
        """Read a note. Keys that a later release added within this version are passed over."""
        keys = parse_json(text)
        if keys.get("version") not in VERSIONS:
            raise InputError(
                f"it has prgsync layout version {keys.get('version')!r}; this prgsync reads 1 and 2"
            )
        note = cls(**{each.name: keys[each.name] for each in dataclasses.fields(cls) if each.name in keys})
        note.pdsch = Pdsch(**keys["pdsch"]) if note.pdsch else None
        return note
