"""`prgsync serve`: estimate the frames that arrive on a socket."""

import argparse
import contextlib
import logging
import warnings

from prgsync.blas import one_blas_thread
from prgsync.cli.endpoints import add_link_arguments, link_values
from prgsync.cli.options import add_block_arguments, block_values
from prgsync.cli.own_methods import add_load_argument, load_methods
from prgsync.errors import LinkError, ModelWarning
from prgsync.frame import Frame
from prgsync.synchronizer import Synchronizer
from prgsync.wire.transport import Receiver, Sender
from prgsync.wire.transport.relay import relay_stream

_SKIP = ("workers",)  # several servers take their place

log = logging.getLogger("prgsync")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    links = add_link_arguments(parser, required=True)
    links.add_argument(
        "--once", action="store_true", help="exit once the senders of the first stream have ended"
    )
    add_block_arguments(parser, Synchronizer, _SKIP)
    add_load_argument(parser)


def run(args: argparse.Namespace) -> int:
    inlet, outlet = link_values(args, "input"), link_values(args, "output")
    load_methods(args)
    block = Synchronizer(**block_values(Synchronizer, args, _SKIP))

    with (
        contextlib.suppress(KeyboardInterrupt),
        Sender(**outlet) as sender,
        Receiver(**inlet) as receiver,
        one_blas_thread,
    ):
        try:
            log.info("serving %s from %s to %s", block.method, receiver.address, sender.address)
            _serve(block, receiver, sender, args.once)
        except KeyboardInterrupt:
            log.info("stopped, with %d frames of the open stream answered", receiver.received)
    return 0


def _serve(block: Synchronizer, receiver: Receiver, sender: Sender, once: bool) -> None:
    def answer(frame: Frame) -> Frame:
        # Python would show a warning only once in the server's life, and without the frame's number.
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as raised:
            estimate = block.work(frame)
        for warning in raised:
            receiver.log.warn(f"frame {frame.seq}: {warning.message}")
        if frame.kind == "observed" and estimate.samples.dtype != frame.samples.dtype:
            return estimate.replace(samples=estimate.samples.astype(frame.samples.dtype))
        return estimate

    while True:
        block.reset()
        count = relay_stream(receiver, sender, answer, last=once)
        log.info("answered %d of a stream of %d frames", receiver.received, count)
        for abort in receiver.roster.aborts:
            if once:
                raise LinkError(f"{receiver.address}: {abort}")
            receiver.log.report(str(abort))
        if once:
            return
        receiver.renew()
