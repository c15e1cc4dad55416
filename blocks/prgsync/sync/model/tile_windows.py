"""Windows of tiles that see one channel, and the filter in each.

The stacked signal of a window has the covariance U diag(values) U^H over a few modes U. With a signal of
variance s and noise n, mode m passes s values[m] / (s values[m] + n) of U^H t, so one decomposition serves
every antenna, mode in time and noise level.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync.tiles import WIDTH, Lanes, Mask, Ports, Scene, Tiles, lasting

_FLOOR = 0.05  # A mode with less power than this, over the noise of one DM-RS symbol, counts as error.
_RESIDUE = 0.06  # Of that floor: what the factors may leave out of each coefficient.
_MOST_MODES = 48, 96  # Under the smooth prior and under single paths. A window that needs more is cut.
_REACH = 12  # Tiles in a window whose channel drifts. Those further apart tell little.


class Span(NamedTuple):
    """Tiles with these ports, and the correlation of their PRGs n apart.

    That is the scene's `paths` if `sharp`, and else its `freq`, times rho^n.
    """

    ports: Ports
    mask: Mask
    sharp: bool
    rho: float


class Modes(NamedTuple):
    """U as `vectors` (mode, coefficient, 2, tile), the `values`, and the variance that they leave `unseen`.

    The axis of tiles has a vector's lanes of zeros at either end.
    """

    vectors: NDArray[np.float32]
    values: NDArray[np.float32]
    unseen: NDArray[np.float32]


class Window(NamedTuple):
    """A span's modes, and the mean value of those that its filter passes."""

    span: Span
    modes: Modes
    strength: float


