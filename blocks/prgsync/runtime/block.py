"""The base classes of all blocks."""

import copy
import inspect
import re
from collections.abc import Generator, Iterable, Iterator
from typing import Any, ClassVar, Self

from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.runtime.params import REQUIRED, Param


class BlockBase:
    """Declared parameters, a name and the life cycle that sources and other blocks share.

    Parameters are passed by position, in the order of their declaration, or by keyword, and are
    checked on every assignment. A runner calls `start` once, then `work`, then `stop`.

    Attributes:
        id: the class name in snake case, by which the command line and GRC know the block.
        params: the declarations by name.
        name: this instance's name in messages; `id` by default.
    """

    id: ClassVar[str]
    params: ClassVar[dict[str, Param]] = {}

    def __init_subclass__(cls) -> None:
        cls.id = vars(cls).get("id") or re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()
        cls.params = dict(cls.params)
        annotations = inspect.get_annotations(cls, eval_str=True)
        for name, declared in list(vars(cls).items()):
            if isinstance(declared, Param):
                declared.name, declared.annotation = name, annotations.get(name, Any)
                cls.params[name] = declared

    def __init__(self, *args: Any, name: str | None = None, **kwargs: Any) -> None:
        title = type(self).__name__
        if len(args) > len(self.params):
            raise InputError(f"{title} takes at most {len(self.params)} parameters, not {len(args)}")
        values = dict(zip(self.params, args, strict=False))
        for key in kwargs:
            if key not in self.params:
                raise InputError(
                    f"{title} has no parameter {key!r}; it has {', '.join(self.params) or 'none'}"
                )
            if key in values:
                raise InputError(f"{title} got {key!r} both by position and by keyword")
        values |= kwargs
        for key, declared in self.params.items():
            if key not in values and declared.default is REQUIRED:
                raise InputError(f"{title} needs {key!r}: {declared.description}")
            setattr(self, key, values.get(key, declared.default))
        self.name = name or self.id
        self.reset()

    def __setattr__(self, key: str, value: Any) -> None:
        if key in self.params:
            try:
                value = self.params[key].check(value)
            except InputError as error:
                raise InputError(f"{type(self).__name__}: {error}") from None
        super().__setattr__(key, value)

    def reset(self) -> None:
        """Set up empty state from the parameters. Runs on construction and before every run."""

    def start(self) -> None:
        """Open files and sockets. Runs once, in the thread or process that calls `work`."""

    def stop(self) -> None:
        """Close what `start` opened. Runs once, after an error too."""

    def interrupt(self) -> None:
        """Make a waiting `work` or `flush` return soon. Called from another thread to cut a run short."""

    def clone(self) -> Self:
        """A block with the same parameters and empty state."""
        twin = copy.copy(self)
        twin.reset()
        return twin


class Block(BlockBase):
    """A block with an input. Subclasses declare parameters with `param` and write `work`."""

    def work(self, frame: Frame) -> Frame | Iterable[Frame] | None:
        """Turn one frame into one, several or none."""
        raise NotImplementedError(f"{type(self).__name__} has no work method")

    def flush(self) -> Iterable[Frame]:
        """The frames still held when the input has ended."""
        return ()

    def cut_short(self, reason: str, waiting: int) -> None:
        """Runs before `stop` if the input did not reach its end. `waiting` frames stay in its queue."""


class Sink(Block):
    """A block with no output."""


class Source(BlockBase):
    """A block with no input."""

    def work(self) -> Iterator[Frame]:
        """Yield the stream's frames, and return at its end."""
        raise NotImplementedError(f"{type(self).__name__} has no work method")


def as_frames(result: Any) -> Generator[Frame, None, None]:
    """What `work` or `flush` returned, frame by frame."""
    if result is None:
        return
    several = isinstance(result, Iterable) and not hasattr(result, "shape")
    for item in result if several else (result,):
        if not isinstance(item, Frame):
            raise InputError(
                f"work must give frames, not {type(item).__name__}: use frame.replace(samples=...)"
            )
        yield item
