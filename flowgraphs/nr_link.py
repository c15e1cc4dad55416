"""Compare per-PRG LMMSE, the triplet synchronizer and `auto` on the same slots of a 4x4 NR downlink.

The baseline `single` is told the true noise and channel statistics. The others must learn them.
"""

from prgsync import Flowgraph, MseProbe, NrChannel, NrSource, Pdsch, Synchronizer, print_results

channel = NrChannel("TDL-C", delay_spread_s=300e-9, snr_db=10, seed=1)

graph = Flowgraph()
graph.connect(NrSource(Pdsch(n_rb=48, layers=4), frames=100, seed=0), channel)
graph.connect(channel, Synchronizer(method="single", trust="all"), MseProbe())
graph.connect(channel, Synchronizer(method="triplet", trust="none"), MseProbe())
graph.connect(channel, Synchronizer(method="auto", trust="none"), MseProbe())
print_results(graph.run())
