"""Run a flowgraph by direct calls: each frame passes through all blocks before the next is made."""

import threading
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import ExitStack, closing
from functools import partial
from queue import SimpleQueue

from prgsync.frame import Frame
from prgsync.runtime.parcel import detach
from prgsync.runtime.stage import GRACE_S, Monitor, Node, Stage, reason_of


class DirectRun:
    """The first source runs in the caller's thread. Further sources, and workers, get a thread each."""

    def __init__(self, roots: list[Node], monitor: Monitor | None) -> None:
        self._roots, self._monitor = roots, monitor
        self._nodes = [node for root in roots for node in root.walk()]
        self._pools: dict[Node, _Pool] = {}
        self._errors: list[BaseException] = []
        self._halted = threading.Event()
        self._lock = threading.Lock()

    def run(self) -> None:
        """Return when all streams have ended or `halt` was called; raise the first fault."""
        threads = [
            threading.Thread(target=self._drive, args=(root,), daemon=True) for root in self._roots[1:]
        ]
        try:
            with ExitStack() as undo:
                for node in self._nodes:
                    for stage in node.stages:
                        undo.push(partial(self._stop, stage))
                        stage.start()
                    if len(node.stages) > 1:
                        self._pools[node] = _Pool(self, node)
                undo.callback(self._settle, threads)
                for thread in threads:
                    thread.start()
                self._drive(self._roots[0])
                for thread in threads:
                    thread.join()
        except BaseException as error:
            self._errors.append(error)
        if self._errors:
            raise min(self._errors, key=lambda error: isinstance(error, KeyboardInterrupt))

    def halt(self) -> None:
        """Cut the run short. May be called from any thread."""
        self._halted.set()
        for node in self._nodes:
            for stage in node.stages:
                stage.interrupt()

    def fail(self, error: BaseException) -> None:
        """Halt, and keep the fault unless halting caused it."""
        if not self._halted.is_set():
            self._errors.append(error)
            self.halt()

    def emit(self, node: Node, frames: Iterable[Frame]) -> None:
        """Pass frames to the blocks after `node`."""
        for frame in frames:
            for child in node.children:
                if self._halted.is_set():
                    return
                if child in self._pools:
                    self._pools[child].submit(frame)
                else:
                    self.emit(child, child.stages[0].call("work", frame))
                    self.notify(child.stages[0])

    def notify(self, stage: Stage) -> None:
        """Tell the monitor that a block has handled a frame."""
        if self._monitor:
            with self._lock:
                self._monitor(stage.origin, stage.figures())

    def _stop(self, stage: Stage, _: object, error: BaseException | None, __: object) -> None:
        stage.stop(reason_of(self._errors[0] if self._errors else error))

    def _drive(self, root: Node) -> None:
        if self._halted.is_set():
            return
        try:
            with closing(root.stages[0].call("work")) as frames:
                for frame in frames:
                    self.notify(root.stages[0])
                    self.emit(root, [frame])
                    if self._halted.is_set():
                        return
            for node in list(root.walk())[1:]:
                for stage in self._pools[node].drain() if node in self._pools else node.stages:
                    if not self._halted.is_set():
                        self.emit(node, stage.call("flush"))
        except BaseException as error:
            self.fail(error)

    def _settle(self, threads: list[threading.Thread]) -> None:
        """End the other threads before their blocks are stopped."""
        if any(thread.is_alive() for thread in threads):
            self.halt()
        for pool in self._pools.values():
            threads = threads + pool.close()
        for thread in threads:
            thread.join(GRACE_S / len(threads) if self._halted.is_set() else None)


class _Pool:
    """Deals frames to a block's workers in turn. Each passes its results on when those before are through."""

    def __init__(self, run: DirectRun, node: Node) -> None:
        self._run, self._node = run, node
        self._pending: deque[Future[None]] = deque()
        self._turns: deque[tuple[Stage, SimpleQueue]] = deque((stage, SimpleQueue()) for stage in node.stages)
        self._threads = [threading.Thread(target=self._serve, args=turn, daemon=True) for turn in self._turns]
        for thread in self._threads:
            thread.start()

    def submit(self, frame: Frame) -> None:
        if len(self._pending) == 2 * len(self._turns):
            self._pending.popleft().result()
        before = self._pending[-1] if self._pending else None
        self._pending.append(Future())
        self._turns[0][1].put((detach(frame), before, self._pending[-1]))
        self._turns.rotate(-1)

    def drain(self) -> list[Stage]:
        """Wait for all frames, and return the workers, beginning with the one whose turn it is."""
        while self._pending:
            self._pending.popleft().result()
        return [stage for stage, _ in self._turns]

    def close(self) -> list[threading.Thread]:
        for _, queue in self._turns:
            queue.put(None)
        return self._threads

    def _serve(self, stage: Stage, queue: SimpleQueue) -> None:
        for frame, before, done in iter(queue.get, None):
            try:
                try:
                    results = list(stage.call("work", frame))
                finally:
                    if before:
                        before.result()
                self._run.emit(self._node, results)
                self._run.notify(stage)
            except BaseException as error:
                self._run.fail(error)
            done.set_result(None)
