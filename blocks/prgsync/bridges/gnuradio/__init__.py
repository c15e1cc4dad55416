"""Run prgsync blocks as message blocks in GNU Radio 3.10.5 or later.

GNU Radio loads with the first name that needs it. If it cannot, a `GnuRadioError` says what to do.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from prgsync.bridges.gnuradio.check import GnuRadioError, require_gnuradio
from prgsync.wire.codec import End

if TYPE_CHECKING:
    from prgsync.bridges.gnuradio.adapter import Adapter
    from prgsync.bridges.gnuradio.messages import from_pmt, to_pmt
    from prgsync.bridges.gnuradio.trace import Trace

__all__ = ["Adapter", "End", "GnuRadioError", "Trace", "from_pmt", "require_gnuradio", "to_pmt"]
_MODULE_OF = {"Adapter": "adapter", "Trace": "trace", "from_pmt": "messages", "to_pmt": "messages"}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_gnuradio()
    value = globals()[name] = getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    return value
