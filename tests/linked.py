"""Frames, bare sockets and programs for the tests of links."""

import logging
import os
import queue
import socket
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import contextmanager

import numpy as np
import zmq

from prgsync import Frame
from prgsync.wire import pmt

PATIENCE_S = 400  # for a loaded machine
ANY_PORT = "tcp://127.0.0.1:*"


def frame(seq=0, shape=(2, 4, 1, 1), **fields):
    """A frame whose samples give its number away."""
    return Frame(np.full(shape, seq % 1000 + 1j, np.complex64), (2, 4), seq=seq, **fields)


def pdu(samples, prg=(2, 4), **keys):
    """What an outside program sends: two keys, and any others given."""
    keys = {"shape": np.array(samples.shape, np.int32), "prg": np.array(prg, np.int32), **keys}
    return bytes(pmt.dumps(pmt.Pair(keys, samples)))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def bare(kind, endpoint=ANY_PORT, bind=True):
    """A plain pyzmq socket, and its address."""
    with zmq.Context() as context, context.socket(kind) as sock:
        sock.linger = 0
        sock.rcvtimeo = sock.sndtimeo = 1000 * PATIENCE_S
        (sock.bind if bind else sock.connect)(endpoint)
        yield sock, sock.last_endpoint.decode()


def background(function, *args):
    """Call `function` in a thread that cannot hold up the exit."""
    future = Future()

    def run():
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def send_all(sender, frames):
    with sender:
        for item in frames:
            sender.put(item)
        sender.end()


@contextmanager
def logged(text):
    """An event that is set when a warning holds `text`."""
    event, handler = threading.Event(), logging.Handler()
    handler.emit = lambda record: text in record.getMessage() and event.set()
    logging.getLogger("prgsync").addHandler(handler)
    try:
        yield event
    finally:
        logging.getLogger("prgsync").removeHandler(handler)


class Program:
    """A Python child process whose stderr can be awaited. Leaving the `with` kills it."""

    def __init__(self, *words):
        self.process = subprocess.Popen(
            [sys.executable, *map(str, words)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self.out, self.log, self._lines = "", "", queue.SimpleQueue()
        self._reader = background(self._read)

    def _read(self):
        for line in self.process.stderr:
            self.log += line
            self._lines.put(line)
        self._lines.put(None)

    def says(self, text):
        """Wait for the next line that holds `text`."""
        while (line := self._lines.get(timeout=PATIENCE_S)) is not None:
            if text in line:
                return line
        raise AssertionError(f"ended without saying {text!r}:\n{self.log}")

    def ends(self):
        """Wait for the exit status. `out` and `log` are complete after this."""
        status = self.process.wait(PATIENCE_S)
        self._reader.result(PATIENCE_S)
        self.out += self.process.stdout.read()
        return status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.ends()
        self.process.stdout.close()
        self.process.stderr.close()


def command(*words):
    return Program("-m", "prgsync.cli.main", *words)
