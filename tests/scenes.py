"""Inputs with a known truth for the estimator's tests, made with plain NumPy, and a dense LMMSE reference."""

from dataclasses import dataclass

import numpy as np
from scipy.special import j0
from scipy.stats import ortho_group, special_ortho_group, unitary_group

from prgsync import Pdsch, Prior, estimate, estimate_pdsch
from prgsync.nr.dmrs import data_mask, dmrs_grid

DELAYS_S = np.array([0, 60, 190, 240, 390, 650, 810, 1300, 1900]) * 1e-9
POWERS = 10 ** (np.array([-4, 0, -1, -5, -6, -8, -12, -15, -18]) / 10)


def normal(rng, *shape, real=False):
    return rng.standard_normal(shape) if real else rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def haar(group, d, rng):
    if d == 1:
        return np.array(
            [[{"U": np.exp(2j * np.pi * rng.random()), "O": rng.choice([-1.0, 1.0]), "SO": 1.0}[group]]]
        )
    return {"U": unitary_group, "O": ortho_group, "SO": special_ortho_group}[group].rvs(d, random_state=rng)


def error_db(estimate, truth):
    return 10 * np.log10(np.mean(abs(np.asarray(estimate) - truth) ** 2, dtype=float))


@dataclass
class Field:
    """The paper's problem. `cells` lists each PRG's (symbols, subcarriers) as slices."""

    observed: np.ndarray
    truth: np.ndarray
    poses: np.ndarray
    cells: list
    prior: Prior
    noise_var: float
    layout: dict

    def told(self, method="auto", **options):
        return self.blind(method, noise_var=self.noise_var, prior=self.prior, **options)

    def blind(self, method="auto", **options):
        return estimate(self.observed, method=method, **self.layout, **options)

    def error_db(self, estimate):
        return error_db(estimate.channel, self.truth)


def field(
    seed=0, shape=(18, 24), prg=(3, 4), rx=1, d=2, group="SO", snr_db=20, length=5, offset=0, share=1.0
):
    """A squared-exponential field behind a Haar pose per PRG, seen on `share` of the cells."""
    rng, real = np.random.default_rng(seed), group != "U"
    covs = [np.exp(-0.5 * (np.subtract.outer(np.arange(n), np.arange(n)) / length) ** 2) for n in shape]
    truth = np.einsum(
        "ta,kb,abrl->tkrl", *map(root, covs), normal(rng, *shape, rx, d, real=real), optimize=True
    )
    cells = [
        np.s_[t : t + prg[0], max(k, 0) : k + prg[1]]
        for t in range(0, shape[0], prg[0])
        for k in range(-offset, shape[1], prg[1])
    ]
    poses = np.array([haar(group, d, rng) for _ in cells])
    for where, pose in zip(cells, poses, strict=True):
        truth[where] = truth[where] @ pose
    noise_var = 10 ** (-snr_db / 10)
    observed = truth + np.sqrt(noise_var) * normal(rng, *truth.shape, real=real)
    layout = {"prg": prg, "offset": offset, "group": group, "pilots": rng.random(shape) < share}
    return Field(observed, truth, poses, cells, Prior(*covs), noise_var, layout)


@dataclass
class Slot:
    grid: np.ndarray
    truth: np.ndarray
    noise: np.ndarray
    pdsch: Pdsch
    prior: Prior
    noise_var: float

    def told(self, method="auto", **options):
        return self.blind(method, noise_var=self.noise_var, prior=self.prior, **options)

    def blind(self, method="auto", grid=None, **options):
        return estimate_pdsch(self.grid if grid is None else grid, self.pdsch, method=method, **options)

    def error_db(self, estimate, where=...):
        return error_db(estimate.channel[where], self.truth[where])

    def lmmse(self):
        """The exact LMMSE estimate inside each PRG."""
        pilots, out = dmrs_grid(self.pdsch).astype(complex), np.empty_like(self.truth)
        time_cov, freq_cov = self.prior.time_cov, self.prior.freq_cov
        for prg in self.pdsch.prg_slices():
            t, k = np.nonzero(pilots[:, prg].any(axis=-1))
            sent, cross = pilots[:, prg][t, k], time_cov[:, None, t] * freq_cov[prg, prg][None, :, k]
            covariance = cross[t, k] * (sent @ sent.conj().T) + self.noise_var * np.eye(len(t))
            weights = np.linalg.solve(covariance, self.grid[:, prg][t, k])
            out[:, prg] = np.tensordot(cross, weights[:, :, None] * sent.conj()[:, None], 1)
        return out * pilots.any(axis=(0, 2)).reshape(-1, 12).any(axis=1).repeat(12)[:, None, None]


def slot(
    seed=0,
    n_rb=48,
    layers=4,
    rx=4,
    tx=None,
    snr_db=20,
    precoder="random",
    stretch=1.0,
    delay_s=0.0,
    doppler_hz=100.0,
    offset_hz=0.0,
    rank_one=0.0,
    **config,
):
    """A slot through Rayleigh paths. `rank_one` is the share of the power that all antennas share."""
    rng, pdsch, tx = np.random.default_rng(seed), Pdsch(n_rb, layers, **config), tx or layers
    times, powers = pdsch.symbol_s * np.arange(14), POWERS / POWERS.sum()
    lags = np.subtract.outer(times, times)
    time_cov = j0(2 * np.pi * doppler_hz * lags) * np.exp(2j * np.pi * offset_hz * lags)
    steering = np.exp(
        -2j * np.pi * pdsch.scs_hz * np.outer(np.arange(12 * n_rb), DELAYS_S * stretch + delay_s)
    )
    common = normal(rng, 14, len(powers), 1, 1) * np.exp(2j * np.pi * (rng.random((rx, 1)) + rng.random(tx)))
    gains = np.sqrt(1 - rank_one) * normal(rng, 14, len(powers), rx, tx) + np.sqrt(rank_one) * common
    channel = np.einsum("ta,kp,aprx->tkrx", root(time_cov), steering * np.sqrt(powers), gains, optimize=True)
    parts = []
    for prg in [slice(None)] if precoder == "wideband" else pdsch.prg_slices():
        matrix = haar("U", tx, rng)
        if precoder == "svd":
            matrix = np.linalg.svd(channel[0, prg].reshape(-1, tx))[2].conj().T * np.exp(
                2j * np.pi * rng.random(tx)
            )
        parts.append(channel[:, prg] @ matrix[:, :layers])
    truth = np.concatenate(parts, axis=1)
    if precoder == "svd":
        truth /= np.sqrt(np.mean(abs(truth) ** 2))
    truth[:, np.isin(pdsch.first_rb + np.arange(12 * n_rb) // 12, pdsch.skip_rb)] = 0
    sent = dmrs_grid(pdsch) + data_mask(pdsch)[..., None] * 1j ** rng.integers(
        4, size=(14, 12 * n_rb, layers)
    )
    noise_var = 10 ** (-snr_db / 10)
    noise = np.sqrt(noise_var) * normal(rng, 14, 12 * n_rb, rx)
    grid = (np.einsum("tkrl,tkl->tkr", truth, sent) + noise).astype(np.complex64)
    prior = Prior.from_lags(time_cov[:, 0], steering @ powers)
    return Slot(grid, truth, noise, pdsch, prior, noise_var)
