"""Streams of frames over ZeroMQ, compatible with GNU Radio's message blocks. See docs/links.md."""

from prgsync.wire.links.endpoint import Endpoint, parse_endpoint
from prgsync.wire.links.link import PATTERNS, TIMEOUT_S, Interrupted, Link
from prgsync.wire.links.receiver import Receiver
from prgsync.wire.links.sender import Sender

__all__ = ["PATTERNS", "TIMEOUT_S", "Endpoint", "Interrupted", "Link", "Receiver", "Sender", "parse_endpoint"]
