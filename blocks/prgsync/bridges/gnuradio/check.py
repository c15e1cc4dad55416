"""Find out whether this Python can use GNU Radio, and say how to fix it when it cannot."""

import shlex
import shutil
import struct
import sys
from importlib.util import find_spec
from typing import Any

import numpy as np

from prgsync.errors import PrgsyncError


class GnuRadioError(PrgsyncError, ImportError):
    """GNU Radio is absent, broken or too old."""


def require_gnuradio() -> Any:
    """Return `gnuradio.gr`, or raise a `GnuRadioError` that says what to do."""
    try:
        from gnuradio import gr
    except ImportError as error:
        cause = str(error).strip().partition("\n")[0]
        raise GnuRadioError(f"GNU Radio cannot be imported ({cause}): {_remedy()}") from None
    import pmt

    # Messages are converted through their bytes, in which 3.9 to 3.10.4 put the imaginary part first.
    if not pmt.serialize_str(pmt.init_c32vector(1, [1 + 2j])).endswith(struct.pack(">ff", 1, 2)):
        raise GnuRadioError(
            f"GNU Radio {gr.version()} does not serialize complex64 as (real, imaginary), "
            "so samples would be misread: use 3.10.5 or later"
        )
    return gr


def _remedy() -> str:
    if find_spec("gnuradio") and not np.__version__.startswith("1."):
        return (
            f"a build for NumPy 1, such as Debian 12's, does not load under NumPy {np.__version__}; "
            f"run {shlex.quote(sys.executable)} -m pip install 'numpy<2'"
        )
    install = "" if shutil.which("grcc") else "install it (Debian, Ubuntu: sudo apt install gnuradio), then "
    return (
        f"{install}install prgsync in an environment made from GNU Radio's own Python, such as "
        "/usr/bin/python3 -m venv --system-site-packages .venv-gr && .venv-gr/bin/pip install 'numpy<2' ."
    )
