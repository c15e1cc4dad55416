"""A ZeroMQ socket that knows its peers, never waits in silence, and can be interrupted."""

import contextlib
import math
import os
import socket
import struct
import sys
import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any, Self

import zmq

from prgsync.errors import InputError, LinkError
from prgsync.wire.limits import MAX_MESSAGE_BYTES
from prgsync.wire.pmt import Buffer
from prgsync.wire.transport.curve import secure
from prgsync.wire.transport.endpoint import check_vacant, parse_endpoint
from prgsync.wire.transport.link_log import LinkLog

# A DEALER speaks to a REP as a REQ does, but can ask again when the peer has been restarted.
PATTERNS = {"pushpull": (zmq.PUSH, zmq.PULL), "pubsub": (zmq.XPUB, zmq.SUB), "reqrep": (zmq.REP, zmq.DEALER)}
QUEUE = 8
DEEP_QUEUE, _DEEP_QUEUE_BYTES = 1000, 64 * 2**20
NOTICE_S = 5.0
TIMEOUT_S = 60.0  # the blocks' default: time to start the other program by hand
_RECONNECT_MS = 25, 400
DIAL_S = 0.6  # by then a peer that was waiting for us to bind has connected: `_RECONNECT_MS` and a handshake
_REDIAL_S = 1.0
_FLUSH_TICK_S = 0.005
_CURVE_OVERHEAD = 64
_OPENED = zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED = _OPENED | _FAILED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
_WATCHED |= zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_EVENTS, _IN, _OUT = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.POLLOUT)
_NOW, _MORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)


