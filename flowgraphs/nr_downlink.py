"""A base station with 32 antennas sends 2 layers to a walking user with 4 antennas.

It chooses a precoder for every 4 RB from a sounding that is 2 ms old, and keeps them for 10 ms. The receiver
is told neither. The baseline `single` uses one slot, and is told the true noise and channel statistics.
"""

from prgsync import Flowgraph, MseProbe, NrChannel, NrSource, Pdsch, Synchronizer, print_results

channel = NrChannel(
    "TDL-C",
    delay_spread_s=300e-9,
    doppler_hz=10,
    snr_db=5,
    seed=1,
    rx=4,
    tx=32,
    precoder="svd",
    subband_rb=4,
    hold_slots=20,
    csi_age_slots=4,
)

graph = Flowgraph()
graph.connect(NrSource(Pdsch(n_rb=48, layers=2), frames=100, seed=0), channel)
graph.connect(channel, Synchronizer(method="single", trust="all"), MseProbe())
graph.connect(channel, Synchronizer(method="auto", trust="none"), MseProbe())
print_results(graph.run())
