"""Where the points of a sweep run: on local processes or on a Dask cluster."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from prgsync.errors import InputError, LinkError, PrgsyncError
from prgsync.runtime.spawning import process_context, settle_child

Item = TypeVar("Item")
Finished = Generator[tuple[Item, Any], None, None]

CONNECT_TIMEOUT_S = 15
_MAX_WINDOWS_JOBS = 61  # what `ProcessPoolExecutor` accepts there

log = logging.getLogger("prgsync")


def on_cores(function: Callable[[Item], Any], items: Sequence[Item], jobs: int | None) -> Finished[Item]:
    """Yield each item with its result as soon as a local process has it. Closing ends the processes."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    jobs = min(jobs or cores, len(items))
    if sys.platform == "win32":
        jobs = min(jobs, _MAX_WINDOWS_JOBS)
    context = process_context()
    far_end, lifeline = context.Pipe(duplex=False)
    with far_end, ProcessPoolExecutor(jobs, context, _attach, (far_end, lifeline)) as pool, lifeline:
        try:
            futures = {pool.submit(function, item): item for item in items}
            for future in as_completed(futures):
                if future.exception():  # first hand over all that did finish
                    yield from ((futures[f], f.result()) for f in futures if f.done() and not f.exception())
                yield futures.pop(future), future.result()
        except BrokenExecutor:
            raise PrgsyncError("a worker process was killed; run the command again to resume") from None


def on_dask(function: Callable[[Item], Any], items: Sequence[Item], scheduler: str) -> Finished[Item]:
    """The same on the workers of a Dask scheduler, which redoes the items of a worker that is lost."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: install prgsync with its extra 'dask'") from None
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LinkError(f"found no Dask scheduler at {scheduler}: {error}") from None
    with client:
        if not client.nthreads():
            log.warning("the scheduler at %s has no workers yet; waiting for `dask worker`", scheduler)
        futures = dict(zip(client.map(function, items, pure=False), items, strict=True))
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except PrgsyncError:
                raise
            except Exception as error:
                raise LinkError(
                    f"the cluster at {scheduler} failed: {error!r}; run again to resume"
                ) from error
            yield futures[future], result


def _attach(far_end: Connection, lifeline: Connection) -> None:
    """Make a worker leave Ctrl-C to its parent, and end as soon as the parent lets go or dies."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            far_end.recv_bytes()
        os._exit(1)

    settle_child()
    os.environ.setdefault(
        "OMP_NUM_THREADS", "1"
    )  # Each core has a worker, so PyTorch's pool would only spin.
    lifeline.close()
    threading.Thread(target=watch, daemon=True).start()
