"""Feed a probe's figures to GNU Radio's stream sinks, the Qt plots among them."""

from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from prgsync.bridges.gnuradio.graph import Graph
from prgsync.bridges.gnuradio.messages import IN
from prgsync.errors import BlockError, whole_number


class Trace(gr.sync_block):
    """Turn one of a probe's figures into a float stream, with one item for each frame.

    Connect the probe's port "figures" to "in". With a length of 1 the stream suits a Number Sink or a
    File Sink. A longer item holds the latest values, oldest first, which scroll through a Vector Sink.
    """

    def __init__(self, top: Any, figure: str = "nmse_db", length: int = 1) -> None:
        self._graph, self._figure = Graph.of(top), figure
        self._length = whole_number("length", length, 1, 8192)
        self._values: Any = None
        super().__init__("trace", None, [(np.float32, (self._length,))])
        self.message_port_register_in(IN)  # no handler: `work` takes messages only as the stream has room

    def work(self, input_items: Any, output_items: Any) -> int:
        """Called by the scheduler."""
        count = min(self.nmsgs(IN), len(output_items[0]))
        for item in output_items[0][:count]:
            figures = pmt.to_python(self.delete_head_nowait(IN))
            if not isinstance(figures, dict) or self._figure not in figures:
                found = ", ".join(figures) if isinstance(figures, dict) else "none: connect a probe's figures"
                self._graph.fail(BlockError(f"trace: there is no figure {self._figure!r}; there are {found}"))
                return -1
            if self._values is None:
                self._values = np.full(self._length, figures[self._figure], np.float32)
            item[:-1], item[-1] = self._values[1:], figures[self._figure]
            self._values[:] = item
        return count
