"""One block in a run: every call into it goes through here, so that a fault names the block."""

import sysconfig
import traceback
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from prgsync.errors import BlockError, PrgsyncError
from prgsync.frame import Frame
from prgsync.runtime.block import Block, BlockBase, as_frames

GRACE_S = 1.0
"""How long a run that is cut short waits for a block to return from `work`."""

STOPPED = "the run was stopped"

Monitor = Callable[[BlockBase, dict[str, float]], None]


@dataclass(eq=False)
class Count:
    """A number of frames that one stage keeps and others read."""

    frames: int = 0


@dataclass(eq=False)
class Stage:
    """A block, or one worker's copy of it.

    Attributes:
        block: the instance that does the work.
        origin: the instance that the caller connected; the same, except for further workers.
        label: the name in messages.
        feeders: the counts of the frames that each worker of the block before has made.
        parting: whether the block is being told that its input was cut short.
    """

    block: BlockBase
    origin: BlockBase
    label: str
    running: bool = False
    parting: bool = False
    made: Count = field(default_factory=Count)
    feeders: list[Count] = field(default_factory=list)
    _taken: int = 0
    _flushed: bool = False

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn a fault into a `BlockError` that names the block."""
        try:
            yield
        except (Exception, SystemExit) as error:
            raise BlockError(f"{self.label}: {describe(error)}") from error

    def start(self) -> None:
        """Start the block. `stop` is due even if this fails."""
        self.running, self._taken, self._flushed = True, 0, False
        with self.blamed():
            self.block.start()

    def stop(self, reason: str = STOPPED) -> None:
        """Stop the block, if it was started. One whose input has not ended first hears the `reason`."""
        if not self.running:
            return
        self.running = False
        with self.blamed():
            try:
                if isinstance(self.block, Block) and not self._flushed:
                    self.parting = True
                    waiting = sum(count.frames for count in self.feeders) - self._taken
                    self.block.cut_short(reason, max(waiting, 0))  # other processes' frames are not counted
            finally:
                self.block.stop()

    def interrupt(self) -> None:
        """Wake the block if it waits. Called from another thread."""
        if self.running:
            self.block.interrupt()

    def call(self, method: str, *frame: Frame) -> Generator[Frame, None, None]:
        """The frames that the block's `work` or `flush` gives."""
        with self.blamed():
            if self.block is not self.origin:
                self._follow_live_parameters()
            self._taken += len(frame)
            with closing(as_frames(getattr(self.block, method)(*frame))) as results:
                for result in results:
                    self.made.frames += 1
                    yield result
            self._flushed = method == "flush"

    def figures(self) -> dict[str, float]:
        """A probe's figures for its latest frame; empty for other blocks."""
        last = getattr(self.block, "last", None)
        return dict(last) if isinstance(last, dict) and hasattr(self.block, "summary") else {}

    def _follow_live_parameters(self) -> None:
        for name, declared in self.origin.params.items():
            if declared.live and getattr(self.block, name) is not getattr(self.origin, name):
                setattr(self.block, name, getattr(self.origin, name))


@dataclass(eq=False)
class Node:
    """A block's place in the tree that a source feeds: one stage per worker, and the blocks after it."""

    stages: list[Stage]
    children: list["Node"] = field(default_factory=list)

    def walk(self) -> Iterator["Node"]:
        """This node and all that it feeds, upstream first."""
        yield self
        for child in self.children:
            yield from child.walk()


def reason_of(error: BaseException | None) -> str:
    """Why a run ended early, for the blocks whose input was cut short."""
    return describe(error) if isinstance(error, Exception) else STOPPED


def describe(error: BaseException) -> str:
    """One line for a fault: its message if that is meant for users, and otherwise its type and place too."""
    if isinstance(error, PrgsyncError | OSError):
        return str(error)
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    places = traceback.extract_tb(error.__traceback__)
    package = str(Path(__file__).parents[1])
    libraries = (package, "<", *map(sysconfig.get_path, ("stdlib", "purelib")))
    own = [place for place in places if not place.filename.startswith(libraries)]
    if isinstance(error, SyntaxError) or not places:
        return text
    place = (own or places)[-1]
    return f"{text} ({Path(place.filename).name}, line {place.lineno})"
