"""The flags that `serve` and `block` share for their input and output links."""

import argparse
from typing import Any

from prgsync.errors import InputError
from prgsync.wire.transport import PATTERNS, parse_endpoint

SIDES = {"input": "connects, unless it begins with @", "output": "binds, unless it begins with >"}


def add_link_arguments(parser: argparse.ArgumentParser, required: bool) -> Any:
    """Add the endpoints, patterns and keys, and return their argument group."""
    group = parser.add_argument_group("links")
    for side, role in SIDES.items():
        group.add_argument(f"--{side}", metavar="ENDPOINT", required=required, help=f"ZeroMQ address; {role}")
        group.add_argument(
            f"--{side}-pattern", choices=PATTERNS, default="pushpull", help="(default: pushpull)"
        )
    group.add_argument("--key", metavar="FILE", help="our .key_secret file, to encrypt the links")
    group.add_argument("--allow", metavar="PATH", help="the peers' .key file, or a folder of them")
    for side in SIDES:
        group.add_argument(f"--{side}-allow", metavar="PATH", help=f"the same for the {side} alone")
    return group


def link_values(args: argparse.Namespace, side: str) -> dict[str, Any]:
    """The endpoint, pattern and keys of the "input" or "output", as keyword arguments."""
    given = vars(args)
    parse_endpoint(given[side], bind=side == "output")
    if args.key and not (args.allow or args.input_allow or args.output_allow):
        raise InputError("--key needs --allow, --input-allow or --output-allow, to say who the peers are")
    allow = given[f"{side}_allow"] or args.allow
    key = args.key if allow else None
    return {"endpoint": given[side], "pattern": given[f"{side}_pattern"], "key": key, "allow": allow}
