"""How a grid of cells divides into PRGs, and which PRGs are neighbours."""

from collections.abc import Container
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.checks import MAX_PRGS
from prgsync.errors import InputError

Index = NDArray[np.int64]

MAX_PRG_CELLS = 4096
_TIED_TILE = (14, 24)


class Tiling:
    """PRGs in row-major order, each padded to the full size with cells of weight 0.

    A grid that is one large PRG is cut into smaller tiles that are `tied` to one pose, which keeps
    every matrix small.

    Args:
        weights: (symbol, subcarrier) pilot power of each cell, 0 where nothing is observed.
        prg: a PRG's size as (symbols, subcarriers).
        offset: subcarriers of the first PRG that lie before the grid.

    Attributes:
        grid: PRGs along time and along frequency.
        times: (rows, symbols) position of each PRG row's cells. Padding lies off the grid.
        tones: (columns, subcarriers) likewise.
        inside: (PRG, cell) whether a cell is on the grid.
        weights: (PRG, cell).
        density: the mean weight of a cell on the grid.
        unseen: the PRGs without any pilot.
        kind: (PRG,) equal for PRGs with the same cells and weights.
        examples: (kind,) the first PRG of each kind.
    """

    def __init__(self, weights: NDArray[Any], prg: tuple[int, int], offset: int) -> None:
        symbols, subcarriers = self.shape = weights.shape
        prg = min(prg[0], symbols), prg[1]
        if offset + subcarriers <= prg[1]:
            prg, offset = (prg[0], subcarriers), 0
        self.tied = prg == self.shape and (subcarriers > 72 or weights.size > 1024)
        if self.tied:
            prg = min(symbols, _TIED_TILE[0]), min(subcarriers, _TIED_TILE[1])
        self.prg, self.offset = prg, offset
        self.grid = rows, columns = -(-symbols // prg[0]), -(-(offset + subcarriers) // prg[1])
        self.count = rows * columns
        if prg[0] * prg[1] > MAX_PRG_CELLS:
            raise InputError(f"a PRG of {prg} has more than {MAX_PRG_CELLS} cells")
        if self.count > MAX_PRGS:
            raise InputError(f"the grid has {self.count} PRGs of {prg}, more than the limit of {MAX_PRGS}")
        self.times = np.arange(rows * prg[0]).reshape(rows, -1)
        self.tones = np.arange(columns * prg[1]).reshape(columns, -1) - offset
        self.row, self.column = np.divmod(np.arange(self.count), columns)
        self.inside = self.split(np.ones(self.shape, bool))
        self.weights = self.split(weights.astype(float))
        self.density = float(self.weights.sum() / self.inside.sum())
        self.unseen = np.flatnonzero(~self.weights.any(axis=1) & (not self.tied))
        self.examples, self.kind = distinct_rows(np.where(self.inside, self.weights, -1))

    def split(self, cells: NDArray[Any]) -> NDArray[Any]:
        """(symbol, subcarrier, ...) to (PRG, cell, ...), padded with 0."""
        rest = cells.shape[2:]
        padded = np.zeros((self.times.size, self.tones.size, *rest), cells.dtype)
        padded[: self.shape[0], self.offset : self.offset + self.shape[1]] = cells
        tiles = padded.reshape(*self.times.shape, *self.tones.shape, *rest).swapaxes(1, 2)
        return tiles.reshape(self.count, -1, *rest)

    def join(self, tiles: NDArray[Any]) -> NDArray[Any]:
        """(PRG, cell, ...) to (symbol, subcarrier, ...)."""
        rest = tiles.shape[2:]
        padded = tiles.reshape(*self.grid, *self.prg, *rest).swapaxes(1, 2)
        cells = padded.reshape(self.times.size, self.tones.size, *rest)
        return cells[: self.shape[0], self.offset : self.offset + self.shape[1]]


def tile(weights: NDArray[Any], prg: tuple[int, int], offset: int) -> Tiling:
    """The `Tiling` of these arguments; equal arguments give the same object."""
    return _tile(weights.tobytes(), weights.dtype.str, weights.shape, prg, offset)


@lru_cache(maxsize=16)
def _tile(data: bytes, dtype: str, shape: tuple[int, int], prg: tuple[int, int], offset: int) -> Tiling:
    return Tiling(np.frombuffer(data, dtype).reshape(shape), prg, offset)


def distinct_rows(table: NDArray[Any]) -> tuple[Index, Index]:
    """One example of each distinct row of a 2-D array, and for every row the number of its example."""
    first: dict[bytes, tuple[int, int]] = {}
    numbers = [first.setdefault(row.tobytes(), (len(first), n))[0] for n, row in enumerate(table)]
    return np.array([n for _, n in first.values()]), np.array(numbers)


def edges(grid: tuple[int, int]) -> Index:
    """Every pair of PRGs that share a border, the earlier one first: (edge, 2)."""
    at = np.arange(grid[0] * grid[1]).reshape(grid)
    return np.concatenate([_cliques(at[:, :-1], at[:, 1:]), _cliques(at[:-1], at[1:])])


def triplets(grid: tuple[int, int]) -> Index:
    """Two triangles per square of PRGs, or three in a row on a grid one PRG wide: (triplet, 3).

    The PRG that borders both others comes first. With two PRGs in all, the result is their edge.
    """
    at = np.arange(grid[0] * grid[1]).reshape(grid)
    if at.size < 3:
        return edges(grid)
    if min(grid) == 1:
        return _cliques(at.ravel()[1:-1], at.ravel()[:-2], at.ravel()[2:])
    right, below = at[:-1, 1:], at[1:, :-1]
    return np.concatenate([_cliques(at[:-1, :-1], right, below), _cliques(at[1:, 1:], right, below)])


def cycles(grid: tuple[int, int], pairs: Container[tuple[int, int]]) -> Index:
    """The triplets if `pairs` joins their far ends, else the squares if it joins borders: (cycle, PRG)."""
    triangles, at = triplets(grid), np.arange(grid[0] * grid[1]).reshape(grid)
    if triangles.shape[1] == 3 and tuple(triangles[0, 1:]) in pairs:
        return triangles
    squares = _cliques(at[:-1, :-1], at[:-1, 1:], at[1:, 1:], at[1:, :-1])
    return squares if (0, 1) in pairs else squares[:0]


def _cliques(*members: Index) -> Index:
    return np.stack([member.ravel() for member in members], axis=1)


@lru_cache(maxsize=64)
def windows(grid: tuple[int, int], size: tuple[int, int]) -> tuple[Index, NDArray[np.float32]]:
    """Rectangles of PRGs that overlap by at least a quarter, and weights that favour their centres.

    Both are (window, member). A PRG's weights sum to 1.
    """
    positions, tapers = [], []
    for length, wanted in zip(grid, size, strict=True):
        width = min(length, wanted)
        count = 1 - (width - length) // max(3 * width // 4, 1)
        positions.append(
            np.linspace(0, length - width, count).round().astype(int)[:, None] + np.arange(width)
        )
        tapers.append(np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2)
    members = positions[0][:, None, :, None] * grid[1] + positions[1][None, :, None, :]
    members = members.reshape(-1, members.shape[2] * members.shape[3])
    weights = np.broadcast_to(np.outer(*tapers).ravel(), members.shape)
    return members, (weights / np.bincount(members.ravel(), weights.ravel())[members]).astype(np.float32)
