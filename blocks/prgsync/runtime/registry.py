"""Find block classes by name: the shipped ones, and those in users' scripts and modules."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

import prgsync
from prgsync.errors import InputError
from prgsync.runtime.block import Block, BlockBase, Sink, Source
from prgsync.runtime.scripts import Script, shipped_scripts


def block_classes(*origins: str) -> dict[str, type[BlockBase]]:
    """The shipped blocks by id, followed by those that `user_blocks` finds in each of `origins`."""
    classes = _by_id([getattr(prgsync, name) for name in prgsync.__all__])
    for origin in origins:
        own = user_blocks(origin)
        if clash := own.keys() & classes.keys():
            raise InputError(f"{origin} defines {', '.join(sorted(clash))} again; rename the class")
        classes |= own
    return classes


def user_blocks(origin: str) -> dict[str, type[BlockBase]]:
    """The blocks by id that a script or module offers, apart from the shipped ones.

    `origin` is a script's path, a shipped flowgraph's name or an importable module. A script is
    executed up to its first `Flowgraph.run`.
    """
    classes = _by_id(list(vars(_load(origin)).values()))
    own = {key: cls for key, cls in classes.items() if not cls.__module__.startswith("prgsync.")}
    if not own:
        raise InputError(f"{origin} defines no block: derive a class from Block, Source or Sink")
    return own


def find_block(name: str) -> type[BlockBase]:
    """The class for an id or class name: "synchronizer", or a user's "file.py:Gain" or "module:gain"."""
    origin, _, key = name.rpartition(":")
    if not origin:  # most names need only their own module loaded
        for export in prgsync.__all__:
            if export.lower() == key.replace("_", "").lower() and (
                found := _by_id([getattr(prgsync, export)])
            ):
                return found.popitem()[1]
    classes = user_blocks(origin) if origin else block_classes()
    for cls in classes.values():
        if key in (cls.id, cls.__name__):
            return cls
    hint = "" if origin else "; name your own as FILE.py:CLASS"
    raise InputError(f"there is no block {key!r}; choose from {', '.join(classes)}{hint}")


def _by_id(values: list[object]) -> dict[str, type[BlockBase]]:
    classes = [v for v in values if isinstance(v, type) and issubclass(v, Block | Source)]
    return {cls.id: cls for cls in classes if cls not in (Block, Sink, Source) and cls.__name__[0] != "_"}


def _load(origin: str) -> ModuleType:
    dotted = all(part.isidentifier() for part in origin.split(".")) and not origin.endswith(".py")
    if not dotted or origin in shipped_scripts() or Path(origin).is_file():
        return Script.find(origin).module()
    try:
        return import_module(origin)
    except ImportError as error:
        raise InputError(f"{origin!r} is no file and cannot be imported: {error}") from error
