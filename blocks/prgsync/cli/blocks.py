"""`prgsync blocks`: the block reference, from the declarations."""

import argparse
import inspect
import sys
from collections.abc import Iterable
from itertools import groupby
from types import NoneType
from typing import get_origin

from rich.console import Console
from rich.markdown import Markdown
from rich.table import Table
from rich.text import Text

from prgsync.catalog import block_classes, block_named
from prgsync.runtime.block import BlockBase, Sink, Source
from prgsync.runtime.params import REQUIRED, Param
from prgsync.runtime.registry import user_blocks
from prgsync.runtime.scripts import shipped_scripts
from prgsync.runtime.text import format_value

_PREFACE = """\
# Blocks

`prgsync blocks --markdown` writes this page from the blocks' declarations. Parameters are passed by position,
in the order given, or by keyword. One marked *live* can be assigned while the block runs.
[Flowgraphs](flowgraphs.md) shows how to connect blocks and how to write one. On the command line and in
GNU Radio, each [field of a `Pdsch`](allocations.md) is a parameter of its own.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        metavar="NAME",
        nargs="*",
        help="a block to describe, a script whose own blocks to describe, or FILE.py:CLASS",
    )
    parser.add_argument("--markdown", action="store_true", help="write the reference as Markdown")


def run(args: argparse.Namespace) -> int:
    classes: list[type[BlockBase]] = []
    for name in args.names:
        script = name.endswith(".py") or name in shipped_scripts()
        classes += user_blocks(name).values() if script else [block_named(name)]
    console = Console(width=None if sys.stdout.isatty() else 140)
    if args.markdown:
        print("\n".join(map(_section, classes)) if classes else reference(), end="")
    elif classes:
        console.print(*(Markdown(_section(cls)) for cls in classes))
    else:
        table = Table("Block", "Role", "Purpose", box=None, pad_edge=False)
        for cls in _shipped():
            table.add_row(cls.id, _role(cls), Text(_doc(cls).partition("\n")[0]))
        console.print(table)
        console.print("\n`prgsync blocks NAME` lists a block's parameters.", highlight=False)
    return 0


def reference() -> str:
    """The whole of docs/blocks.md."""
    classes = _shipped()
    roles = [
        f"{role.title()}s: " + ", ".join(f"[{c.__name__}](#{c.__name__.lower()})" for c in group) + "\n"
        for role, group in groupby(classes, _role)
    ]
    return "\n".join([_PREFACE, *roles, *map(_section, classes)])


def _shipped() -> list[type[BlockBase]]:
    return sorted(
        block_classes().values(), key=lambda cls: (("source", "block", "sink").index(_role(cls)), cls.id)
    )


def _role(cls: type[BlockBase]) -> str:
    return "source" if issubclass(cls, Source) else "sink" if issubclass(cls, Sink) else "block"


def _doc(cls: type[BlockBase]) -> str:
    return inspect.cleandoc(cls.__doc__ or "")


def _section(cls: type[BlockBase]) -> str:
    prose, _, attributes = _doc(cls).partition("\nAttributes:\n")
    parts = [f"## {cls.__name__}\n", f"`{cls.id}`: {prose.strip()}\n"]
    if cls.params:
        parts.append(_parameters(cls.params.values()))
    if attributes:
        entries = attributes.replace("\n        ", " ").splitlines()
        pairs = [entry.strip().partition(": ") for entry in entries if entry.strip()]
        parts.append(_table(("Attribute", "Meaning"), [(f"`{name}`", text) for name, _, text in pairs]))
    return "\n".join(parts)


def _parameters(params: Iterable[Param]) -> str:
    rows = [
        (
            f"`{p.name}`",
            _default(p),
            _values(p),
            p.description + f", in {p.unit}" * bool(p.unit) + " (*live*)" * p.live,
        )
        for p in params
    ]
    return _table(("Parameter", "Default", "Values", "Meaning"), rows)


def _default(declared: Param) -> str:
    value = declared.default
    if value is REQUIRED:
        return "required"
    if type(value).__name__ == "Pdsch":
        return f"`Pdsch({value.n_rb}, {value.layers})`"
    return f"`{format_value(value) if isinstance(value, float) else repr(value)}`"


def _values(declared: Param) -> str:
    if declared.options:
        return ", ".join(map(format_value, declared.options))
    kinds = [get_origin(kind) or kind for kind in declared.types if kind is not NoneType]
    bounds = [
        (word, limit) for word, limit in (("from", declared.low), ("to", declared.high)) if limit is not None
    ]
    names = " or ".join(getattr(kind, "__name__", str(kind)) for kind in kinds)
    return " ".join([names, *(f"{word} {format_value(limit)}" for word, limit in bounds)])


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines)
