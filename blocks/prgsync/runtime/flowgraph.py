"""Connect blocks into chains and branches, and run them."""

import logging
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from itertools import pairwise
from typing import Literal, Self

from prgsync.blas import one_blas_thread
from prgsync.errors import InputError
from prgsync.runtime.block import Block, BlockBase, Sink, Source
from prgsync.runtime.direct import DirectRun
from prgsync.runtime.stage import Monitor, Node, Stage
from prgsync.runtime.supervisor import SocketRun
from prgsync.storage.formats.outputs import check_output

Transport = Literal["zmq", "direct"]

driver: ContextVar[Callable[["Flowgraph", Transport, bool], object] | None] = ContextVar(
    "driver", default=None
)
"""Takes the place of `Flowgraph.run` while a command executes a user's script."""

log = logging.getLogger("prgsync")


class Flowgraph:
    """Blocks and their connections. A block has at most one input, and may feed any number of blocks.

    Attributes:
        interrupted: whether Ctrl-C or `stop` cut the latest run short.
    """

    def __init__(self) -> None:
        self.interrupted = False
        self._upstream: dict[BlockBase, BlockBase | None] = {}
        self._run: DirectRun | SocketRun | None = None

    @property
    def blocks(self) -> list[BlockBase]:
        """All blocks, in the order in which they were first connected."""
        return list(self._upstream)

    def upstream(self, block: BlockBase) -> BlockBase | None:
        """The block that feeds `block`."""
        return self._upstream[block]

    def downstream(self, block: BlockBase) -> list[BlockBase]:
        """The blocks that `block` feeds."""
        return [other for other, feeder in self._upstream.items() if feeder is block]

    def connect(self, *chain: BlockBase) -> Self:
        """Feed each block to the next. Start a further chain at a connected block to make a branch."""
        for block in chain:
            if not isinstance(block, Block | Source):
                hint = f"; write {block.__name__}()" if isinstance(block, type) else ""
                raise InputError(f"connect takes blocks, not {block!r}{hint}")
        links = self._upstream | {block: None for block in chain if block not in self._upstream}
        for first, second in pairwise(chain):
            if isinstance(first, Sink):
                raise InputError(f"{first.name} is a sink, so it cannot feed {second.name}")
            if isinstance(second, Source):
                raise InputError(f"{second.name} is a source, so {first.name} cannot feed it")
            if (feeder := links[second]) not in (None, first):
                raise InputError(f"{second.name} is already fed by {feeder.name}; give each branch its own")
            links[second] = first
        self._upstream = links
        return self

    def disconnect(self, block: BlockBase) -> Self:
        """Remove a block and all that it feeds."""
        for other in self.downstream(block):
            self.disconnect(other)
        del self._upstream[block]
        return self

    def run(
        self, transport: Transport = "zmq", processes: bool = False, monitor: Monitor | None = None
    ) -> Self:
        """Reset all blocks and run until the sources end and every frame is delivered.

        Ctrl-C ends the run at once: this method returns, with `interrupted` set and the results so
        far in the blocks. BLAS is held to one thread meanwhile, since the blocks use the cores.

        Args:
            transport: "zmq" gives each block a thread and ZeroMQ sockets; "direct" calls them in turn.
            processes: with "zmq", give each block but the sinks its own process. Their attributes
                are copied back at the end.
            monitor: called as `monitor(block, figures)` whenever a block has handled a frame, one call
                at a time. `figures` holds a probe's figures for that frame.

        Raises:
            BlockError: a block failed, or its process was killed.
        """
        if takeover := driver.get():
            token = driver.set(None)
            try:
                takeover(self, transport, processes)
            finally:
                driver.reset(token)
            return self
        if transport not in ("zmq", "direct"):
            raise InputError(f"transport must be 'zmq' or 'direct', not {transport!r}")
        if processes and transport == "direct":
            raise InputError("separate processes need the transport 'zmq'")
        if self._run:
            raise InputError("this flowgraph is already running")
        self._check_files()
        roots = self._plan()
        self.interrupted = False
        self._run = (
            DirectRun(roots, monitor) if transport == "direct" else SocketRun(roots, monitor, processes)
        )
        try:
            with one_blas_thread:
                self._run.run()
        except KeyboardInterrupt:
            self.interrupted = True
            log.warning("interrupted: the results cover only the frames so far")
        finally:
            self._run = None
        return self

    def stop(self) -> None:
        """End a run at once, as Ctrl-C does. Call it from another thread, a monitor or a sink."""
        if run := self._run:
            self.interrupted = True
            run.halt()

    def _check_files(self) -> None:
        """No block may write a file that another block reads or writes."""
        taken = [path for block in self.blocks for path in getattr(block, "reads", ())]
        for block in self.blocks:
            for path in getattr(block, "writes", ()):
                check_output(path, overwrite=True, inputs=taken)
                taken.append(path)

    def _plan(self) -> list[Node]:
        """One tree for each source, with every block reset and copied for its workers."""
        totals, seen = Counter(block.name for block in self.blocks), Counter[str]()
        nodes = {}
        for block in self.blocks:
            seen[block.name] += 1
            label = block.name if totals[block.name] == 1 else f"{block.name} #{seen[block.name]}"
            nodes[block] = Node(_stages(block, label))
        for block, node in nodes.items():
            node.children = [nodes[other] for other in self.downstream(block)]
            for child in node.children:
                if len(child.stages) == 1:
                    child.stages[0].feeders = [stage.made for stage in node.stages]
        roots = [node for block, node in nodes.items() if isinstance(block, Source)]
        fed = {node for root in roots for node in root.walk()}
        for node in nodes.values():
            if node not in fed:
                raise InputError(f"no source feeds {node.stages[0].label}")
        if not roots:
            raise InputError("the flowgraph is empty: connect a source first")
        return roots


def _stages(block: BlockBase, label: str) -> list[Stage]:
    workers = vars(block)["workers"] if isinstance(block, Block) and "workers" in block.params else 1
    with Stage(block, block, label).blamed():
        block.reset()
        if workers <= 1:
            return [Stage(block, block, label)]
        copies = [block, *(block.clone() for _ in range(workers - 1))]
    return [Stage(copy, block, f"{label} (worker {n} of {workers})") for n, copy in enumerate(copies, 1)]
