import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import j0

from prgsync import NrChannel, NrSource, Pdsch
from prgsync.bench.baseline import CausalLmmse, DenseLmmse
from prgsync.nr.dmrs import dmrs_grid


@pytest.mark.parametrize(
    "pdsch", [Pdsch(3, 4, first_rb=1), Pdsch(2, 3, dmrs_type=2, dmrs_symbols=(3,))], ids=["1", "2"]
)
def test_the_baseline_is_the_posterior_mean_within_each_prg(pdsch):
    frame = NrChannel(doppler_hz=400, carrier_offset_hz=200).work(next(NrSource(pdsch).work()))
    found = DenseLmmse(pdsch, frame.noise_var, frame.time_corr, frame.freq_corr)(frame.samples)
    for span in pdsch.prg_slices():
        sent, width = dmrs_grid(pdsch)[:, span], span.stop - span.start
        seen = sent.any(axis=2)
        # All layers of all cells form one Gaussian vector h, and y = mixing @ h + noise.
        prior = np.kron(
            np.kron(toeplitz(frame.time_corr), toeplitz(frame.freq_corr[:width])), np.eye(pdsch.layers)
        )
        mixing = (np.kron(np.eye(seen.size), np.ones(pdsch.layers)) * sent.ravel())[seen.ravel()]
        cross = prior @ mixing.conj().T
        mean = cross @ np.linalg.solve(
            mixing @ cross + frame.noise_var * np.eye(seen.sum()), frame.samples[:, span][seen]
        )
        np.testing.assert_allclose(
            found[:, span], mean.reshape(14, width, pdsch.layers, -1).swapaxes(2, 3), atol=1e-4
        )


def test_the_filter_over_several_slots_is_the_posterior_mean_since_the_precoders_changed():
    pdsch, channel = Pdsch(4, 3, dmrs_type=2), NrChannel(doppler_hz=80, carrier_offset_hz=150, hold_slots=3)
    frames = [channel.work(frame) for frame in NrSource(pdsch, frames=4).work()]
    lags_s, freq_corr = pdsch.symbol_s * np.arange(28), frames[0].freq_corr
    time_corr = j0(2 * np.pi * 80 * lags_s) * np.exp(2j * np.pi * 150 * lags_s)
    lmmse = CausalLmmse(pdsch, 0.1, time_corr, freq_corr)
    found = [lmmse(frame.samples, frame.pdsch, kept=frame.seq % 3 > 0) for frame in frames]

    alone = DenseLmmse(frames[3].pdsch, 0.1, time_corr, freq_corr)(frames[3].samples)
    np.testing.assert_allclose(found[3], alone, atol=1e-4)
    sent = np.concatenate([dmrs_grid(frame.pdsch)[:, 24:] for frame in frames[1:3]]).reshape(-1, 3)
    received = np.concatenate([frame.samples[:, 24:] for frame in frames[1:3]]).reshape(-1, 3)
    seen, prior = sent.any(axis=1), np.kron(toeplitz(time_corr), toeplitz(freq_corr[:24]))
    gram = (prior * (sent @ sent.conj().T))[seen][:, seen] + 0.1 * np.eye(seen.sum())
    mean = np.einsum(
        "cp,pl,pr->crl", prior[:, seen], sent[seen].conj(), np.linalg.solve(gram, received[seen])
    )
    np.testing.assert_allclose(found[2][:, 24:], mean.reshape(28, 24, 3, 3)[14:], atol=1e-4)
