"""Feed a probe's figures to GNU Radio's stream sinks, the Qt plots among them."""

from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from prgsync.bridges.gnuradio.graph import Graph
from prgsync.bridges.gnuradio.messages import IN
from prgsync.errors import BlockError, whole_number

OFF_SCALE = -1e6
"""Stands for no value. It lies below any plot, where NaN would make a Time Sink draw stray wedges."""


class Trace(gr.sync_block):
    """Turn one of a probe's figures into a float stream: for each frame, the latest `length` values.

    Connect the probe's port "figures" to "in". A length of 1 suits a Number Sink or a File Sink. More
    values, oldest first and `OFF_SCALE` before the run, scroll through a Time Sink of as many points. The
    Vector Sink is no use here: up to 3.10.12 at least, it draws the item after the one that it is given.
    """

    def __init__(self, top: Any, figure: str = "nmse_db", length: int = 1) -> None:
        self._graph, self._figure = Graph.of(top), figure
        self._length = whole_number("length", length, 1, 8192)
        self._values = np.empty(self._length, np.float32)
        super().__init__("trace", None, [np.float32])
        self.set_output_multiple(self._length)
        self.message_port_register_in(IN)  # no handler: `work` takes messages only as the stream has room

    def start(self) -> bool:
        """Called by the scheduler. Each run begins with an empty history."""
        self._values[:] = OFF_SCALE
        return True

    def work(self, input_items: Any, output_items: Any) -> int:
        """Called by the scheduler."""
        windows = output_items[0].reshape(-1, self._length)[: self.nmsgs(IN)]
        for window in windows:
            figures = pmt.to_python(self.delete_head_nowait(IN))
            if not isinstance(figures, dict) or self._figure not in figures:
                found = ", ".join(figures) if isinstance(figures, dict) else "none: connect a probe's figures"
                self._graph.fail(BlockError(f"trace: there is no figure {self._figure!r}; there are {found}"))
                return -1
            window[:-1], window[-1] = self._values[1:], figures[self._figure]
            self._values[:] = window
        return windows.size
