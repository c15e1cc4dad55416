"""Windows of tiles that see one channel, and the filter in each.

The stacked signal of a window has the covariance U diag(values) U^H over a few modes U. With a signal of
variance s and noise n, mode m passes s values[m] / (s values[m] + n) of U^H t, so one decomposition serves every
antenna, mode in time and noise level.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh
from prgsync.core import kernels
from prgsync.sync.prior import Covariance
from prgsync.sync.tiles import WIDTH, Lanes, Mask, Ports, Scene, Tiles

_FLOOR = 0.05  # A mode with less power than this, over the noise of a DM-RS symbol, counts as error.
_RESIDUE = 0.06  # Of that floor: what the factors may leave out of each coefficient.
_MOST_MODES = 48, 96  # Of the smooth prior and of single paths. A window that needs more is cut.
_REACH = 12  # Tiles in a window whose channel drifts. Those further apart tell little.


class Modes(NamedTuple):
    """U as `vectors` (mode, coefficient, 2, tile), the `values`, and the variance that they leave `unseen`.

    The axis of tiles has a vector's lanes of zeros at either end.
    """

    vectors: NDArray[np.float32]
    values: NDArray[np.float32]
    unseen: NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Window:
    """`vectors` (tile, coefficient, mode) and `modes` of a window, for a channel of about this `snr`."""

    vectors: NDArray[np.complex128]
    modes: Modes
    snr: float
    prg: int
    covariance: tuple[NDArray[Any], NDArray[np.int64], NDArray[np.float64]]

    @cached_property
    def strength(self) -> float:
        """The mean value of the modes that the filter passes."""
        passed = self.modes.values / (self.modes.values + 1 / self.snr)
        return float(passed @ self.modes.values / (passed.sum() + 1e-30))


@dataclass(frozen=True, eq=False)
class Cover:
    """Windows that cover the allocated tiles. Those of one group are alike, and begin at its tiles."""

    groups: tuple[tuple[Window, NDArray[np.int64]], ...]
    whole: bool

    @cached_property
    def spans(self) -> tuple[tuple[int, int], ...]:
        """Each window's first and stop tile, in the order of the groups."""
        return tuple((n, n + len(each.vectors)) for each, starts in self.groups for n in starts.tolist())

    @cached_property
    def longest(self) -> Window:
        """The window with the most tiles."""
        return max((each for each, _ in self.groups), key=lambda each: len(each.vectors))

    def by_tile(self, values: NDArray[Any], count: int) -> NDArray[Any]:
        """A value for each window as one for each of `count` tiles, and 0 for those in none."""
        out = np.zeros(count, values.dtype)
        out[self._members[0]] = values[self._members[1]]
        return out

    @cached_property
    def _members(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        lengths = np.diff(self.spans).ravel()
        return np.concatenate([np.arange(*span) for span in self.spans]), np.arange(len(lengths)).repeat(lengths)


class Filtered:
    """The first `count` modes in time of `t`, filtered in each window of a cover.

    Attributes:
        scores: (window,) the log density over that which `tiles.scores` holds.
    """

    __slots__ = "_count", "_cover", "_parts", "_t", "scores"

    def __init__(self, tiles: Tiles, cover: Cover, t: Lanes, count: int) -> None:
        self._cover, self._t, self._count = cover, t, count
        parts = self._parts = [
            kernels.analyse_windows(t, tiles.variances, window.modes, starts, count, tiles.scores)
            for window, starts in cover.groups
        ]
        self.scores = parts[0][2] if len(parts) == 1 else np.concatenate([part[2] for part in parts])

    def estimate(self, with_variance: bool = True) -> tuple[Lanes, Lanes]:
        """The mean, and the variance or an empty array."""
        mean, variance = kernels.blank_like(self._t, self._count, self._count * with_variance)
        for (window, starts), (parts, doubts, _) in zip(self._cover.groups, self._parts, strict=True):
            kernels.write_windows(parts, doubts, window.modes, starts, mean, variance)
        return mean, variance


def cover(tiles: Tiles, prior: Covariance, size: int = 0, rho: float = 1.0) -> Cover:
    """Windows of `size` tiles on the carrier's grid, or as wide as can be. None spans a gap.

    The correlation of PRGs n apart is that of the `prior` times rho^n.
    """
    mask, before = tiles.band.mask, tiles.first % size if size else 0
    if before + len(mask.kinds) <= size:
        size = before = 0
    return tiles.scene.plan(_cover, tiles.ports, mask, prior, size, before, rho)  # type: ignore[no-any-return]


def _cover(scene: Scene, ports: Ports, mask: Mask, prior: Covariance, size: int, before: int, rho: float) -> Cover:
    longest = _REACH if rho < 1 else scene.plan(_longest, ports, prior, mask.step)
    prg, groups = mask.prg or 1, dict[Window, list[int]]()
    tiles = range(len(mask.kinds))
    for (present, _), run in groupby(tiles, lambda n: (any(mask.levels[n - n % prg :][:prg]), size and (n + before) // size)):
        first, *others = run
        count, pieces = 1 + len(others), 1 + len(others) // longest
        inner = ((first + count * n // pieces) // prg * prg for n in range(1, pieces))
        for start, stop in pairwise([first, *inner, first + count] if present else []):
            part = mask._replace(kinds=mask.kinds[start:stop], levels=mask.levels[start:stop], prg=prg)
            groups.setdefault(scene.plan(_window, ports, part, prior, rho), []).append(start)
    return Cover(tuple((window, np.array(starts)) for window, starts in groups.items()), not size)


def _longest(scene: Scene, ports: Ports, prior: Covariance, step: int) -> int:
    """The tiles that `_MOST_MODES` describe: n subcarriers need n times the share of the delays with power."""
    count = min(len(prior), 2**12)
    taper = np.exp(-0.5 * (4 * np.arange(count) / count) ** 2)
    spectrum = 2 * np.fft.fft(prior.values[:count] * taper, 2 * count).real - 1
    floor = max(_FLOOR * WIDTH / (scene.snr * ports.basis(scene).gains[0].sum()), 3e-5 * spectrum.max())
    return max(int(_MOST_MODES[prior is not scene.freq] / (step * np.mean(spectrum > floor))), _REACH)


def _lagged(scene: Scene, ports: Ports, prior: Covariance, step: int, kinds: bytes, count: int) -> NDArray[Any]:
    """E[z_i z_j^H] as (2, lag, coefficient, coefficient), for i - j = lag and tiles of two kinds; and its adjoint."""
    pairs = np.column_stack([np.tile(tuple(kinds), (count, 1)), step * np.arange(count)]).astype(np.int64)
    blocks = kernels.lagged_blocks(ports.basis(scene).analysis, pairs, prior.values.astype(complex))
    return blocks.reshape(2, count, *blocks.shape[1:])  # type: ignore[no-any-return]


def _window(scene: Scene, ports: Ports, mask: Mask, prior: Covariance, rho: float) -> Window:
    """The modes by pivoted Cholesky, so the covariance is never formed in full."""
    count, present = len(mask.kinds), sorted(set(mask.kinds))
    lags = 1 << (count - 1).bit_length()
    blocks = np.array(
        [scene.plan(_lagged, ports, prior, mask.step, bytes([a, b]), lags) for a in present for b in present]
    )
    if rho < 1:
        blocks *= rho ** (np.arange(lags) / mask.prg)[:, None, None]
    kind, place = np.searchsorted(present, list(mask.kinds)), np.arange(count)
    lag, pair = place[:, None] - place, kind[:, None] * len(present) + kind
    which = np.where(lag < 0, (2 * pair.T + 1) * lags - lag, 2 * pair * lags + lag)
    size = blocks.shape[3]
    gain = np.repeat([level and 0.5 ** ((level - 1) / 2) for level in mask.levels], size).astype(float)
    floor = max(_RESIDUE * _FLOOR / scene.snr, 1e-12 * blocks[0, 0, 0, 0, 0].real)
    covariance = blocks.reshape(-1, size, size), which, gain
    rows, unseen, gram = kernels.factor_correlation(*covariance, floor)
    values, vectors = np.full(1, 1e-30), np.zeros((count * size, 1), complex)
    if len(rows):
        values, turn = eigh(gram)
        kept = np.flatnonzero(values >= min(floor / _RESIDUE, values[-1]))[::-1]
        values, vectors = values[kept], kernels.filter_vectors(rows, gain, values[kept], turn.T[kept])[0]
    vectors, inside = vectors.reshape(count, size, -1), slice(kernels.LANES, -kernels.LANES)
    padded = np.zeros((len(values) + 1, size, 2, count + 2 * kernels.LANES), np.float32)
    padded[:-1, :, 0, inside], padded[:-1, :, 1, inside] = vectors.T.real, vectors.T.imag
    padded[-1, :, 0, inside] = (unseen * gain**2).reshape(count, size).T
    return Window(vectors, Modes(padded[:-1], values.astype(np.float32), padded[-1, :, 0].copy()), scene.snr, mask.prg, covariance)
