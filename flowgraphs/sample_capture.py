"""Write a capture to try `prgsync estimate` on: 10 ms of a 20 MHz TDD cell, as two antennas receive it.

Two users share the cell, through a fading channel. `--set path=other.sigmf` names another file.
"""

import shlex

import numpy as np

from prgsync import Block, FileSink, Flowgraph, NrChannel, NrSource, OfdmModulator, Pdsch, param


class ReceiverNoise(Block):
    """Add white noise to all time samples, those of silent slots too."""

    snr_db: float = param(22.0, "SNR of one layer at one antenna", unit="dB")
    seed: int = param(2, "Seed of the noise", low=0)

    def work(self, frame):
        white = np.random.default_rng([self.seed, frame.seq]).standard_normal((*frame.samples.shape, 2))
        noise = white @ [1, 1j] * np.sqrt(10 ** (-self.snr_db / 10) / 2)
        return frame.replace(samples=(frame.samples + noise).astype(np.complex64))


source = NrSource(Pdsch(n_rb=51, layers=2, first_symbol=2, n_id=41), frames=24, tdd="DDDSU", users=2)
channel = NrChannel("TDL-C", delay_spread_s=300e-9, doppler_hz=100, snr_db=np.inf, seed=1)
modulator = OfdmModulator(sample_rate_hz=23.04e6, carrier_hz=3.5e9, carrier_rb=51)
sink = FileSink("sample.sigmf")

graph = Flowgraph().connect(source, channel, modulator, ReceiverNoise(), sink).run()
cell = f"--n-id {source.pdsch.n_id} --scs-hz {source.pdsch.scs_hz:g} --carrier-rb {modulator.carrier_rb}"
print(f"Wrote {sink.path}. Estimate its channel with:")
print(f"prgsync estimate {shlex.quote(str(sink.path))} -o channel.npz --find --plot channel.png {cell}")
