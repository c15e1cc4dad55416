"""A TDD cell of 51 RB whose three users get other RBs, ranks and DM-RS in every slot.

Users may border inside a PRG. The baseline `single` is told the true noise and channel statistics.
"""

from prgsync import (
    Equalizer,
    EvmProbe,
    Flowgraph,
    MseProbe,
    NrChannel,
    NrSource,
    Pdsch,
    Synchronizer,
    print_results,
)

band = Pdsch(n_rb=51, layers=2, first_symbol=2)
channel = NrChannel("TDL-C", delay_spread_s=300e-9, snr_db=15, seed=1, rx=2, tx=2)

graph = Flowgraph()
graph.connect(NrSource(band, frames=100, seed=0, tdd="DDDSU", users=3), channel)
for method, trust in (("single", "all"), ("auto", "none")):
    graph.connect(channel, Synchronizer(method=method, trust=trust), MseProbe(), Equalizer(), EvmProbe())
print_results(graph.run())
