"""The hardware and versions behind a set of figures."""

import os
import platform
import re
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import zmq

from prgsync import __version__
from prgsync.core import LEVEL


def hardware() -> dict[str, Any]:
    """The processor, the cores that this process may use, the memory, and the load of the last minute."""
    found: dict[str, Any] = {"cpu": platform.processor() or platform.machine(), "cores": os.cpu_count()}
    with suppress(OSError):
        if model := re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            found["cpu"] = model[1]
    with suppress(AttributeError):
        found["cores"] = len(os.sched_getaffinity(0))
    with suppress(AttributeError, ValueError, OSError):
        found["memory_gb"] = round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9, 1)
        found["load"] = round(os.getloadavg()[0], 2)
    return found | {"system": f"{platform.system()} {platform.machine()}", "vector_level": LEVEL}


def versions() -> dict[str, str]:
    """The packages that bear on the figures. GNU Radio is listed once a section has loaded it."""
    found = {"prgsync": __version__, "python": platform.python_version(), "libzmq": zmq.zmq_version()}
    for name in ("numpy", "scipy", "pyzmq", "sionna", "sionna-no-rt", "torch"):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    if gr := sys.modules.get("gnuradio.gr"):
        found["gnuradio"] = gr.version()
    return found
