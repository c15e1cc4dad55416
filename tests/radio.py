"""Real GNU Radio for tests, kept away from the user's own configuration."""

import os
import re
import subprocess
import sys
import tempfile
import threading
from itertools import pairwise
from pathlib import Path

from linked import PATIENCE_S
from peers import need

_prefs = tempfile.TemporaryDirectory()
os.environ["GR_PREFS_PATH"] = _prefs.name
gr, pmt = need("gnuradio.gr"), need("pmt")


def chain(top, *stages):
    """Connect "out" to "in" along blocks of either family, and return them as GNU Radio blocks."""
    from prgsync.bridges.gnuradio import Adapter

    made = [stage if hasattr(stage, "to_basic_block") else Adapter(top, stage) for stage in stages]
    for first, second in pairwise(made):
        top.msg_connect(first, "out", second, "in")
    return made


class Foreign(gr.basic_block):
    """Somebody else's message block. It keeps what arrives and passes it on; `send` publishes."""

    def __init__(self, before=lambda message: None):
        super().__init__("foreign", None, None)
        self.messages, self._before, self._arrival = [], before, threading.Condition()
        self.message_port_register_in(pmt.intern("in"))
        self.message_port_register_out(pmt.intern("out"))
        self.set_msg_handler(pmt.intern("in"), self.handle)

    def handle(self, message):
        self._before(message)
        with self._arrival:
            self.messages.append(message)
            self._arrival.notify_all()
        self.send(message)

    def send(self, message):
        self.message_port_pub(pmt.intern("out"), message)

    def arrived(self, count, seconds=PATIENCE_S):
        with self._arrival:
            return self._arrival.wait_for(lambda: len(self.messages) >= count, seconds)

    def wait_for(self, count):
        assert self.arrived(count)
        return self.messages


def finish(block):
    """Tell a block that it is done, as the scheduler does."""
    block._post(pmt.intern("system"), pmt.cons(pmt.intern("done"), pmt.from_long(1)))


def user_environment(home, **more):
    """The environment of a user whose home is `home`, with none of GNU Radio's variables set."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("GR_", "GRC_", "XDG_"))}
    return kept | {"HOME": str(home), "QT_QPA_PLATFORM": "offscreen"} | more


def python(environment, *words, status=0, cwd=None):
    """Run this Python, check its exit status, and return what it wrote."""
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=500)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def grcc(environment, flowgraph, folder):
    """Compile a flowgraph with the stock `grcc`, and return the script. It exits 0 on unknown blocks."""
    done = subprocess.run(["grcc", "-o", folder, flowgraph], env=environment, capture_output=True, text=True)
    said = done.stdout + done.stderr
    assert done.returncode == 0 and not re.search(r"(?i)error|not found|missing", said), said
    return Path(re.search(r">>> Generating: (.*)", said)[1].strip("'"))
