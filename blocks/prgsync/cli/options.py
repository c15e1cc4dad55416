"""Command-line flags from the declarations of a block's parameters."""

import argparse
import dataclasses
import re
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, get_args, get_origin

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.reserved import Reserved
from prgsync.runtime.block import BlockBase
from prgsync.runtime.params import REQUIRED, Param
from prgsync.runtime.pdsch_params import PDSCH_PARAMS, pdsch_params
from prgsync.runtime.text import format_value, has_text_form, notation_of, parse_value

_LIST_WORD = r"[-\d,:/;\s()\[\]]+"  # of numbers or reserved cells, which no file is named like
# A name without an underscore is also a plain word, unless something is said of it.
_PARAMETER = re.compile(
    r"(?<![^\s(])([a-z]+(_[a-z]+)+(?![\w/=-]|\.\w)|[a-z]+(?=(\[\d\])? must ))|^[a-z]+(?= is )"
)


class ListFlag(argparse.Action):
    """A list with commas or spaces between its items.

    In a command that has the default `files_after_lists`, the words from the first that does not match
    `item` on are files, and are added to the argument of that name.
    """

    def __init__(
        self, convert: Callable[[str], Any], item: str = _LIST_WORD, joint: str = ",", **kwargs: Any
    ) -> None:
        super().__init__(nargs="+", **kwargs)
        self._convert, self._item, self._joint = convert, item, joint

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: str | None = None) -> None:
        count = len(words)
        if files := getattr(namespace, "files_after_lists", None):
            count = next((n for n in range(1, count) if not re.fullmatch(self._item, words[n])), count)
            setattr(namespace, files, [*(getattr(namespace, files) or ()), *words[count:]])
        items = map(_with_commas, words[:count])
        try:
            setattr(namespace, self.dest, self._convert(self._joint.join(items)))
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None


def _with_commas(word: str) -> str:
    """A quoted list such as "3 4" with commas for its spaces."""
    return re.sub(r"(?<=\d)\s+(?=-?\d)", ",", word) if re.fullmatch(_LIST_WORD, word) else word


def flag_of(name: str) -> str:
    """A parameter's flag."""
    return "--" + name.replace("_", "-")


def blame_flags(message: str, flags: Collection[str]) -> str:
    """An error's message with these parameters spelled as their flags.

    If it states a rule for one of them, the names of files and blocks before that rule are dropped.
    """
    named = _PARAMETER.sub(lambda name: flag_of(name[0]) if name[0] in flags else name[0], message)
    named = re.sub(r"(--[a-z-]+)\[\d\]", r"each of \1", named)
    rule = re.search(r"(?:^|: )((each of )?--[a-z-]+(, [^,]*,)? must .*)", named)
    return rule[1] if rule else named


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
            add_flag(parser, declared)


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
        add_flag(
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


def add_flag(parser: Any, declared: Param) -> None:
    """Add one parameter's flag. It sets no attribute unless it is given."""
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
    elif declared.name == "options" and dict[str, Any] in declared.types and str in declared.types:
        how = {"action": ListFlag, "convert": how["type"], "item": r"\w+=.*", "metavar": "NAME=VALUE"}
    elif lists := [kind for kind in declared.types if get_origin(kind) in (tuple, list, Sequence)]:
        joint = "/" if Reserved in get_args(lists[0]) else ","
        how = {"action": ListFlag, "convert": how["type"], "joint": joint}
    parser.add_argument(
        flag_of(declared.name),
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
