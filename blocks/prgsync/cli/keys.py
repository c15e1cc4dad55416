"""`prgsync keys`: make a CurveZMQ key pair."""

import argparse

from prgsync.wire.transport.curve import make_keys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", metavar="NAME", help="writes NAME.key and NAME.key_secret; may include a folder"
    )


def run(args: argparse.Namespace) -> int:
    public, secret = make_keys(args.name)
    print(f"{secret}: keep it on this machine, and pass it as --key")
    print(f"{public}: copy it to the peer, who passes it as --allow")
    return 0
