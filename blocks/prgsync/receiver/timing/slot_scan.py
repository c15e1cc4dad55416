"""First guesses at the slot timing, from every FFT window against every DM-RS sequence of a radio frame.

A guess is the place of the first sample within the radio frame, in samples. One DM-RS symbol tells it, and
the symbols that agree add up. The scores are those of `pilot_pairs`. Samples are levelled (sample, antenna).
"""

import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.waveform import Carrier, full_spectra, spectra
from prgsync.receiver.timing.pilot_pairs import (
    TINY,
    Pattern,
    Target,
    bands,
    pair_products,
    squared,
    unit_blocks,
)

_WINDOWS_PER_FFT = 4  # The worst window then keeps 83 % of a symbol's correlation.
_BATCH = 32
_SEGMENTS = 14  # An unstated allocation is sought in runs of at most this many parts of the carrier.
_LOUDEST = 5.0  # An RB counts at most as much as one with this many times the usual power.
_GUESSES = 2
_CHANCE_SCORE = 4.0  # What a symbol's score must exceed to count towards a shift.


def _candidates(carrier: Carrier, target: Target) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The radio frame's symbols that may hold the DM-RS, and where their FFT windows begin in it."""
    slots, symbols = range(target.pdsch.slots_per_frame), np.array(target.symbols)
    rows = np.concatenate([SYMBOLS * slot + symbols for slot in slots])
    bodies = np.concatenate([carrier.length(0, slot) + carrier.bodies(slot)[symbols] for slot in slots])
    return rows, bodies - carrier.prefix // 2


def _segmented(values: NDArray[Any], width: int) -> NDArray[Any]:
    """(segment, row, pair) from (row, RB, cell), for segments of `width` RB."""
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % width), (0, 0)))
    return np.ascontiguousarray(padded.reshape(len(values), -1, width * values.shape[2]).swapaxes(0, 1))


def _emphasis(cells: NDArray[Any]) -> NDArray[Any]:
    """Gains (window, subcarrier) that let a narrow allocation stand out from the empty RBs of its segment."""
    power = squared(cells).reshape(len(cells), -1, RB_SUBCARRIERS * cells.shape[2]).mean(axis=2)
    shares = power / (np.median(power, axis=1, keepdims=True) + TINY)
    return np.sqrt(np.minimum(shares, _LOUDEST)).repeat(RB_SUBCARRIERS, axis=1)


def scan(samples: NDArray[Any], carrier: Carrier, target: Target, cfo_hz: float) -> list[int]:
    """The best guesses, the very best first, for a carrier offset within half a subcarrier of `cfo_hz`."""
    hop, n_rb = carrier.fft_size // _WINDOWS_PER_FFT, target.pdsch.n_rb
    rows, places = _candidates(carrier, target)
    width = n_rb if target.stated else 2 * math.ceil(n_rb / (2 * _SEGMENTS))
    count = math.ceil(n_rb / width)
    starts, stops = bands(count, 1)[..., None]
    runs = ((starts <= np.arange(count)) & (np.arange(count) < stops)).astype(np.float32)
    tables = [_segmented(pattern.descramblers[rows], width) for pattern in target.patterns]

    merits = np.zeros(carrier.length(0, target.pdsch.slots_per_frame) // hop)
    windows = np.arange(0, len(samples) - carrier.fft_size + 1, hop)
    for some in np.split(windows, range(_BATCH, len(windows), _BATCH)):
        if not samples[some[0] : some[-1] + carrier.fft_size].any():
            continue
        cells = spectra(samples, some, carrier, target.pdsch, cfo_hz)
        cells = unit_blocks(cells) * (1 if target.stated else _emphasis(cells))
        products = {lag: pair_products(cells, lag) for lag in {pattern.lag for pattern in target.patterns}}
        best = np.zeros((len(rows), len(some)), np.float32)
        for pattern, table in zip(target.patterns, tables, strict=True):
            terms = _segmented(pattern.terms(products[pattern.lag], target.group_sets(pattern)[-1]), width)
            sums = (table @ terms.swapaxes(1, 2)).reshape(count, -1)
            scores = runs @ np.ascontiguousarray(sums.real), runs @ np.ascontiguousarray(sums.imag)
            score = (np.square(scores[0], out=scores[0]) + np.square(scores[1], out=scores[1])).reshape(
                -1, *best.shape
            )
            score /= (runs @ squared(terms).sum(axis=2) + TINY)[:, None]
            np.maximum(best, score.max(axis=0), out=best)
        gains = best - 1 if target.stated else np.logaddexp(0, best - math.log(len(runs) * len(tables) * 2))
        guesses = (places[:, None] - some + hop // 2) // hop % len(merits)
        merits += np.bincount(guesses.ravel(), gains.ravel(), len(merits))
    peaks = np.flatnonzero((merits > np.roll(merits, 1)) & (merits >= np.roll(merits, -1)))
    return [hop * int(peak) for peak in peaks[np.argsort(-merits[peaks])[:_GUESSES]]]


def scan_shifts(
    samples: NDArray[Any], windows: NDArray[np.int64], carrier: Carrier, target: Target, cfo_hz: float
) -> tuple[int, float]:
    """The best guess and its carrier offset, which may differ from `cfo_hz` by any number of subcarriers.

    `windows` are those of consecutive symbols.
    """
    size, rows = carrier.fft_size, _candidates(carrier, target)[0]
    cells = np.ascontiguousarray(full_spectra(samples, windows, carrier, cfo_hz).transpose(2, 0, 1))
    # Where the carrier lies is not known, so empty bins stay weak, and only the loud ones are held down.
    power = squared(cells)
    cells /= np.sqrt(
        uniform_filter1d(power, RB_SUBCARRIERS, mode="wrap") + power.mean(2, keepdims=True) + TINY
    )
    merits = np.zeros((SYMBOLS * target.pdsch.slots_per_frame, size), np.float32)
    for pattern in target.patterns:
        table, used = _spread(pattern, rows, carrier, target)
        products = pair_products(cells, pattern.lag)
        energies = scipy.fft.ifft(scipy.fft.fft(squared(products)) * used).real
        energies = np.maximum(energies, 1e-3 * energies.max(axis=1, keepdims=True) + TINY)
        gains = np.zeros_like(merits)
        for n, spectrum in enumerate(scipy.fft.fft(products)):
            scores = squared(scipy.fft.ifft(table * spectrum, overwrite_x=True)) / energies[n]
            gains[rows - n] += np.maximum(scores - _CHANCE_SCORE, 0)
        np.maximum(merits, gains, out=merits)
    row, shift = divmod(int(merits.argmax()), size)
    slot, symbol = divmod(row, SYMBOLS)
    place = carrier.length(0, slot) + carrier.bodies(slot)[symbol] - carrier.prefix // 2
    return int(place - windows[0]), cfo_hz + ((shift + size // 2) % size - size // 2) * carrier.scs_hz


def _spread(pattern: Pattern, rows: NDArray[np.int64], carrier: Carrier, target: Target) -> tuple[Any, Any]:
    """The transforms that correlate all FFT bins with the descramblers (row, bin), and with their places."""
    table = np.zeros((len(rows), carrier.fft_size), np.complex64)
    for group in target.group_sets(pattern)[0]:
        table[:, carrier.bins(target.pdsch)[pattern.cells[group]]] = pattern.descramblers[rows]
    return scipy.fft.ifft(table, norm="forward"), scipy.fft.ifft(squared(table[0]), norm="forward")
