"""CurveZMQ: encrypted links on which each side knows the other's public key."""

import os
import struct
import threading
from contextlib import suppress
from pathlib import Path

import zmq
import zmq.utils.z85

from prgsync.errors import InputError

_DOMAIN = "prgsync"


def make_keys(name: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Write a new pair as ZeroMQ certificates: NAME.key to hand out, and NAME.key_secret for its owner."""
    _need_curve()
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists; keys are never replaced, so choose another name or delete it")
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'curve\n    public-key = "{public}"\n'
    for path, text, mode in (
        (paths[0], shared, 0o644),
        (paths[1], f'{shared}    secret-key = "{secret}"\n', 0o600),
    ):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(text)
    return paths


def secure(socket: zmq.Socket, bind: bool, key: str | None, allow: str | None) -> threading.Thread | None:
    """Turn on Curve before `socket` binds or connects. A thread checks keys until the context ends.

    Args:
        socket: a socket with a context of its own.
        bind: the side that binds is the Curve server.
        key: our secret key file.
        allow: a peer's public key file, or a folder of them. The side that connects takes exactly one.
    """
    if not key or not allow:
        raise InputError(
            "an encrypted link needs both key (our .key_secret file) and allow (the peers' .key)"
        )
    _need_curve()
    public, secret = _load(Path(key))
    if secret is None:
        raise InputError(f"{key} holds no secret key; key takes the .key_secret file")
    files = sorted(Path(allow).glob("*.key")) if Path(allow).is_dir() else [Path(allow)]
    allowed = {_load(file)[0] for file in files}
    if not allowed or (not bind and len(allowed) > 1):
        wanted = "at least one .key file" if bind else "only the .key file of the side that binds"
        raise InputError(f"allow must give {wanted}, but {allow} holds {len(allowed)} keys")
    socket.curve_publickey, socket.curve_secretkey = public, secret
    if not bind:
        socket.curve_serverkey = allowed.pop()
        return None
    handler = socket.context.socket(zmq.REP)
    handler.linger = 0
    handler.bind("inproc://zeromq.zap.01")
    thread = threading.Thread(target=_authenticate, args=(handler, allowed), name="curve", daemon=True)
    thread.start()
    socket.zap_domain, socket.curve_server = _DOMAIN.encode(), True
    return thread


def _authenticate(handler: zmq.Socket, allowed: set[bytes]) -> None:
    """Answer ZeroMQ's ZAP requests (RFC 27). pyzmq's own handler needs an event loop that Windows lacks."""
    known = [[b"CURVE", zmq.utils.z85.decode(key)] for key in allowed]
    with handler, suppress(zmq.ContextTerminated):
        while True:
            version, number, _domain, _address, _identity, *credentials = handler.recv_multipart()
            status = b"200" if credentials in known else b"400"
            handler.send_multipart([version, number, status, b"", b"", b""])


def _need_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("this pyzmq was built without CurveZMQ; its wheels have it")


def _load(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth.certs import load_certificate

    if not path.is_file():
        raise InputError(f"there is no key file {path}; `prgsync keys NAME` makes a pair")
    try:
        public, secret = load_certificate(path)
        valid = all(len(zmq.utils.z85.decode(key)) == 32 for key in (public, secret or public))
        valid = valid and (secret is None or zmq.curve_public(secret) == public)
    except (ValueError, KeyError, IndexError, struct.error, zmq.ZMQError):
        valid = False
    if not valid:
        raise InputError(f"{path} is damaged or no key file; `prgsync keys NAME` makes a pair")
    return public, secret
