import numpy as np
import pytest
from scipy.linalg import toeplitz

from prgsync import NrChannel, NrSource, Pdsch
from prgsync.bench.baseline import DenseLmmse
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
