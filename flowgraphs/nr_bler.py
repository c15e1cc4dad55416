"""What a better estimate buys a coded link: block errors and throughput against SNR. It needs Sionna.

The baseline `single` is told the true noise and channel statistics, and LS the noise. The others learn them.
`prgsync figures --only nr_bler` runs more slots, on all cores, and draws the curves.
"""

from prgsync import (
    BlerProbe,
    Flowgraph,
    MseProbe,
    NrChannel,
    NrSource,
    Pdsch,
    PerfectCsi,
    SionnaLeastSquares,
    SoftDemapper,
    Synchronizer,
    TransportDecoder,
    TransportEncoder,
    sweep_bler,
)

# Sionna's decoder is slow on a CPU, hence few RBs and QPSK. The downlink is the usual kind: 8 antennas, and a
# precoder for every 8 RB that lasts 5 ms. `triplet` warns that it does not suit fewer layers than antennas.
source = NrSource(Pdsch(n_rb=16, layers=2), frames=20, seed=0)
precoding = {"tx": 8, "precoder": "svd", "subband_rb": 8, "hold_slots": 10, "csi_age_slots": 4}
channel = NrChannel("TDL-C", delay_spread_s=300e-9, doppler_hz=30, seed=1, rx=4, **precoding)

graph = Flowgraph()
graph.connect(source, TransportEncoder(mcs=9, seed=0), channel)
graph.connect(channel, SionnaLeastSquares(), SoftDemapper(), TransportDecoder(), BlerProbe(name="LS"))
for method, trust in (("single", "all"), ("triplet", "none"), ("auto", "none")):
    estimator = Synchronizer(method=method, trust=trust, error_map=True)
    graph.connect(channel, estimator, MseProbe(), SoftDemapper(), TransportDecoder(), BlerProbe())
graph.connect(channel, PerfectCsi(name="true channel"), SoftDemapper(), TransportDecoder(), BlerProbe())
sweep_bler(graph, snrs_db=range(-1, 4))
