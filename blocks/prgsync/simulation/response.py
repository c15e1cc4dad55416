"""A channel's frequency response over one slot, and the models that give one."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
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
    """The channel before precoding, the same for every allocation. Its entries have unit mean power."""

    rx: int
    tx: int

    @property
    def spectra(self) -> tuple[Spectrum, Spectrum] | None:
        """One entry's correlation over symbols and over subcarriers, where known."""

    def response(self, pdsch: Pdsch, slot_index: int) -> Response:
        """The response on an allocation's subcarriers, during one slot of the stream."""

    def ensemble(self, pdsch: Pdsch) -> Iterable[Response]:
        """Typical responses, the same for every seed, on which to measure what precoding does."""


class AgingModel(ChannelModel, Protocol):
    """A model that has a past: its `slot_index` may be negative."""

    def aged_ensemble(self, pdsch: Pdsch, ages: range) -> Iterable[tuple[Response, Response]]:
        """Typical responses, each with the one some slots earlier. These ages come equally often."""


def frequencies_hz(pdsch: Pdsch) -> NDArray[Any]:
    """Each subcarrier's distance from the first one of common RB 0."""
    return (RB_SUBCARRIERS * pdsch.first_rb + np.arange(pdsch.subcarriers)) * pdsch.scs_hz


class Paths:
    """H(f) = sum over paths of gain * exp(-2j pi f delay).

    About the band's centre H has an even part, made of cosines, and an odd part, made of sines. Each
    is a real product on half the band, and both together cost half as much as the complex product.
    """

    def __init__(self, delays_s: NDArray[Any]) -> None:
        self.delays_s = delays_s
        self._band: tuple[float, ...] = ()

    def _tune(self, pdsch: Pdsch) -> None:
        delays_s, frequencies = self.delays_s, frequencies_hz(pdsch)
        below, above = np.split(2 * np.pi * np.outer(frequencies - frequencies.mean(), delays_s), 2)
        self._waves = np.array([np.sin(below), np.cos(above)], np.float32)
        at_centre = np.exp(-2j * np.pi * frequencies.mean() * delays_s.astype(float))
        self._phases = np.array([1j * at_centre, at_centre], np.complex64)[..., None]

    def response(self, pdsch: Pdsch, weights: NDArray[np.float32], gains: NDArray[Any]) -> Response:
        """The response on an allocation's subcarriers, for `gains` (snapshot, path, rx, tx)."""
        if (band := (pdsch.first_rb, pdsch.n_rb, pdsch.scs_hz)) != self._band:
            self._tune(pdsch)
            self._band = band
        count, paths, rx, tx = gains.shape
        centred = np.ascontiguousarray(gains.reshape(count, 1, paths, -1) * self._phases, np.complex64)
        rows = (self._waves @ centred.view(np.float32)).reshape(count, -1, 2 * rx * tx)
        kernels.unfold(rows)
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
    """Responses from `checked_responses`, repeated when they run out. Their statistics are unknown.

    Their subcarriers are the allocation's if they are as many, and otherwise count from common RB 0.
    """

    spectra = None

    def __init__(self, responses: NDArray[np.complex64]) -> None:
        self._responses, (symbols, _, self.rx, self.tx) = responses, responses.shape[1:]
        self._weights = (
            np.eye(SYMBOLS, dtype=np.float32) if symbols > 1 else np.ones((SYMBOLS, 1), np.float32)
        )

    def response(self, pdsch: Pdsch, slot_index: int) -> Response:
        slot = self._responses[slot_index % len(self._responses)]
        symbols, subcarriers = slot.shape[:2]
        start = 0 if subcarriers in (1, pdsch.subcarriers) else RB_SUBCARRIERS * pdsch.first_rb
        stop = start + pdsch.subcarriers
        covered = subcarriers == 1 or (subcarriers >= stop and not subcarriers % RB_SUBCARRIERS)
        if symbols not in (1, SYMBOLS) or not covered:
            raise InputError(
                f"response has {symbols} symbols and {subcarriers} subcarriers, but RB {pdsch.first_rb} to "
                f"{pdsch.first_rb + pdsch.n_rb - 1} need {SYMBOLS} (or 1) and {pdsch.subcarriers} (or 1, or "
                "whole RBs from common RB 0 that cover them); its axes are (slot, symbol, subcarrier, rx, tx)"
            )
        cells = np.broadcast_to(slot[:, start:stop], (symbols, pdsch.subcarriers, self.rx, self.tx))
        return Response(self._weights, np.ascontiguousarray(cells))

    def ensemble(self, pdsch: Pdsch) -> Iterable[Response]:
        return (self.response(pdsch, index) for index in range(len(self._responses)))

    def aged_ensemble(self, pdsch: Pdsch, ages: range) -> Iterator[tuple[Response, Response]]:
        # Slots and ages run in step, as in a stream, until both come round or the draws suffice.
        slots = len(self._responses)
        period = int(np.lcm(slots, len(ages)))
        count = min(period, max(slots, ENSEMBLE_DRAWS))
        picks = np.arange(count) if count == period else np.random.default_rng(0).choice(period, count, False)
        for index in picks.tolist():
            yield self.response(pdsch, index), self.response(pdsch, index - ages[index % len(ages)])
