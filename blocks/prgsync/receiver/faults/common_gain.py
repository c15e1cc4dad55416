"""A gain that all antennas and subcarriers share, and that changes abruptly: a gain step, or phase noise.

The DM-RS and the data give noisy readings of log g(t) on the slot's symbols. Several Gaussian processes
compete for them. Fading is smooth, and a carrier offset a straight line; the estimator's own model holds
those. If a step or a random walk explains the readings far better, their posterior mean is divided out
of the slot, and the posterior variance adds to the estimate's error.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import one_blas_thread
from prgsync.errors import ranges
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_power import SIGMAS, symbol_energies
from prgsync.receiver.dmrs.dmrs_survey import TINY, Survey, levelled_blocks
from prgsync.receiver.faults.data_gain import read_data

_FOLLOW, _WARN = 2.5, 7.0  # The nats by which an abrupt change must be likelier than fading.
FAST = 0.15  # With this share of the channel changing on its own, no gain is common.
CLEAR_SNR = 25.0  # From here on a fault can matter that the DM-RS alone do not show.
_MATTERS = 0.01  # Of the noise variance: a tenth of a usual estimate's error.
_LEAST = 1e-6  # A change below -60 dB is left alone.
_SPILL = 0.3  # The share of the channel's own change that the rough channel lets into the data's readings.
_UNSTATED = 0.03  # How far CSI-RS that are not stated move the log amplitude of a symbol.
EDGE_DB = 2.0  # A jump in energy between two data symbols that no reserved cells explain.
_SLOW = 0.003  # The change per symbol that is assumed where one DM-RS position shows none.
_UNKNOWN = 1e3
_TIMES = np.arange(SYMBOLS)
_LAGS = _TIMES[:, None] - _TIMES


class Gain(NamedTuple):
    """The gain (14,), its error as a share of the channel's power (14,), and what to tell the user."""

    values: NDArray[np.complex128]
    doubts: NDArray[np.float64]
    cause: str | None
    message: str


class _Pilots(NamedTuple):
    """The common gain at the DM-RS positions `times`, its log's variance, and what else they show.

    `rate` is the root mean square change per symbol of the rest of the channel, and `snr` that of data.
    """

    times: NDArray[np.float64]
    gains: NDArray[np.complex128]
    variance: float
    rate: float
    snr: float


def _read_pilots(survey: Survey) -> _Pilots | None:
    pdsch = survey.pdsch
    times = np.reshape(pdsch.dmrs_symbols, (len(survey.means), -1)).mean(axis=1)
    rows = survey.means[:, :, list(pdsch.layer_ports)].reshape(len(times), -1).astype(complex)
    values, vectors = np.linalg.eigh(rows @ rows.conj().T / rows.shape[1])
    noise = min(survey.noise, values[0]) if len(times) > 1 else survey.noise
    power, rest = (values[-1] - noise) / len(times), np.sum(values[:-1] - noise) / len(times)
    gains = vectors[:, -1] * np.sqrt(len(times))
    if power < 2 * noise or rest > FAST * power or abs(gains).min() < 1e-3:
        return None
    rate = np.sqrt((rest + noise / np.sqrt(rows.shape[1])) / power / max(np.var(times), 1))
    rate = rate if len(times) > 1 else _SLOW
    pilots = survey.pilots.shape[4] * len(survey.pilots) / len(times) * pdsch.dmrs_amplitude**2
    variance = max(noise, survey.noise) / (power * rows.shape[1] * abs(gains).min() ** 2) + 1e-8
    return _Pilots(
        times, gains * abs(gains[0]) / gains[0], variance, float(rate), power / pilots / (noise + TINY)
    )


def _smooth(rate: float) -> NDArray[np.float64]:
    """The covariance of either part of a fading gain that changes by `rate` per symbol."""
    return np.exp(-((rate * _LAGS) ** 2) / 2) / 2


@cache
def _models() -> tuple[list[str], NDArray[np.float64], NDArray[np.float64]]:
    """Each model's name, its covariances for log amplitude and phase (model, 2, 14, 14), and log-prior."""
    none = np.zeros((SYMBOLS, SYMBOLS))
    models: list[tuple[str, Any, Any, float]] = [("fading", none, none, 0.0)]
    models += [("fading", _smooth(rate), _smooth(rate), -2.0) for rate in (0.003, 0.01, 0.03, 0.1, 0.25)]
    models += [("offset", none, np.outer(_TIMES, _TIMES) * 0.1**2, 0.0)]
    models += [
        ("phase_noise", none, np.minimum.outer(_TIMES, _TIMES) * s**2, -2.0)
        for s in 0.002 * 2.5 ** np.arange(6)
    ]
    for first in _TIMES[1:]:
        step = np.outer(first <= _TIMES, first <= _TIMES)
        models += [("gain_step", step * size**2, step * size**2, -3.5) for size in (0.05, 0.5)]
    return [m[0] for m in models], np.array([m[1:3] for m in models]), np.array([m[3] for m in models])


