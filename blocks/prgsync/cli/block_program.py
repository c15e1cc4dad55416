"""`prgsync block`: run one block as its own program, between endpoints."""

import argparse
import json
import math

from prgsync.catalog import block_named
from prgsync.cli.endpoints import add_link_arguments, link_values
from prgsync.cli.main import INTERRUPTED
from prgsync.cli.options import add_block_arguments, block_values
from prgsync.cli.own_methods import add_load_argument, load_methods
from prgsync.errors import InputError
from prgsync.links import ZmqSink, ZmqSource
from prgsync.runtime.block import BlockBase, Sink, Source
from prgsync.runtime.flowgraph import Flowgraph
from prgsync.synchronizer import Synchronizer
from prgsync.wire.transport import TIMEOUT_S


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("block", metavar="BLOCK", help="an id from `prgsync blocks`, or FILE.py:CLASS")
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="see `prgsync block BLOCK --help`")
    parser.set_defaults(parser_class=type(parser))


def run(args: argparse.Namespace) -> int:
    cls = block_named(args.block)
    if issubclass(cls, ZmqSource | ZmqSink):
        raise InputError(f"{cls.id} is what --input and --output add to any other block")
    flags = _parser(args, cls).parse_args(args.flags)
    if issubclass(cls, Source) == bool(flags.input):
        raise InputError(f"{cls.id} {'is a source and takes no' if flags.input else 'needs an'} --input")
    if issubclass(cls, Sink) and flags.output:
        raise InputError(f"{cls.id} is a sink and takes no --output")
    if not (flags.output or issubclass(cls, Sink) or hasattr(cls, "summary")):
        raise InputError(f"{cls.id} needs an --output")

    if cls is Synchronizer:
        load_methods(flags)
    block = cls(**block_values(cls, flags))
    chain, timeout_s = [block], flags.link_timeout_s or None
    if flags.input:
        counts = {"frames": flags.input_frames, "senders": flags.input_senders}
        chain.insert(0, ZmqSource(**link_values(flags, "input"), **counts, timeout_s=timeout_s))
    if flags.output:
        chain.append(ZmqSink(**link_values(flags, "output"), peers=flags.output_peers, timeout_s=timeout_s))
    graph = Flowgraph().connect(*chain)
    try:
        graph.run("zmq" if getattr(block, "workers", 1) > 1 else "direct")
    finally:
        if hasattr(block, "summary") and getattr(block, "frames", None) != 0:
            figures = {
                name: value if math.isfinite(value) else None for name, value in block.summary().items()
            }
            print(json.dumps({"frames": getattr(block, "frames", None), **figures}))
    return INTERRUPTED if graph.interrupted else 0


def _parser(args: argparse.Namespace, cls: type[BlockBase]) -> argparse.ArgumentParser:
    parser = args.parser_class(
        prog=f"prgsync block {args.block}", description=(cls.__doc__ or "").split("\n")[0]
    )
    links = add_link_arguments(parser, required=False)
    links.add_argument("--input-frames", type=int, metavar="N", help="stop after N frames, with no end frame")
    links.add_argument("--input-senders", type=int, default=1, metavar="N", help="wait for N streams")
    links.add_argument("--output-peers", type=int, default=0, metavar="N", help="first wait for N receivers")
    links.add_argument(
        "--link-timeout-s",
        type=float,
        default=TIMEOUT_S,
        metavar="S",
        help="longest wait for a peer; 0 for ever",
    )
    if cls is Synchronizer:  # A user's block may have a parameter of that name.
        add_load_argument(parser)
    try:
        add_block_arguments(parser, cls)
    except argparse.ArgumentError as error:
        raise InputError(f"a parameter of {cls.id} has the name of a link's flag: {error}") from None
    return parser
