"""5G NR channel estimation across precoding resource groups (PRGs), as GNU Radio-style blocks.

Names load on first use, so that importing the package stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_EXPORTS = {
    "bridges.samples": ("SampleSink", "SampleSource"),
    "bridges.sionna.channel": ("SionnaChannel",),
    "bridges.sionna.coding": ("TransportDecoder", "TransportEncoder"),
    "bridges.sionna.least_squares": ("SionnaLeastSquares",),
    "channels": ("NrChannel", "PaperChannel"),
    "equalizers": ("Equalizer", "PerfectCsi", "SoftDemapper"),
    "errors": ("BlockError", "InputError", "LinkError", "ModelWarning", "PrgsyncError"),
    "experiments.bler": ("sweep_bler",),
    "experiments.probe_results": ("print_results",),
    "experiments.sheet": ("plot_estimate",),
    "files": ("FileSink", "FileSource"),
    "finder": ("PdschFinder",),
    "frame": ("Frame",),
    "links": ("ZmqSink", "ZmqSource"),
    "nr.allocation": ("dci_ports", "sliv_symbols", "type0_rb", "type1_rb"),
    "nr.dmrs": ("dmrs_positions",),
    "nr.pdsch": ("Pdsch",),
    "nr.reserved": ("Reserved", "csi_rs_cells", "ptrs_cells", "ssb_cells"),
    "nr.schedule": ("Grant", "Schedule"),
    "ofdm": ("CarrierDemodulator", "OfdmDemodulator", "OfdmModulator"),
    "probes": ("BitsProbe", "BlerProbe", "EvmProbe", "MseProbe"),
    "receiver.allocation.allocation_search": ("find_pdsch",),
    "receiver.estimation.slot_estimation": ("estimate_pdsch",),
    "runtime.block": ("Block", "Sink", "Source"),
    "runtime.flowgraph": ("Flowgraph",),
    "runtime.params": ("param",),
    "selector": ("PdschSelector",),
    "sinks": ("CallbackSink", "CollectSink", "CsvSink", "NullSink"),
    "sources": ("NrSource", "PaperSource"),
    "storage.config.schedule_files": ("read_schedule",),
    "sync.estimation": ("estimate",),
    "sync.method_names": ("register_method",),
    "sync.prior": ("Prior",),
    "sync.result": ("Estimate",),
    "synchronizer": ("Synchronizer",),
    "views": ("EstimateView",),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)

if TYPE_CHECKING:
    from prgsync.bridges.samples import SampleSink, SampleSource
    from prgsync.bridges.sionna.channel import SionnaChannel
    from prgsync.bridges.sionna.coding import TransportDecoder, TransportEncoder
    from prgsync.bridges.sionna.least_squares import SionnaLeastSquares
    from prgsync.channels import NrChannel, PaperChannel
    from prgsync.equalizers import Equalizer, PerfectCsi, SoftDemapper
    from prgsync.errors import BlockError, InputError, LinkError, ModelWarning, PrgsyncError
    from prgsync.experiments.bler import sweep_bler
    from prgsync.experiments.probe_results import print_results
    from prgsync.experiments.sheet import plot_estimate
    from prgsync.files import FileSink, FileSource
    from prgsync.finder import PdschFinder
    from prgsync.frame import Frame
    from prgsync.links import ZmqSink, ZmqSource
    from prgsync.nr.allocation import dci_ports, sliv_symbols, type0_rb, type1_rb
    from prgsync.nr.dmrs import dmrs_positions
    from prgsync.nr.pdsch import Pdsch
    from prgsync.nr.reserved import Reserved, csi_rs_cells, ptrs_cells, ssb_cells
    from prgsync.nr.schedule import Grant, Schedule
    from prgsync.ofdm import CarrierDemodulator, OfdmDemodulator, OfdmModulator
    from prgsync.probes import BitsProbe, BlerProbe, EvmProbe, MseProbe
    from prgsync.receiver.allocation.allocation_search import find_pdsch
    from prgsync.receiver.estimation.slot_estimation import estimate_pdsch
    from prgsync.runtime.block import Block, Sink, Source
    from prgsync.runtime.flowgraph import Flowgraph
    from prgsync.runtime.params import param
    from prgsync.selector import PdschSelector
    from prgsync.sinks import CallbackSink, CollectSink, CsvSink, NullSink
    from prgsync.sources import NrSource, PaperSource
    from prgsync.storage.config.schedule_files import read_schedule
    from prgsync.sync.estimation import estimate
    from prgsync.sync.method_names import register_method
    from prgsync.sync.prior import Prior
    from prgsync.sync.result import Estimate
    from prgsync.synchronizer import Synchronizer
    from prgsync.views import EstimateView


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'prgsync' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"prgsync.{_MODULE_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