def _posteriors(base: NDArray[Any], readings: NDArray[Any], noise: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """Each model's log-probability, mean (model, 2, 14) and covariance, for readings (2, 14)."""
    _, kernels, priors = _models()
    kernels = kernels + base
    inverse = np.linalg.inv(kernels + noise)
    weights = (inverse @ readings[..., None])[..., 0]
    fits = np.linalg.slogdet(inverse)[1] - np.sum(weights * readings, axis=2)
    means = (kernels @ weights[..., None])[..., 0]
    return priors + fits.sum(axis=1) / 2, means, kernels @ inverse @ noise


def _unmodelled(at: NDArray[np.int64]) -> NDArray[np.float64]:
    """(14, 14): takes from a gain the line through its values at the DM-RS, which the estimator finds."""
    through = np.zeros((SYMBOLS, SYMBOLS))
    through[:, at] = np.vander(_TIMES, min(len(at), 2)) @ np.linalg.pinv(np.vander(at, min(len(at), 2)))
    return np.eye(SYMBOLS) - through


def _suspicious(pilots: _Pilots, entries: int) -> bool:
    """Whether the DM-RS alone leave room for a fault that matters."""
    if len(pilots.times) == 1:
        return pilots.snr > 1
    chance = pilots.variance + pilots.rate**2 * np.var(pilots.times) / entries
    return pilots.snr > CLEAR_SNR or bool(np.var(np.log(pilots.gains)) > 2 * SIGMAS * chance)


def common_gain(survey: Survey, use_data: bool, suspect: bool = False) -> Gain | None:
    """The abrupt common gain of a slot, if it has one.

    `use_data` says that no other user hides its data. Those of a `suspect` slot are read in any case.
    """
    pdsch, pilots = survey.pdsch, _read_pilots(survey)
    entries, energies = survey.rx * pdsch.layers, symbol_energies(survey).mean(axis=1)
    if pilots is None or not (suspect or _suspicious(pilots, entries)):
        return _edges(survey, energies)
    logs, variances = read_data(survey, pilots.times, pilots.gains) if use_data else _nothing_read()
    variances += (_SPILL * pilots.rate**2 * np.var(pilots.times)) ** 2
    _add_energies(survey, energies, logs, variances)
    data, at = np.isfinite(variances), np.floor(pilots.times).astype(int)
    logs[at] = np.log(abs(pilots.gains)) + 1j * np.unwrap(np.angle(pilots.gains))
    if pdsch.double_symbol and len(at) > 1:  # A pair's reading belongs half a symbol later.
        logs[at] -= np.gradient(logs[at], at) / 2
    elif pdsch.double_symbol and data[1].sum() > 1:
        logs[at] -= 0.5j * np.polyfit(_TIMES[data[1]], logs.imag[data[1]], 1)[0]
    variances[:, at] = pilots.variance
    if _near_a_null(entries, logs.real, variances[0]):
        return None
    # The data's readings may all be off alike: in amplitude by the boost, in phase by the rough channel.
    offsets = np.array([0.1**2, 4 * pilots.variance])[:, None, None] * (data[:, :, None] & data[:, None])
    noise = offsets + np.minimum(variances, _UNKNOWN)[..., None] * np.eye(SYMBOLS)
    base = 1 + np.array([_smooth(pilots.rate) / max(entries / 4, 1)] * 2)
    base[1] += np.outer(_TIMES, _TIMES) * 0.3**2 * (len(at) > 1)
    scores, means, spreads = _posteriors(base, np.array([logs.real, logs.imag]), noise)
    names = np.array(_models()[0])
    scores[1:][names[1:] == "fading"] -= 2 * np.log(entries)  # Many entries rarely fade as one.
    usual = (names == "fading") | ((names == "offset") & (len(at) > 1))
    weights, beyond = np.exp(scores - scores.max()), _unmodelled(at)
    weights /= weights.sum()
    mean = np.tensordot(weights, means, 1)
    scatter = np.einsum("m,mps,mpt->st", weights, means - mean, means - mean)
    doubts = np.diag(beyond @ (np.tensordot(weights, spreads, 1).sum(axis=0) + scatter) @ beyond.T).clip(0)
    change = np.sum((mean @ beyond.T) ** 2, axis=0) + doubts
    matters = change[pdsch.symbols].mean() > max(_MATTERS / pilots.snr, _LEAST)
    if (weights[usual].sum() > np.exp(-_FOLLOW) and len(at) > 1) or not matters:
        return _edges(survey, energies)
    values, cause = np.exp(mean[0] + 1j * mean[1]), str(names[weights.argmax()])
    # One DM-RS symbol cannot show a carrier offset, but that is no fault.
    if weights[usual | (names == "offset")].sum() > np.exp(-_WARN):
        edges = _edges(survey, energies / abs(values) ** 2)
        return (
            edges._replace(values=values, doubts=doubts + edges.doubts)
            if edges
            else Gain(values, doubts, None, "")
        )
    if cause == "phase_noise":
        return Gain(
            values, doubts, cause, "the phase jumps from symbol to symbol, as with phase noise; " + _FOLLOWED
        )
    first = (
        int(abs(np.diff(np.log(values * np.exp(-1j * np.median(np.diff(mean[1])) * _TIMES)))).argmax()) + 1
    )
    return Gain(
        values, doubts, cause, f"the gain steps near symbol {first}, as with a gain control; " + _FOLLOWED
    )


_FOLLOWED = "the estimate follows it as far as DM-RS and data show it"


def slot_gain(grid: NDArray[Any], pdsch: Pdsch, suspect: bool = False) -> Gain | None:
    """`common_gain` of a finite slot (14, subcarrier, rx) that is taken to be as `pdsch` states."""
    with one_blas_thread:
        return common_gain(Survey(levelled_blocks(grid, list(pdsch.dmrs_symbols)), pdsch), True, suspect)


def _nothing_read() -> tuple[NDArray[Any], NDArray[Any]]:
    return np.zeros(SYMBOLS, complex), np.full((2, SYMBOLS), np.inf)


def _add_energies(
    survey: Survey, energies: NDArray[Any], logs: NDArray[Any], variances: NDArray[Any]
) -> None:
    """Between the DM-RS, read the amplitude from the energy where decisions did not give it."""
    sent = list(survey.pdsch.dmrs_symbols)
    amplitudes = np.log(energies / energies[sent].mean() + TINY) / 2
    for symbol in range(sent[0], sent[-1]):
        if symbol not in sent and not np.isfinite(variances[0, symbol]):
            # The median keeps a step, and passes over one symbol with CSI-RS or an impulse.
            logs[symbol] = np.median(amplitudes[symbol - 1 : symbol + 2]) + 1j * logs[symbol].imag
            variances[0, symbol] = 1 / (4 * RB_SUBCARRIERS * len(survey.rb)) + _UNSTATED**2


def _near_a_null(entries: int, amplitudes: NDArray[Any], variances: NDArray[Any]) -> bool:
    """Whether a channel of few entries passes smoothly by 0, where its logarithm is anything but smooth."""
    known = np.isfinite(variances)
    powers = np.exp(2 * (amplitudes[known] - amplitudes[known].max()))
    if entries > 2 or powers.min() > 0.6 or len(powers) < 6:
        return entries <= 2 and len(powers) < 6 and powers.min() < 0.6
    left = powers - np.polyval(np.polyfit(_TIMES[known], powers, 3), _TIMES[known])
    return bool(np.mean(left**2) < (0.08 * np.ptp(powers)) ** 2 + np.mean(4 * powers**2 * variances[known]))


def _edges(survey: Survey, energies: NDArray[Any]) -> Gain | None:
    """Stated symbols before or after all DM-RS, whose energy jumps away from that of the others."""
    pdsch, sent = survey.pdsch, survey.pdsch.dmrs_symbols
    symbols = np.array([symbol for symbol in pdsch.symbols if symbol not in sent])
    if len(symbols) < 4:
        return None
    steps = np.diff(10 * np.log10(energies[symbols] + TINY))
    chance = 10 / np.log(10) * np.sqrt(2 / (RB_SUBCARRIERS * len(survey.rb)))
    limit = max(EDGE_DB, 1.2 * SIGMAS * chance, 6 * np.sort(abs(steps))[len(steps) // 2])
    jumps = abs(steps) > limit
    before, after = jumps & (symbols[:-1] < sent[0]), jumps & (symbols[1:] > sent[-1])
    if not before.any() and not after.any():
        return None
    first, last = (
        symbols[1:][before].max(initial=pdsch.first_symbol),
        symbols[:-1][after].min(initial=pdsch.symbols[-1]),
    )
    first, last = min(first, sent[0]), max(last, sent[-1])
    odd = [symbol for symbol in pdsch.symbols if not first <= symbol <= last]
    ratios = np.sqrt(energies / np.median(energies[first : last + 1]))
    # On an empty symbol nothing was sent, and the channel that the estimate continues is the true one.
    filled = np.isin(_TIMES, odd) & (abs(energies / survey.noise - 1) > 0.2) & (ratios > 0.1)
    doubts = np.where(filled, (1 - ratios) ** 2, 0).clip(0, 1)
    message = (
        f"symbol {ranges(odd)} has another power than the rest: either the allocation has "
        f"first_symbol={first} and n_symbols={last + 1 - first}, or the gain steps"
    )
    return Gain(np.ones(SYMBOLS, complex), doubts, "symbols", message)
