"""A channel's frequency response over one slot, and the models that give one."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.simulation.line_spectra import Spectrum

ENSEMBLE_DRAWS = 128


class Response(NamedTuple):
    """H[symbol] = sum over n of weights[symbol, n] snapshots[n]. A slow channel needs few snapshots.

    Attributes:
        weights: (14, snapshot).
        snapshots: C-contiguous (snapshot, subcarrier, rx, tx).
    """

    weights: NDArray[np.float32]
    snapshots: NDArray[np.complex64]

    def power(self) -> float:
        """The mean of |H|^2 over the slot."""
        rows = self.snapshots.reshape(len(self.snapshots), -1).view(np.float32)
        energy = np.vdot(self.weights.T @ self.weights, rows @ rows.T)
        return float(energy) / (SYMBOLS * self.snapshots[0].size)


class ChannelModel(Protocol):
    """The channel before precoding on one allocation. Its entries have unit mean power."""

    rx: int
    tx: int

    @property
    def spectra(self) -> tuple[Spectrum, Spectrum] | None:
        """One entry's correlation over symbols and over subcarriers, where known."""

    def response(self, seq: int) -> Response:
        """The response during slot `seq` of the stream."""

    def ensemble(self) -> Iterable[Response]:
        """Typical responses, the same for every seed, on which to measure what precoding does."""


def frequencies_hz(pdsch: Pdsch) -> NDArray[Any]:
    """Each subcarrier's distance from the first one of common RB 0."""
    return (RB_SUBCARRIERS * pdsch.first_rb + np.arange(pdsch.subcarriers)) * pdsch.scs_hz


class Paths:
    """H(f) = sum over paths of gain * exp(-2j pi f delay), on one allocation.

    About the band's centre H has an even part, made of cosines, and an odd part, made of sines. Each
    is a real product on half the band, and both together cost half as much as the complex product.
    """

    def __init__(self, pdsch: Pdsch, delays_s: NDArray[Any]) -> None:
        self.delays_s, frequencies = delays_s, frequencies_hz(pdsch)
        below, above = np.split(2 * np.pi * np.outer(frequencies - frequencies.mean(), delays_s), 2)
        self._waves = np.array([np.sin(below), np.cos(above)], np.float32)
        at_centre = np.exp(-2j * np.pi * frequencies.mean() * delays_s.astype(float))
        self._phases = np.array([1j * at_centre, at_centre], np.complex64)[..., None]

    def response(self, weights: NDArray[np.float32], gains: NDArray[Any]) -> Response:
        """The response for `gains` (snapshot, path, rx, tx)."""
        from prgsync.simulation.link_kernels import unfold

        count, paths, rx, tx = gains.shape
        centred = np.ascontiguousarray(gains.reshape(count, 1, paths, -1) * self._phases, np.complex64)
        rows = (self._waves @ centred.view(np.float32)).reshape(count, -1, 2 * rx * tx)
        unfold(rows)
        return Response(weights, rows.view(np.complex64).reshape(count, -1, rx, tx))


def interpolation(doppler_hz: float, symbol_s: float) -> tuple[NDArray[Any], NDArray[np.float32]]:
    """Snapshot times from the slot's start, in seconds, and the weights (14, snapshot) between them.

    The times are as few Chebyshev nodes as reproduce any Doppler shift up to `doppler_hz` to -100 dB.
    """
    middle = (SYMBOLS - 1) / 2
    error, count = 2.0, 0
    while error > 1e-5 and count < SYMBOLS:
        count += 1
        error *= np.pi * doppler_hz * middle * symbol_s / count
    if count == SYMBOLS:
        return np.arange(SYMBOLS) * symbol_s, np.eye(SYMBOLS, dtype=np.float32)
    nodes = np.polynomial.chebyshev.chebpts1(count)
    at_symbols, at_nodes = (
        np.polynomial.chebyshev.chebvander(x, count - 1) for x in (np.linspace(-1, 1, SYMBOLS), nodes)
    )
    return (nodes + 1) * middle * symbol_s, (at_symbols @ np.linalg.inv(at_nodes)).astype(np.float32)


def checked_responses(given: Any) -> NDArray[np.complex64]:
    """A user's array as (slot, symbol, subcarrier, rx, tx), scaled as a whole to unit mean power."""
    array = np.asarray(given)
    if array.dtype.kind not in "iufc" or not 2 <= array.ndim <= 5 or not array.size:
        raise InputError(
            "response must hold numbers with the axes (slot, symbol, subcarrier, rx, tx), of which up to "
            f"three leading ones may be left out, not {array.dtype} of shape {array.shape}"
        )
    array = array.reshape((1,) * (5 - array.ndim) + array.shape)
    power = np.mean([np.mean(abs(slot.astype(complex)) ** 2) for slot in array])
    if not 0 < power < np.inf:
        raise InputError("response must be finite and not all zero")
    scaled = np.empty(array.shape, np.complex64)
    for index, slot in enumerate(array):
        scaled[index] = slot.astype(complex) / np.sqrt(power)
    return scaled


class GivenResponses:
    """Responses from `checked_responses`, repeated when they run out. Their statistics are unknown."""

    spectra = None

    def __init__(self, pdsch: Pdsch, responses: NDArray[np.complex64]) -> None:
        slots, symbols, subcarriers, self.rx, self.tx = responses.shape
        if symbols not in (1, SYMBOLS) or subcarriers not in (1, pdsch.subcarriers):
            raise InputError(
                f"response has {symbols} symbols and {subcarriers} subcarriers, but {pdsch.n_rb} RB "
                f"need {SYMBOLS} (or 1) and {pdsch.subcarriers} (or 1); its axes are (slot, symbol, "
                "subcarrier, rx, tx)"
            )
        self._responses = np.broadcast_to(responses, (slots, symbols, pdsch.subcarriers, self.rx, self.tx))
        self._weights = (
            np.eye(SYMBOLS, dtype=np.float32) if symbols > 1 else np.ones((SYMBOLS, 1), np.float32)
        )

    def response(self, seq: int) -> Response:
        return Response(self._weights, np.ascontiguousarray(self._responses[seq % len(self._responses)]))

    def ensemble(self) -> Iterable[Response]:
        return map(self.response, range(len(self._responses)))
