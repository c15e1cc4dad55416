"""Send many small frames through separate processes, and check that each arrives once, whole and in order.

A sender deals the frames to two relays, which run the loop of `prgsync serve` around a plain function,
and this process restores the order. The exit status is 0 only if nothing was lost.

    python tests/benchmarks/soak.py [--frames 100000] [--transport tcp|ipc]
"""

import argparse
import multiprocessing
import resource
import tempfile
import time

import numpy as np

from prgsync import Frame
from prgsync.wire.transport import Receiver, Sender
from prgsync.wire.transport.relay import relay_stream

RELAYS = 2
FIRST_SEQ = 2**32 - 500


def send(endpoint, frames, report):
    with Sender(endpoint, awaited=RELAYS, timeout_s=120) as sender:
        report.put(sender.address)
        for number in range(frames):
            sender.put(Frame(np.full((2, 4, 1, 2), float(number)), (2, 2), seq=FIRST_SEQ + number))
        sender.end()


def relay(source, target):
    with Sender(">" + target, timeout_s=120) as sender, Receiver(source, timeout_s=120) as receiver:
        relay_stream(receiver, sender, lambda frame: frame.replace(samples=-frame.samples))


def soak(frames, transport):
    """Return the number of frames that arrived right. Anything wrong raises."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        first, second = (f"ipc://{folder}/{name}" if transport == "ipc" else "*" for name in "ab")
        report = context.Queue()
        programs = [context.Process(target=send, args=(first, frames, report), daemon=True)]
        programs[0].start()
        with Receiver("@" + second, timeout_s=120, reorder_s=120) as receiver:
            addresses = report.get(timeout=120), receiver.address
            for _ in range(RELAYS):
                programs.append(context.Process(target=relay, args=addresses, daemon=True))
                programs[-1].start()
            for number, frame in enumerate(receiver):
                assert frame.seq == FIRST_SEQ + number and np.all(frame.samples == -number), f"frame {number}"
        for program in programs:
            program.join(120)
            assert program.exitcode == 0
    assert receiver.received == frames and not receiver.skipped, receiver.tally()
    return receiver.received


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--transport", choices=["tcp", "ipc"], default="tcp")
    args, start = parser.parse_args(), time.monotonic()
    count = soak(args.frames, args.transport)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(
        f"{count} frames in order, none lost, in {time.monotonic() - start:.0f} s; "
        f"largest process {peak // 1024} MB"
    )
