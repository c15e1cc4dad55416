"""Estimate every PDSCH of a running gNB, from the samples of its ZeroMQ radio.

Give it the cell's identity and carrier. It finds the timing and each slot's allocations by itself, and prints
one line for each. `--set path=cell.prgs` also writes the estimates.
"""

import math
from pathlib import Path

from prgsync import CarrierDemodulator, FileSink, Flowgraph, PdschFinder, SampleSource, Synchronizer, param


class Report(FileSink):
    """Print each estimate's allocation and error, and write the estimates if there is a path."""

    path: str | Path | None = param(None, "File for the estimates, such as cell.prgs or cell.npz")

    @property
    def writes(self):
        return super().writes if self.path else ()

    def work(self, frame):
        pdsch = frame.pdsch
        power = (abs(frame.samples[pdsch.first_symbol]) ** 2).mean() * pdsch.n_rb / len(pdsch.rb)
        print(
            f"slot {pdsch.slot}: {len(pdsch.rb)} RB from {pdsch.first_rb}, "
            f"symbols {pdsch.symbols[0]}-{pdsch.symbols[-1]}, "
            f"DM-RS on {','.join(map(str, pdsch.dmrs_symbols))}, rank {pdsch.layers}, "
            f"error {10 * math.log10(max(frame.error_var / power, 1e-15)):.0f} dB",
            flush=True,
        )
        if self.path:
            super().work(frame)

    def flush(self):
        return super().flush() if self.path else ()


graph = Flowgraph()
graph.connect(
    SampleSource("2000,2002", uplink="2001,2003"),
    CarrierDemodulator(n_id=1, scs_hz=30e3, sample_rate_hz=23.04e6, carrier_hz=3489.42e6, carrier_rb=51),
    PdschFinder(),
    Synchronizer(),
    Report(),
)
graph.run()
