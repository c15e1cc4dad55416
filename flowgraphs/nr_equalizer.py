"""What a better estimate buys: EVM and uncoded bit errors, against perfect knowledge of the channel."""

from prgsync import (
    Equalizer,
    EvmProbe,
    Flowgraph,
    MseProbe,
    NrChannel,
    NrSource,
    Pdsch,
    PerfectCsi,
    Synchronizer,
    print_results,
)

channel = NrChannel("TDL-C", delay_spread_s=300e-9, snr_db=20, seed=1)

graph = Flowgraph()
graph.connect(NrSource(Pdsch(n_rb=48, layers=4), frames=50, seed=0, modulation="16QAM"), channel)
for method, trust in (("single", "all"), ("triplet", "none"), ("auto", "none")):
    graph.connect(channel, Synchronizer(method=method, trust=trust), MseProbe(), Equalizer(), EvmProbe())
graph.connect(channel, PerfectCsi(), Equalizer(), EvmProbe())
print_results(graph.run())
