"""A block and an estimation method of your own, beside the shipped ones."""

import numpy as np

import prgsync
from prgsync import Block, Flowgraph, Frame, MseProbe, NrChannel, NrSource, Pdsch, Synchronizer, param


class Quantizer(Block):
    """Round every sample, as a converter with few bits would."""

    bits: int = param(6, "Resolution of I and of Q", unit="bit", low=1, high=16)
    full_scale: float = param(6.0, "Largest amplitude", low=1e-6)

    def work(self, frame: Frame) -> Frame:
        step = 2 * self.full_scale / 2**self.bits
        parts = (frame.samples.real, frame.samples.imag)
        i, q = (np.round(x.clip(-self.full_scale, self.full_scale) / step) * step for x in parts)
        return frame.replace(samples=i + 1j * q)


def blend(problem):
    """Average the estimates of two other methods."""
    return (problem.solve("single").channel + problem.solve("triplet").channel) / 2


prgsync.register_method("blend", blend)
quantizer = Quantizer(bits=6)

graph = Flowgraph()
graph.connect(NrSource(Pdsch(n_rb=24, layers=4), frames=50, seed=0), NrChannel(snr_db=10, seed=1), quantizer)
for method in ("single", "triplet", "blend"):
    graph.connect(quantizer, Synchronizer(method=method, trust="all"), MseProbe())
prgsync.print_results(graph.run())
