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
from prgsync.runtime.pdsch_params import PDSCH_PARAMS
from prgsync.runtime.text import format_value, has_text_form, parse_value


def add_block_arguments(
    parser: argparse.ArgumentParser, cls: type[BlockBase], skip: Collection[str] = ()
) -> None:
    """Add a flag for each parameter that text can express. A flag that is not given sets no attribute."""
    for name, declared in cls.params.items():
        if name in skip:
            continue
        if Pdsch in declared.types:
            add_pdsch_arguments(parser, declared.default if isinstance(declared.default, Pdsch) else None)
        elif has_text_form(declared.annotation):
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
            if (pdsch := pdsch_value(args, base)) is not None:
                values[name] = pdsch
        elif name in args:
            values[name] = getattr(args, name)
    return values


def add_pdsch_arguments(parser: argparse.ArgumentParser, default: Pdsch | None = None) -> None:
    """Add one flag for each field of `Pdsch`. The help shows the values of `default`."""
    group = parser.add_argument_group("PDSCH configuration")
    for name, declared in PDSCH_PARAMS.items():
        value = getattr(default, name, None if declared.default is REQUIRED else declared.default)
        _add_flag(group, dataclasses.replace(declared, default=value))


def pdsch_value(args: argparse.Namespace, base: Pdsch | None = None) -> Pdsch | None:
    """`base` with the fields that flags gave. Without a base, None if they gave no field."""
    given = {name: getattr(args, name) for name in PDSCH_PARAMS if name in args}
    if base is not None:
        return base.replace(**given)
    if given and not given.keys() >= {"n_rb", "layers"}:
        raise InputError("a PDSCH configuration needs both --n-rb and --layers")
    return Pdsch(**given) if given else None


def _add_flag(parser: Any, declared: Param) -> None:
    text = declared.description + (f", in {declared.unit}" if declared.unit else "")
    if declared.options:
        text += ": " + ", ".join(map(format_value, declared.options))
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
