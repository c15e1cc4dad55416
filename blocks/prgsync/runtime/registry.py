"""Find the block classes in users' scripts and modules."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from prgsync.errors import InputError
from prgsync.runtime.block import Block, BlockBase, Sink, Source
from prgsync.runtime.scripts import Script, shipped_scripts


def user_blocks(origin: str) -> dict[str, type[BlockBase]]:
    """The blocks by id that a script or module offers, apart from the shipped ones.

    `origin` is a script's path, a shipped flowgraph's name or an importable module. A script is
    executed up to its first `Flowgraph.run`.
    """
    classes = by_id(list(vars(_load(origin)).values()))
    own = {key: cls for key, cls in classes.items() if not cls.__module__.startswith("prgsync.")}
    if not own:
        raise InputError(f"{origin} defines no block: derive a class from Block, Source or Sink")
    return own


def find_block(name: str) -> type[BlockBase]:
    """The class for "file.py:Gain" or "module:gain". Flowgraphs that Companion generated import this."""
    origin, _, key = name.rpartition(":")
    return choose(user_blocks(origin), key)


def choose(classes: dict[str, type[BlockBase]], key: str, hint: str = "") -> type[BlockBase]:
    """The class with that id or class name. `hint` ends the message if there is none."""
    for cls in classes.values():
        if key in (cls.id, cls.__name__):
            return cls
    raise InputError(f"there is no block {key!r}; choose from {', '.join(classes)}{hint}")


def by_id(values: list[object]) -> dict[str, type[BlockBase]]:
    """The public block classes among `values`."""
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