@dataclass(frozen=True, eq=False)
class Cover:
    """Windows that cover the allocated tiles.

    Attributes:
        groups: alike windows, and the tiles at which they begin.
        spans: each window's first and stop tile, in that order.
        whole: whether they are as wide as can be.
    """

    groups: tuple[tuple[Window, NDArray[np.int64]], ...]
    spans: tuple[tuple[int, int], ...]
    whole: bool

    @cached_property
    def seams(self) -> tuple[int, ...]:
        """The tiles at which a window was cut only for its size."""
        stops = {stop for _, stop in self.spans}
        return tuple(sorted(first for first, _ in self.spans if self.whole and first in stops))

    @cached_property
    def stretches(self) -> tuple[tuple[int, int], ...]:
        """`spans`, joined at the seams."""
        edges = sorted(edge for span in self.spans for edge in span if edge not in self.seams)
        return tuple(zip(edges[::2], edges[1::2], strict=True))

    @cached_property
    def longest(self) -> Window:
        """The window with the most tiles."""
        return max((each for each, _ in self.groups), key=lambda each: len(each.span.mask.kinds))

    @cached_property
    def report(self) -> dict[str, Any]:
        """What to say of a filter over these windows."""
        _, mask, _, rho = self.longest.span
        report = {"rho": rho, "window": -(-len(mask.kinds) // mask.prg), "wideband": self.whole}
        return (
            report if self.whole else report | {"runs": sorted(first // mask.prg for first, _ in self.spans)}
        )

    @cached_property
    def lengths(self) -> NDArray[np.int64]:
        """Each window's tiles."""
        return np.array([stop - first for first, stop in self.spans])

    @cached_property
    def _members(self) -> NDArray[np.int64]:
        return np.concatenate([np.arange(*span) for span in self.spans])

    def by_tile(self, values: NDArray[Any], count: int) -> NDArray[Any]:
        """A value for each window as one for each of `count` tiles, and 0 for those in none."""
        out = np.zeros(count, values.dtype)
        out[self._members] = values.repeat(self.lengths)
        return out


class Filtered:
    """The first `count` modes in time of `t`, filtered in each window of a cover.

    Attributes:
        scores: (window,) the log density over that which `tiles.scores` holds.
    """

    __slots__ = "_count", "_cover", "_parts", "_t", "scores"

    def __init__(self, tiles: Tiles, cover: Cover, t: Lanes, count: int) -> None:
        self._cover, self._t, self._count, self._parts = cover, t, count, []
        for window, starts in cover.groups:
            self._parts.append(
                kernels.analyse_windows(t, tiles.variances, window.modes, starts, count, tiles.scores)
            )
        self.scores = (
            self._parts[0][2] if len(self._parts) == 1 else np.concatenate([part[2] for part in self._parts])
        )

    def estimate(self, with_variance: bool = True) -> tuple[Lanes, Lanes]:
        """The mean, and the variance or an empty array."""
        mean, variance = kernels.blank_like(self._t, self._count, self._count * with_variance)
        for n, (window, starts) in enumerate(self._cover.groups):
            kernels.write_windows(*self._parts[n][:2], window.modes, starts, mean, variance)
        return mean, variance


def cover(tiles: Tiles, sharp: bool, size: int = 0, rho: float = 1.0) -> Cover:
    """Windows of `size` tiles on the carrier's grid, or as wide as can be. None spans a gap."""
    mask, before = tiles.band.mask, tiles.first % size if size else 0
    if before + len(mask.kinds) <= size:
        size = before = 0
    sharp = sharp and tiles.scene.paths is not None
    return tiles.scene.plan(cover_of, (tiles.ports, mask, sharp, rho), size, before)  # type: ignore[no-any-return]


@lasting
def cover_of(scene: Scene, whole: tuple[Any, ...], size: int, before: int) -> Cover:
    """The cover of a `Span` whose first tile lies so many after a multiple of `size`."""
    ports, mask, sharp, rho = whole
    longest = _REACH if rho < 1 else scene.plan(_longest, ports, sharp, mask.step)
    groups, prg = dict[Span, list[int]](), mask.prg or 1
    for start, stop in _cuts(mask.levels, prg, size, before, longest):
        part = Mask(mask.kinds[start:stop], mask.levels[start:stop], mask.step, prg)
        groups.setdefault(Span(ports, part, sharp, rho), []).append(start)
    windows = tuple((scene.plan(window_of, span), np.array(starts)) for span, starts in groups.items())
    spans = tuple((n, n + len(span.mask.kinds)) for span, starts in groups.items() for n in starts)
    return Cover(windows, spans, not size)


@lru_cache(maxsize=1024)
def _cuts(levels: bytes, prg: int, size: int, before: int, longest: int) -> list[tuple[int, int]]:
    """Each window's first and stop tile. A window holds whole PRGs."""
    cuts: list[tuple[int, int]] = []
    for (present, _), run in groupby(
        range(len(levels)), lambda n: (any(levels[n - n % prg :][:prg]), size and (n + before) // size)
    ):
        first, *others = run
        count, pieces = 1 + len(others), 1 + len(others) // longest
        inner = ((first + count * n // pieces) // prg * prg for n in range(1, pieces))
        cuts += pairwise([first, *inner, first + count] if present else [])
    return cuts


def _longest(scene: Scene, ports: Ports, sharp: bool, step: int) -> int:
    """The tiles that `_MOST_MODES` describe: n subcarriers need n times the share of delays with power."""
    lags = scene.lags(sharp)
    taper = np.exp(-0.5 * (4 * np.arange(len(lags)) / len(lags)) ** 2)
    spectrum = 2 * np.fft.fft(lags * taper, 2 * len(lags)).real - 1
    floor = max(_FLOOR * WIDTH / (scene.snr * ports.basis(scene).gains[0].sum()), 3e-5 * spectrum.max())
    return max(int(_MOST_MODES[sharp] / (step * np.mean(spectrum > floor) + 1e-9)), _REACH)


def _lagged(scene: Scene, ports: Ports, sharp: bool, step: int, kinds: bytes, count: int) -> NDArray[Any]:
    """E[z_i z_j^H] for each two `kinds` and i - j below `count`: (pair, adjoint or not, lag, ., .)."""
    pairs = np.array([(a, b, step * lag) for a in kinds for b in kinds for lag in range(count)])
    blocks = kernels.lagged_blocks(ports.basis(scene).analysis, pairs, scene.lags(sharp))
    return np.ascontiguousarray(blocks.reshape(2, -1, count, *blocks.shape[1:]).swapaxes(0, 1))


@lru_cache(maxsize=256)
def _places(
    kinds: bytes, levels: bytes, size: int
) -> tuple[bytes, int, NDArray[np.int64], NDArray[np.float64]]:
    """The kinds and lags of a window's blocks, each two tiles' block, and each coefficient's gain."""
    present, lags = bytes(sorted(set(kinds))), 1 << max(len(kinds) - 1, 15).bit_length()
    kind, place = np.array([present.index(each) for each in kinds]), np.arange(len(kinds))
    lag, pair = place[:, None] - place, kind[:, None] * len(present) + kind
    which = np.where(lag < 0, (2 * pair.T + 1) * lags - lag, 2 * pair * lags + lag)
    return (
        present,
        lags,
        which,
        np.repeat([level and 0.5 ** ((level - 1) / 2) for level in levels], size) + 0.0,
    )


def covariance_of(scene: Scene, span: Span) -> tuple[NDArray[Any], NDArray[np.int64], NDArray[np.float64]]:
    """The blocks, places and gains of a span's covariance, as the core's `joint_filter.h` has them."""
    ports, mask, sharp, rho = span
    size = ports.basis(scene).gains.shape[1]
    kinds, lags, which, gain = _places(mask.kinds, mask.levels, size)
    blocks = scene.plan(_lagged, ports, sharp, mask.step, kinds, lags)
    if rho < 1:
        blocks = blocks * rho ** (np.arange(lags) / mask.prg)[:, None, None]
    return blocks.reshape(-1, size, size), which, gain


def window_of(scene: Scene, span: Span) -> Window:
    """The modes by pivoted Cholesky, so the covariance is never formed in full."""
    blocks, which, gain = covariance_of(scene, span)
    floor = max(_FLOOR / scene.snr, 1e-11 * blocks[0, 0, 0].real)
    rows, unseen, gram = kernels.factor_correlation(blocks, which, gain, _RESIDUE * floor)
    values, turn = np.linalg.eigh(gram)  # Unlike SciPy's, it lets other threads run.
    *modes, strength = kernels.window_modes(rows, unseen, gain, values, turn, len(which), floor, scene.snr)
    return Window(span, Modes(*modes), strength)
