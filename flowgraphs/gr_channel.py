"""Send a precoded 2x2 NR waveform through GNU Radio's channel model in another process, and estimate it.

The receiver is told neither the timing, nor the slot number, nor the carrier offset, nor any statistics.
The probes compare its estimates with the channel that the taps and the precoders make.
"""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.stats import unitary_group

from prgsync import (
    Block,
    Flowgraph,
    MseProbe,
    NrSource,
    OfdmDemodulator,
    OfdmModulator,
    Pdsch,
    SampleSink,
    SampleSource,
    Synchronizer,
    param,
    print_results,
)
from prgsync.bridges.gnuradio import require_gnuradio

PDSCH = Pdsch(n_rb=51, layers=2, slot=7)
RADIO = {"sample_rate_hz": 23.04e6, "carrier_hz": 3.6e9}
FFT_SIZE, SLOT_SAMPLES, SLOTS = 768, 11520, 40
CFO_HZ = 400.0
TAPS = np.zeros((2, 2, 20), complex)  # (rx, tx, delay in samples), of unit power on each path
TAPS[..., [0, 3, 8, 19]] = np.sqrt([0.55, 0.25, 0.15, 0.05]) * np.exp(
    1j * np.arange(16).reshape(2, 2, 4) ** 2
)
RESAMPLER_DELAY = -3  # The model's resampler drops the first three samples and holds back the last few.
PEER = Path(__file__).parent / "peers" / "channel_model.py"


def precoders(slot_count):
    """A new random precoder for each PRG of each slot: (subcarrier, tx, layer)."""
    sizes = [prg.stop - prg.start for prg in PDSCH.prg_slices()]
    return unitary_group.rvs(2, len(sizes), random_state=slot_count).repeat(sizes, axis=0)


class Precode(Block):
    """Map the layers to the transmit antennas."""

    def work(self, frame):
        return frame.replace(samples=np.einsum("ktl,skl->skt", precoders(frame.seq), frame.samples))


class GnuRadioChannel(SampleSource):
    """Start GNU Radio's side of the link, and receive what comes out of it."""

    inputs: str = param("", "The endpoints that GNU Radio reads")
    frames: int | None = param(SLOTS, "Slots to expect", low=0)
    snr_db: float = param(10.0, "SNR, 1 / noise variance", unit="dB")
    seed: int = param(0, "Seed of the noise", low=0)

    def start(self):
        require_gnuradio()
        self.samples = self.frames and self.frames * SLOT_SAMPLES - 12
        settings = {
            "inputs": self.inputs.split(","),
            "outputs": self.endpoints.split(","),
            "taps": np.stack([TAPS.real, TAPS.imag], axis=-1).tolist(),
            "noise_voltage": 10 ** (-self.snr_db / 20),
            "cycles_per_sample": CFO_HZ / RADIO["sample_rate_hz"],
            "seed": self.seed % 2**20,
        }
        command = [sys.executable, PEER, json.dumps(settings)]
        self.peer = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)  # no Ctrl-C
        super().start()

    def stop(self):
        super().stop()
        if peer := vars(self).pop("peer", None):
            with peer:
                peer.kill()


class KnownChannel(Block):
    """Attach the true channel, as seen from where the demodulator put the slot and the carrier."""

    def work(self, frame):
        start, rate = frame.meta["first_sample"], RADIO["sample_rate_hz"]
        count = round(start / SLOT_SAMPLES)
        delays = np.arange(TAPS.shape[2]) + RESAMPLER_DELAY + count * SLOT_SAMPLES - start
        bins = np.arange(PDSCH.subcarriers) - PDSCH.subcarriers // 2
        channel = np.einsum("kd,rtd->krt", np.exp(-2j * np.pi * np.outer(bins, delays) / FFT_SIZE), TAPS)
        seconds = (np.arange(14) + 0.5) * PDSCH.symbol_s
        turns = CFO_HZ * start / rate + (CFO_HZ - frame.meta["cfo_hz"]) * seconds
        rotation = np.exp(1j * (2 * np.pi * turns - frame.meta["cfo_phase"]))
        return frame.replace(truth=np.multiply.outer(rotation, channel @ precoders(count)))


with ExitStack() as stack:
    ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(4)]
there, back = (",".join(f"tcp://127.0.0.1:{port}" for port in pair) for pair in (ports[:2], ports[2:]))
link = {"pattern": "pushpull", "tags": True}
known = KnownChannel()

graph = Flowgraph()
graph.connect(NrSource(PDSCH, frames=SLOTS), Precode(), OfdmModulator(**RADIO), SampleSink(there, **link))
graph.connect(
    GnuRadioChannel(back, inputs=there, **link), OfdmDemodulator(PDSCH.replace(slot=0), **RADIO), known
)
graph.connect(known, Synchronizer(method="single", trust="none"), MseProbe())
graph.connect(known, Synchronizer(method="auto", trust="none"), MseProbe())
print_results(graph.run())
