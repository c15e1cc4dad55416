"""The Type I single-panel codebook in mode 1 (TS 38.214 5.2.2.2.1).

A panel has n1 x n2 pairs of cross-polarised ports; the first half of the ports is one polarisation.
Each layer takes one oversampled DFT beam v and sends it as [v, c v], with a co-phasing factor c.
"""

from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError

# The n1 that go with each n2: table 5.2.2.2.1-2, and the two ports of table -1.
PANELS = {1: (1, 2, 4, 6, 8, 12, 16), 2: (2, 3, 4, 6, 8), 3: (4,), 4: (4,)}
_OVERSAMPLING = 4

Steps = list[tuple[int, int]]

# Tables -5 to -12. For each layer: its beam, the sign of c, and whether c holds the phase j^i2.
_LAYERS = {
    1: ((0,), (1,), (1,)),
    2: ((0, 1), (1, -1), (1, 1)),
    3: ((0, 1, 0), (1, 1, -1), (1, 1, 1)),
    4: ((0, 1, 0, 1), (1, 1, -1, -1), (1, 1, 1, 1)),
    5: ((0, 0, 1, 1, 2), (1, -1, 1, -1, 1), (1, 1, 0, 0, 0)),
    6: ((0, 0, 1, 1, 2, 2), (1, -1, 1, -1, 1, -1), (1, 1, 1, 1, 0, 0)),
    7: ((0, 0, 1, 2, 2, 3, 3), (1, -1, 1, 1, -1, 1, -1), (1, 1, 1, 0, 0, 0, 0)),
    8: ((0, 0, 1, 1, 2, 2, 3, 3), (1, -1, 1, -1, 1, -1, 1, -1), (1, 1, 1, 1, 0, 0, 0, 0)),
}


@lru_cache(maxsize=8)
def type1_codebook(ports: int, layers: int, rows: int = 1) -> NDArray[np.complex128]:
    """Every precoder, read-only: (i1, i2, port, layer), with i1 running over (i11, i12, i13).

    Columns have unit norm, so they are sqrt(layers) times the standard's. `rows` is n2.
    """
    n1, n2 = ports // (2 * rows), rows
    if n1 not in PANELS[n2] or 2 * n1 * n2 != ports:
        known = ", ".join(str(2 * columns * n2) for columns in PANELS[n2])
        raise InputError(f"with panel_rows={rows} the Type I codebook has tx={known}, not {ports}")
    beam, sign, phased = (np.array(row) for row in _LAYERS[layers])
    cophasing = sign * 1j ** np.outer(np.arange(4 if layers == 1 else 2), phased)
    beams = _split_beams(n1, n2) if layers in (3, 4) and ports >= 16 else _beam_sets(n1, n2, layers)
    upper = np.repeat(beams[:, None, :, beam], len(cophasing), axis=1)
    book = np.concatenate([upper, upper * cophasing[:, None]], axis=2) / np.sqrt(ports)
    book.flags.writeable = False
    return book


def _grid(elements: int) -> int:
    """How many beams there are along one side of the panel."""
    return _OVERSAMPLING * elements if elements > 1 else 1


def _beam(n1: int, n2: int, along: int, across: int) -> NDArray[np.complex128]:
    turns = np.add.outer(along * np.arange(n1) / _grid(n1), across * np.arange(n2) / _grid(n2))
    return np.exp(2j * np.pi * turns.ravel())


def _beam_sets(n1: int, n2: int, layers: int) -> NDArray[np.complex128]:
    """The beams of each i1: (i1, element, beam)."""
    along, across = _grid(n1), _grid(n2)
    if layers >= 7 and (n1, n2) == (4, 1):
        along //= 2
    if layers >= 7 and n1 > n2 == 2:
        across //= 2
    sets = [
        [_beam(n1, n2, i11 + _OVERSAMPLING * k1, i12 + _OVERSAMPLING * k2) for k1, k2 in [(0, 0), *steps]]
        for i11, i12, steps in product(range(along), range(across), _further_beams(n1, n2, layers))
    ]
    return np.swapaxes(sets, 1, 2)


def _further_beams(n1: int, n2: int, layers: int) -> list[Steps]:
    """For each i13: how many orthogonal steps the further beams lie from the first (tables -3 and -4)."""
    line = [(step, 0) for step in range(n1)]
    square = [(0, 0), (1, 0), (0, 1), (1, 1)]
    if layers == 1:
        return [[]]
    if layers == 2:
        return [[step] for step in (line[:4] if n2 == 1 else square if n1 == n2 else [*square[:3], (2, 0)])]
    if layers <= 4:
        return [[step] for step in (line[1:5] if n2 == 1 else square[1:] + line[2:3])]
    if layers <= 6:
        return [line[1:3] if n2 == 1 else [(1, 0), (1, 1)]]
    return [line[1:4] if n2 == 1 else square[1:]]


def _split_beams(n1: int, n2: int) -> NDArray[np.complex128]:
    """From 16 ports, 3 and 4 layers send one beam from both halves of the panel: (i1, element, 2)."""
    sets = []
    for i11, i12, i13 in product(range(_grid(n1 // 2)), range(_grid(n2)), range(4)):
        theta = np.exp(1j * np.pi * i13 / 4)
        sets.append(np.kron([[1, 1], [theta, -theta]], _beam(n1 // 2, n2, i11, i12)[:, None]))
    return np.array(sets)
