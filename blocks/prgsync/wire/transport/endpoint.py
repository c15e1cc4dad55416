"""Endpoints: a ZeroMQ address, and whether to bind or connect to it."""

import ipaddress
import os
import re
import socket
import stat
from typing import NamedTuple

from prgsync.errors import InputError, LinkError

_TCP = re.compile(r"(?:tcp://)?(?:(?P<host>[\w.*%-]*|\[[\w:.%]+\]):)?(?P<port>\d{1,5}|\*)", re.ASCII)


class Endpoint(NamedTuple):
    """A ZeroMQ address and our role at it."""

    address: str
    bind: bool

    @property
    def exposed(self) -> bool:
        """Whether this is a TCP address other than loopback."""
        if not self.address.startswith("tcp://"):
            return False
        try:
            return not ipaddress.ip_address(self.address[6:].rpartition(":")[0].strip("[]")).is_loopback
        except ValueError:
            return True

    @property
    def path(self) -> str | None:
        """The socket file of an ipc address, if it has one."""
        return self.address[6:] if re.match(r"ipc://[^@*]", self.address) else None


def parse_endpoint(text: str, bind: bool) -> Endpoint:
    """Read `[@|>]ADDRESS`: `@` binds, `>` connects, and `bind` decides without either.

    ADDRESS is tcp://HOST:PORT, ipc://PATH or inproc://NAME. A port with no host means loopback.
    """
    address = text.strip()
    if address.startswith(("@", ">")):
        bind, address = address[0] == "@", address[1:]
    if re.fullmatch(r"(ipc|inproc)://[^\0]+", address):
        return Endpoint(address, bind)
    match = _TCP.fullmatch(address)
    if not match or (match["port"] != "*" and int(match["port"]) > 65535):
        raise InputError(f"{text!r} is no endpoint; write tcp://HOST:PORT, a port alone, or ipc://PATH")
    host = "127.0.0.1" if match["host"] in (None, "", "localhost") else match["host"]
    if not bind and (host == "*" or match["port"] == "*" or not int(match["port"])):
        raise InputError(f"cannot connect to the wildcard in {text!r}; a leading @ binds instead")
    return Endpoint(f"tcp://{host}:{match['port']}", bind)


def check_vacant(path: str) -> None:
    """Refuse to bind over a file or a live socket. ZeroMQ would delete either without a word."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise LinkError(f"cannot bind ipc://{path}: a file of that name exists and is no socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(path) == 0:
            raise LinkError(f"cannot bind ipc://{path}: another program has bound it")
