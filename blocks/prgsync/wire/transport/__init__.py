"""Streams of frames over ZeroMQ, compatible with GNU Radio's message blocks. See docs/links.md."""

from prgsync.wire.transport.endpoint import Endpoint, parse_endpoint
from prgsync.wire.transport.frame_receiver import Receiver
from prgsync.wire.transport.frame_sender import Sender
from prgsync.wire.transport.link import PATTERNS, TIMEOUT_S, Interrupted, Link

__all__ = ["PATTERNS", "TIMEOUT_S", "Endpoint", "Interrupted", "Link", "Receiver", "Sender", "parse_endpoint"]
