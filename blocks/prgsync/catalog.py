"""Every block by its name: the shipped ones, and users' own."""

import prgsync
from prgsync.errors import InputError
from prgsync.runtime.block import BlockBase
from prgsync.runtime.registry import by_id, choose, find_block, user_blocks


def block_classes(*origins: str) -> dict[str, type[BlockBase]]:
    """The shipped blocks by id, followed by those that `user_blocks` finds in each of `origins`."""
    classes = by_id([getattr(prgsync, name) for name in prgsync.__all__])
    for origin in origins:
        own = user_blocks(origin)
        if clash := own.keys() & classes.keys():
            raise InputError(f"{origin} defines {', '.join(sorted(clash))} again; rename the class")
        classes |= own
    return classes


def block_named(name: str) -> type[BlockBase]:
    """The class for an id or class name: "synchronizer", or a user's "file.py:Gain" or "module:gain"."""
    origin, _, key = name.rpartition(":")
    if origin:
        return find_block(name)
    for export in prgsync.__all__:  # most names need only their own module loaded
        if export.lower() == key.replace("_", "").lower() and (found := by_id([getattr(prgsync, export)])):
            return found.popitem()[1]
    return choose(block_classes(), key, "; name your own as FILE.py:CLASS")
