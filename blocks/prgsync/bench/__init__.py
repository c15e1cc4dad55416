"""What `prgsync bench` measures. Importing this package loads none of the measuring code."""

from importlib import import_module

from prgsync.bench.results import Effort, Section

SECTIONS = {
    "methods": ("estimators", "Each method beside per-PRG LMMSE with ready-made filters in NumPy"),
    "block": ("estimators", "The Synchronizer block in steady state beside Sionna"),
    "realtime": ("real_time", "The widest carrier in real time, on a steady stream and on a busy cell"),
    "downlinks": ("downlinks", "Gain in dB over per-PRG LMMSE on one slot, on downlinks that run on"),
    "steady": ("downlinks", "The Synchronizer block on a downlink that keeps its precoders"),
    "coarse": ("estimators", "Output on a coarser grid"),
    "frontend": ("estimators", "The simulated source and channel beside the estimator"),
    "scaling": ("scaling", "Ten times the PRGs"),
    "workers": ("streams", "Two workers beside one"),
    "codec": ("streams", "The frame codec beside GNU Radio's conversions"),
    "hop": ("streams", "A ZeroMQ hop beside bare pyzmq"),
    "memory": ("processes", "Memory of a whole process"),
    "startup": ("processes", "Starting a process"),
}
OTHER_NAMES = {"live": "realtime"}


def measure(name: str, effort: Effort) -> Section:
    """Run one section, with BLAS held to one thread."""
    from threadpoolctl import threadpool_limits

    name = OTHER_NAMES.get(name, name)
    module, title = SECTIONS[name]
    function = getattr(import_module(f"prgsync.bench.{module}"), name)
    import_module("scipy.linalg")  # The limit reaches only libraries that are already loaded.
    section = Section(title)
    with threadpool_limits(1):
        function(section, effort)
    return section