def queue_depth(size: int) -> int:
    """A queue for messages of `size` bytes that rides out bursts in bounded memory."""
    return max(QUEUE, min(DEEP_QUEUE, _DEEP_QUEUE_BYTES // size))


class Interrupted(LinkError):
    """`Link.interrupt` ended a wait."""


class Link:
    """One socket at one endpoint. Only `interrupt` may be called from a second thread.

    Args:
        endpoint: `[@|>]ADDRESS`.
        kind: the socket type, such as `zmq.PUSH`.
        bind: our role where the endpoint names none.
        timeout_s: the longest wait before a `LinkError`; None waits for ever, with a warning.
        queue: messages that the socket may hold for each peer.
        key: our secret key file, for CurveZMQ.
        allow: the peers' public key file, or a folder of them.

    Attributes:
        address: the address in use, with a wildcard port filled in.
        peers: peers connected now.
        departures: peers that have left.
        opened: the `time.monotonic` value at which it bound or began to connect.
        log: for warnings that name the address.
    """

    def __init__(
        self,
        endpoint: str,
        kind: int,
        *,
        bind: bool,
        timeout_s: float | None = None,
        queue: int = QUEUE,
        key: str | None = None,
        allow: str | None = None,
    ) -> None:
        self.endpoint = parse_endpoint(endpoint, bind)
        self.address, self.timeout_s = self.endpoint.address, timeout_s
        self.log = LinkLog(self.address)
        self.inproc = self.address.startswith("inproc://")  # has no connections to watch
        self.peers, self.departures = int(self.inproc), 0
        self._connections: set[int] = set()
        # pyzmq holds a message's view until ZeroMQ is done with it. Its own trackers cost a tenth of a hop.
        self._unsent: deque[tuple[weakref.ref[memoryview], bool, Buffer]] = deque()
        self._spent: deque[Buffer] = deque(maxlen=QUEUE)
        self._redial_at = math.inf
        self._mismatch = self._interrupted = self._parting = False
        with contextlib.ExitStack() as stack:
            self._wake, self._waker = (stack.enter_context(end) for end in socket.socketpair())
            self._open(stack, kind, queue, key, allow)
            self._attach(stack)
            self._stack = stack.pop_all()
        self.opened = time.monotonic()
        if self.endpoint.bind and self.endpoint.exposed and not key:
            self.log.warn("open to other machines and not encrypted; `prgsync keys` makes keys for it")

    def _open(
        self, stack: contextlib.ExitStack, kind: int, queue: int, key: str | None, allow: str | None
    ) -> None:
        after_context = stack.enter_context(contextlib.ExitStack())
        context: Any = zmq.Context.instance() if self.inproc else zmq.Context()
        if not self.inproc:
            stack.callback(context.term)  # `destroy` would close the authenticator's socket under it
        self.socket = sock = context.socket(kind)
        stack.callback(sock.close, -1 if self.inproc else 0)
        sock.sndhwm = sock.rcvhwm = queue
        sock.maxmsgsize = MAX_MESSAGE_BYTES + _CURVE_OVERHEAD
        sock.ipv6 = "[" in self.address
        sock.reconnect_ivl, sock.reconnect_ivl_max = _RECONNECT_MS
        # ZeroMQ's own heartbeats would cut off a receiver that is merely slow.
        sock.tcp_keepalive, sock.tcp_keepalive_idle, sock.tcp_keepalive_intvl = 1, 30, 5
        sock.copy_threshold = 0  # only messages that are not copied can be tracked
        if kind == zmq.SUB:
            sock.subscribe(b"")
        if key or allow:
            if self.inproc:
                raise InputError(f"{self.address} stays inside the process and cannot be encrypted")
            if authenticator := secure(sock, self.endpoint.bind, key, allow):
                after_context.callback(authenticator.join)
        self._monitor = context.socket(zmq.PAIR)
        stack.callback(self._monitor.close, 0)
        self._monitor.rcvhwm = 0  # a full queue of events would stall ZeroMQ's I/O thread
        name = f"inproc://monitor-{os.urandom(8).hex()}"
        sock.monitor(name, _WATCHED)
        stack.callback(sock.monitor, None, 0)
        self._monitor.connect(name)

    def _attach(self, stack: contextlib.ExitStack) -> None:
        path = self.endpoint.path if self.endpoint.bind else None
        if path:
            check_vacant(path)
        try:
            (self.socket.bind if self.endpoint.bind else self.socket.connect)(self.address)
        except zmq.ZMQError as error:
            role = "bind" if self.endpoint.bind else "connect to"
            raise LinkError(f"cannot {role} {self.address}: {error.strerror}") from None
        if self.endpoint.bind:
            self.address = self.log.address = self.socket.last_endpoint.decode()
        if path:
            stack.callback(_remove, os.path.abspath(path), os.stat(path).st_ino)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close at once, dropping what `flush` has not seen out, and remove our socket file."""
        self._stack.close()

    def interrupt(self) -> None:
        """Make the current wait, and every later one, raise `Interrupted`."""
        if not self._interrupted:
            self._interrupted = True
            with contextlib.suppress(OSError):
                self._waker.send(b"!")

    def part(self) -> None:
        """Let `interrupt` end no more waits, so that a last message can go out. Give each wait an `until`."""
        self._parting = True

    @property
    def queued(self) -> int:
        """Vital messages that ZeroMQ has not written out yet."""
        return sum(vital and view() is not None for view, vital, _ in self._unsent)

    @property
    def deserted(self) -> bool:
        """Whether there were peers and all have left."""
        return self.departures > 0 and not self.peers

    @property
    def redial_due(self) -> bool:
        """Whether our connection broke, and it is still open whether the peer left or we cut it off."""
        return self._redial_at < math.inf

    def readable(self) -> bool:
        """Whether a message has arrived."""
        return bool(self.socket.get(_EVENTS) & _IN)

    def writable(self) -> bool:
        """Whether a peer is connected and has room."""
        return bool(self.peers and self.socket.get(_EVENTS) & _OUT)

    def receive(self) -> list[memoryview]:
        """Wait for a message and return its parts, uncopied."""
        self.wait(self.readable, "a message", _IN)
        return self.read_parts()

    def read_parts(self) -> list[memoryview]:
        """The parts of the message that has arrived, uncopied."""
        parts = [self.socket.recv(_NOW, copy=False)]
        while parts[-1].more:
            parts.append(self.socket.recv(_NOW, copy=False))
        return [part.buffer for part in parts]

    def send(self, *parts: Buffer, vital: bool = True) -> None:
        """Wait for a peer with room, then `post`. What is not `vital` is dropped if all have left."""
        self.wait(
            lambda: self.post(*parts, vital=vital) if self.peers else self.deserted and not vital,
            "a receiver to take a message",
            _OUT,
        )

    def post(self, *parts: Buffer, vital: bool = True) -> bool:
        """Queue a message, uncopied, if there is room. `flush` waits for a `vital` one even with no peer."""
        try:
            for part in parts[:-1]:
                self.socket.send(part, _NOW | _MORE)
            self.socket.send(view := memoryview(parts[-1]), _NOW, copy=False)
        except zmq.Again:
            return False
        self._unsent.append((weakref.ref(view), vital, parts[-1]))
        if self.inproc:  # the receiver gets the very same memory
            self._unsent.clear()
        while self._unsent and self._unsent[0][0]() is None:
            self._spent.append(self._unsent.popleft()[2])
        if self.peers > 1:  # a stalled peer's message must not pin all later ones
            self._unsent = deque(entry for entry in self._unsent if entry[0]() is not None)
        return True

    def flush(self, until: float = math.inf) -> None:
        """Wait for the peers to take everything sent, or for `until`. Progress restarts the timeout.

        ZeroMQ's linger is not enough: it ignores the kernel's buffer, which a slow receiver on ipc
        discards when the sender closes.
        """

        def backlog() -> tuple[int, int]:
            queued = sum(view() is not None for view, vital, _ in self._unsent if vital or self.peers)
            return queued, sum(map(_kernel_backlog, self._connections))

        self.watch()
        while any(before := backlog()) and time.monotonic() < until:
            self.wait(
                lambda: backlog() != before,
                "the last messages to be taken",
                until=until,
                tick_s=_FLUSH_TICK_S,
            )

    def wait(
        self,
        ready: Callable[[], object],
        what: str,
        flags: int = 0,
        *,
        until: float = math.inf,
        tick_s: float = 60,
    ) -> bool:
        """Sleep until `ready()` holds, or return False at the `time.monotonic` value `until`.

        `ready` is asked when the socket has the poll `flags`, when a peer comes or goes, and every `tick_s`.
        `what` completes "waited 5 s for ..." in the warning and in the error after `timeout_s`.
        """
        self.watch()
        if ready():
            return True
        start = time.monotonic()
        notice, limit = start + NOTICE_S, start + (math.inf if self.timeout_s is None else self.timeout_s)
        while (now := time.monotonic()) < until:
            if now >= limit:
                raise LinkError(f"{self.address}: waited {self.timeout_s:g} s for {what}; {self._state()}")
            if now >= notice:
                self.log.warn(f"waiting for {what}; {self._state()}")
                notice = math.inf
            if now >= self._redial_at:
                self.redial()
            watched = [(self._monitor, _IN), (self._wake.fileno(), 0 if self._parting else _IN)]
            watched.append((self.socket, flags if self.peers else flags & _IN))
            pause = min(until, limit, notice, self._redial_at, now + tick_s) - now
            zmq.zmq_poll(watched, math.ceil(1000 * pause))
            self.watch()
            if ready():
                return True
        return False

    def watch(self) -> None:
        """Take note of peers that came or went, and of `interrupt`."""
        if self._interrupted and not self._parting:
            raise Interrupted(f"{self.address}: interrupted")
        while self._monitor.get(_EVENTS) & _IN:
            self._note(*struct.unpack("=HI", self._monitor.recv_multipart()[0]))

    def _note(self, event: int, value: int) -> None:
        if event & _OPENED:
            self._connections.add(value)
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.peers, self._mismatch = self.peers + 1, False
        elif event == zmq.EVENT_DISCONNECTED:
            self._connections.discard(value)
            if self.peers > len(self._connections):
                self.peers, self.departures = self.peers - 1, self.departures + 1
            else:
                self._mismatch = True
            if not self.endpoint.bind:
                self._redial_at = time.monotonic() + _REDIAL_S
        elif event == zmq.EVENT_CONNECT_RETRIED:
            self._redial_at = math.inf
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            if not self.endpoint.bind:
                raise LinkError(f"{self.address}: the peer refused our key; add our .key file to its allow")
            self.log.warn("refused a peer whose key is not allowed")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self.log.warn("refused a peer whose handshake failed; do both sides use the right keys?")

    def redial(self) -> None:
        """Connect anew. ZeroMQ gives up for good on a peer that breaks the protocol or the size limit."""
        if not self._mismatch:
            self.log.warn(f"dropped the connection over a message of more than {MAX_MESSAGE_BYTES} bytes")
        self._redial_at = math.inf
        with contextlib.suppress(zmq.ZMQError):
            self.socket.disconnect(self.address)
        self.socket.connect(self.address)

    def _state(self) -> str:
        if self.peers:
            return "a peer is connected but silent"
        if self._mismatch:
            return "a peer's handshake failed, so its socket type or its keys do not match ours"
        if self.departures:
            return "the peer has left"
        return "no peer has connected to us" if self.endpoint.bind else "no peer has bound that address"


def _kernel_backlog(connection: int) -> int:
    """Bytes written to a connection that its peer has not taken. Only Linux tells."""
    if sys.platform != "linux":
        return 0
    import fcntl
    import termios

    try:
        return int.from_bytes(fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except OSError:
        return 0


def _remove(path: str, inode: int) -> None:
    with contextlib.suppress(OSError):
        if os.stat(path).st_ino == inode:
            os.unlink(path)
