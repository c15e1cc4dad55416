"""The paper's experiment: 6 x 6 PRGs of 3 x 4 cells, each turned by an unknown rotation in SO(2).

As in the paper, every method is told the noise and the covariance.
"""

from prgsync import Flowgraph, MseProbe, PaperChannel, PaperSource, Synchronizer, print_results

channel = PaperChannel(snr_db=10, group="SO", seed=1)

graph = Flowgraph()
graph.connect(PaperSource(d=2, length=5, frames=25, seed=0), channel)
for method in ("single", "pairwise", "triplet", "iterative", "global", "auto"):
    graph.connect(channel, Synchronizer(method=method, trust="all", group="SO"), MseProbe())
print_results(graph.run())
