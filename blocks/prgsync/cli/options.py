"""Command-line flags from the declarations of a block's parameters."""

import argparse
import dataclasses
from collections.abc import Collection
from functools import partial
from typing import Any

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.runtime.block import BlockBase
from prgsync.runtime.params import REQUIRED, Param
from prgsync.runtime.pdsch_params import PDSCH_PARAMS, pdsch_params
from prgsync.runtime.text import format_value, has_text_form, notation_of, parse_value


def add_block_arguments(
    parser: argparse.ArgumentParser, cls: type[BlockBase], skip: Collection[str] = ()
) -> None:
    """Add a flag for each parameter that text can express. A flag that is not given sets no attribute.

    A parameter with the name of a field of the block's `Pdsch` shares that field's flag.
    """
    shared = _shared(cls, skip)
    for name, declared in cls.params.items():
        if name in skip:
            continue
        if Pdsch in declared.types:
            add_pdsch_arguments(parser, declared.default if isinstance(declared.default, Pdsch) else None)
        elif has_text_form(declared.annotation) and name not in shared:
            _add_flag(parser, declared)


def block_values(
    cls: type[BlockBase], args: argparse.Namespace, skip: Collection[str] = ()
) -> dict[str, Any]:
    """The keyword arguments for `cls` that the flags of `add_block_arguments` gave."""
    values = {}
    for name, declared in cls.params.items():
        if name in skip:
            continue
        if Pdsch in declared.types:
            base = declared.default if isinstance(declared.default, Pdsch) else None
            if (pdsch := pdsch_value(args, base, _shared(cls, skip))) is not None:
                values[name] = pdsch
        elif name in args:
            values[name] = getattr(args, name)
    return values


def add_pdsch_arguments(parser: argparse.ArgumentParser, default: Pdsch | None = None) -> None:
    """Add one flag for each field of `Pdsch`. The help shows the values of `default`."""
    group = parser.add_argument_group("PDSCH configuration")
    for declared in (pdsch_params(default) if default else PDSCH_PARAMS).values():
        _add_flag(
            group, dataclasses.replace(declared, default=None) if declared.default is REQUIRED else declared
        )


def pdsch_value(
    args: argparse.Namespace, base: Pdsch | None = None, shared: Collection[str] = ()
) -> Pdsch | None:
    """`base` with the fields that flags gave. Without a base, None if they gave only `shared` ones."""
    given = {name: getattr(args, name) for name in PDSCH_PARAMS if name in args}
    if base is not None:
        return base.replace(**given)
    if given.keys() <= set(shared):
        return None
    if not given.keys() >= {"n_rb", "layers"}:
        raise InputError("a PDSCH configuration needs both --n-rb and --layers")
    return Pdsch(**given)


def _shared(cls: type[BlockBase], skip: Collection[str]) -> set[str]:
    names = cls.params.keys() - set(skip)
    return names & PDSCH_PARAMS.keys() if any(Pdsch in cls.params[name].types for name in names) else set()


def _add_flag(parser: Any, declared: Param) -> None:
    text = declared.description + (f", in {declared.unit}" if declared.unit else "")
    if declared.options:
        text += ": " + ", ".join(map(format_value, declared.options))
    elif notation := notation_of(declared.annotation):
        text += f": {notation}"
    if declared.default not in (REQUIRED, None, "", ()):
        text += f" (default: {format_value(declared.default)})"
    how: dict[str, Any] = {"type": partial(_convert, declared)}
    if declared.annotation is bool:
        how = {"action": argparse.BooleanOptionalAction}
    parser.add_argument(
        "--" + declared.name.replace("_", "-"),
        default=argparse.SUPPRESS,
        required=declared.default is REQUIRED,
        help=text.replace("%", "%%"),
        **how,
    )


def _convert(declared: Param, text: str) -> Any:
    try:
        return parse_value(declared.name, declared.annotation, text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
