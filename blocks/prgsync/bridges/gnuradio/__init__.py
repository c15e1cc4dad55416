"""Run prgsync blocks as message blocks in GNU Radio 3.10.5 or later."""

from prgsync.bridges.gnuradio_check import require_gnuradio

require_gnuradio()

from prgsync.bridges.gnuradio.adapter import Adapter  # noqa: E402
from prgsync.bridges.gnuradio.messages import from_pmt, to_pmt  # noqa: E402
from prgsync.bridges.gnuradio.trace import Trace  # noqa: E402
from prgsync.wire.codec import End  # noqa: E402

__all__ = ["Adapter", "End", "Trace", "from_pmt", "to_pmt"]
