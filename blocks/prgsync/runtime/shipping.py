"""Pickle a block for a process that inherits nothing, and its attributes for the way back.

These pickles travel only between a run and its own children, over private pipes.
"""

import copyreg
import io
import marshal
import pickle
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cache
from multiprocessing.reduction import ForkingPickler
from types import CodeType, FunctionType, MappingProxyType
from typing import Any

from prgsync.errors import InputError
from prgsync.runtime import params
from prgsync.runtime.block import BlockBase

_ADVICE = "make it in `start` or `reset`, or run with threads"


class Shipment:
    """A value with a block in it, on its way to a child. Code that the child could not import goes along.

    It is pickled only as the child starts, since multiprocessing's locks and shared values demand that.

    Attributes:
        code: the classes and functions that went with it, in the order in which the child gets them.
    """

    def __init__(self, value: Any, block: BlockBase, dropped: Sequence[str]) -> None:
        self._parts = value, block, dropped
        self.code: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return bytes, (_dumps(*self._parts, self.code),)


def receive(shipment: bytes) -> tuple[Any, list[Any]]:
    """The value and the `code` of a `Shipment`, which arrives as bytes."""
    reader = pickle.Unpickler(io.BytesIO(shipment))
    return reader.load(), reader.load()


def unfit_attributes(block: BlockBase) -> list[str]:
    """The attributes that cannot be pickled. The child's `reset` or `start` has to make them again."""
    if not _fault(block, block, ()):
        return []
    names = list(vars(block))
    if fault := _fault(type(block), block, names):
        raise InputError(f"a global that its class uses cannot go to another process ({fault}); {_ADVICE}")
    faults = {name: fault for name in names if (fault := _fault(vars(block)[name], block, names))}
    for name, fault in faults.items():
        if name in block.params:
            raise InputError(f"its parameter {name} cannot go to another process ({fault}); {_ADVICE}")
    return list(faults)


def left_behind(block: BlockBase, names: Sequence[str]) -> str:
    """What to say if the block has not made again all of its `unfit_attributes`."""
    missing = ", ".join(name for name in names if name not in vars(block))
    return missing and f"its attribute {missing} cannot go to another process; {_ADVICE}"


def pack(values: dict[str, Any], code: Sequence[Any]) -> dict[str, bytes]:
    """Pickle each value that can be pickled. Open files, sockets and generators stay behind.

    What came as `code` goes back as its place in that list, so that the parent finds its own class again.
    """
    places = {id(item): place for place, item in enumerate(code)}
    reducers = {**copyreg.dispatch_table, MappingProxyType: lambda m: (_proxy, (dict(m),))}

    class Pickler(pickle.Pickler):
        dispatch_table = reducers

        def persistent_id(self, value: Any) -> int | None:
            return places.get(id(value))

    packed = {}
    for name, value in values.items():
        with suppress(Exception):
            Pickler(buffer := io.BytesIO(), protocol=5).dump(value)
            packed[name] = buffer.getvalue()
    return packed


def unpack(packed: dict[str, bytes], code: Sequence[Any]) -> dict[str, Any]:
    """The values that `pack` was given."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return code[place]

    values = {}
    for name, data in packed.items():
        with suppress(Exception):
            values[name] = Unpickler(io.BytesIO(data)).load()
    return values


def _proxy(mapping: dict[Any, Any]) -> MappingProxyType:
    return MappingProxyType(mapping)


def _fault(value: Any, block: BlockBase, dropped: Sequence[str]) -> str:
    """Why `value` cannot be pickled, or "" if it can."""
    try:
        _dumps(value, block, dropped, [], trial=True)
    except Exception as error:
        return str(error) or type(error).__name__
    return ""


def _dumps(
    value: Any, block: BlockBase, dropped: Sequence[str], code: list[Any], trial: bool = False
) -> bytes:
    """Two pickles: `value`, and `code` once its classes and functions are added to that list.

    `block` goes without its `dropped` attributes. A `trial` passes over multiprocessing's own objects,
    which can be pickled only once, as a child starts.
    """
    import cloudpickle

    reducers = ForkingPickler(io.BytesIO()).dispatch_table
    handles = {  # pipes, sockets and shared memory
        kind: reduce
        for kind, reduce in reducers.items()
        if reduce.__module__.startswith("multiprocessing.")
        and kind.__module__ not in ("builtins", "functools")
    }

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if trial and (type(item) in handles or type(item).__module__.startswith("multiprocessing.")):
                return int, ()
            if type(item) in handles:
                return handles[type(item)](item)
            if item is block and dropped:
                return (
                    object.__new__,
                    (type(block),),
                    {k: v for k, v in vars(block).items() if k not in dropped},
                )
            if isinstance(item, CodeType):  # cloudpickle would drop the file's name, which faults must give
                return marshal.loads, (marshal.dumps(item),)
            if item is params.REQUIRED:
                return getattr, (params, "REQUIRED")
            if isinstance(item, type | FunctionType):
                code.append(item)
                module = sys.modules.get(item.__module__)
                known = cloudpickle.list_registry_pickle_by_value()
                if module and module.__name__ not in known and not _importable(module.__name__):
                    cloudpickle.register_pickle_by_value(module)
                    undo.callback(cloudpickle.unregister_pickle_by_value, module)
            return super().reducer_override(item)

    with ExitStack() as undo:
        pickler = Pickler(buffer := io.BytesIO())
        pickler.dump(value)
        pickler.dump(list(code))
    return buffer.getvalue()


@cache
def _importable(module: str) -> bool:
    """Whether a new interpreter would find the module. It would not find one that was loaded by its path."""
    package = module.partition(".")[0]
    return any(finder.find_spec(package, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
