"""Single DM-RS cells that an impulse, a spur or a fault has spoiled, and values to put in their place."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.receiver.dmrs.dmrs_survey import Survey, energy

_NEARBY = 5  # RBs whose roughness says what is usual.
STANDS_OUT = 12.0  # A bad cell makes its RB this many times rougher than usual; chance stays below half.
_ALONE = 0.15  # The most of that roughness which may remain without the cell.


def dead_subcarriers(grid: NDArray[Any]) -> list[int]:
    """Those of a slot (14, subcarrier, rx) that alone in their RB are 0 throughout, as after a notch."""
    if grid[-1, :, 0].all():
        return []
    dead = ~grid.any(axis=(0, 2)).reshape(-1, RB_SUBCARRIERS)
    return np.flatnonzero(dead & (dead.sum(axis=1, keepdims=True) == 1)).tolist()


def repaired(grid: NDArray[Any], survey: Survey) -> tuple[NDArray[Any], list[tuple[int, int]]]:
    """The slot (14, subcarrier, rx) with its bad cells interpolated, and their (symbol, subcarrier)."""
    pdsch, tones = survey.pdsch, dmrs.group_subcarriers(survey.pdsch.dmrs_type)
    found = _rough_cells(survey)
    for rb, tone in (divmod(each, RB_SUBCARRIERS) for each in dead_subcarriers(grid)):
        group, pilot = np.argwhere(tones == tone)[0]
        if group in survey.groups and rb in survey.rb:
            found |= {(t, rb, group): pilot for t in range(len(pdsch.dmrs_symbols))}
    if not found:
        return grid, []
    sequence, mended, cells = dmrs.sequence(pdsch), grid.astype(np.result_type(grid, np.complex64)), []
    for (t, rb, group), bad in found.items():
        symbol, places = pdsch.dmrs_symbols[t], RB_SUBCARRIERS * rb + tones[group]
        mates = [n for n in range(bad % 2, len(places), 2) if n != bad]
        # Pilots two apart share their cover codes; a line through the others gives this one.
        weights = np.linalg.pinv(np.vander(np.array(mates) - bad, len(mates)))[-1]
        turns = np.exp(2j * np.pi * survey.delay * (places[mates] - places[bad]))
        factors = weights * turns * sequence[t, places[mates]].conj() * sequence[t, places[bad]]
        mended[symbol, places[bad]] = factors @ mended[symbol, places[mates]]
        cells.append((symbol, int(places[bad])))
    return mended, cells


def _rough_cells(survey: Survey) -> dict[tuple[int, int, int], int]:
    """The one pilot that makes a (DM-RS symbol, RB, CDM group) far rougher than usual."""
    rough, found = survey.roughness[:, :, survey.groups], {}
    if rough.max() < STANDS_OUT * np.sort(rough, axis=None)[rough.size // 2]:
        return {}
    usual = median_filter(np.median(rough, axis=(0, 2)), _NEARBY, mode="mirror")
    usual = np.maximum(usual, np.median(rough))[:, None]
    for t, rb, number in np.argwhere(rough > STANDS_OUT * usual):
        group = survey.groups[number]
        if (bad := _outlier(survey.pilots[t, rb, group])) is not None:
            found[t, survey.rb[rb], group] = bad
    return found


def _outlier(pilots: NDArray[Any]) -> int | None:
    """The one pilot of (rx, pilot) without which the others are flat, if there is one."""

    def rough(kept: list[int]) -> float:
        parts = (pilots[:, [n for n in kept if n % 2 == parity]] for parity in (0, 1))
        return sum(energy(part - part.mean(axis=1, keepdims=True)) for part in parts)

    everything = list(range(pilots.shape[1]))
    left = np.array([rough([n for n in everything if n != bad]) for bad in everything])
    suspects = np.flatnonzero(left <= 1.001 * left.min())
    if left.min() > _ALONE * rough(everything):
        return None
    # With DM-RS type 2 two pilots disagree, and the one whose size is unlike the others' is taken.
    sizes = np.log(energy(pilots, 0) + 1e-30)
    return int(suspects[abs(sizes - np.median(sizes))[suspects].argmax()])
