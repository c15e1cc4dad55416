"""Nearest rotations and expected rotations of a batch of d x d matrices.

Both come from the singular value decomposition F = U diag(s) V^H, found by one-sided Jacobi
rotations. These need products alone, keep real input real, and stay accurate for small s.
"""

import numpy as np

from prgsync.sync.kernels.batch import Batch, adjoint, empty, identity, times
from prgsync.sync.kernels.jit import helper, kernel
from prgsync.sync.kernels.simd import (
    LANES,
    abs2,
    any_positive,
    conj,
    load,
    real,
    splat,
    sqrt,
    store,
    where_positive,
)

UNITARY, ORTHOGONAL, SPECIAL = 0, 1, 2
GROUPS = {"U": UNITARY, "O": ORTHOGONAL, "SO": SPECIAL}

_NULL = 1e-14  # A column below this share of the squared norm is rounding noise.
_TINY = 1e-36


@helper
def _rotate_columns(a: Batch, v: Batch, n: int, p: int, q: int) -> bool:
    """Make columns p and q of block n orthogonal. Returns whether they were far from it."""
    left = right = inner = splat(0)
    for i in range(a.shape[1]):
        x, y = load(a, n, i, p), load(a, n, i, q)
        left, right, inner = left + abs2(x), right + abs2(y), inner + conj(x) * y
    half, size = (right - left) * 0.5, abs2(inner)
    root = sqrt(half * half + size + _TINY)
    tangent = inner / where_positive(half, half + root, half - root)
    cosine = 1.0 / sqrt(abs2(tangent) + 1.0)
    sine = tangent * cosine
    for i in range(a.shape[1]):
        x, y = load(a, n, i, p), load(a, n, i, q)
        store(a, n, i, p, cosine * x - conj(sine) * y)
        store(a, n, i, q, sine * x + cosine * y)
        x, y = load(v, n, i, p), load(v, n, i, q)
        store(v, n, i, p, cosine * x - conj(sine) * y)
        store(v, n, i, q, sine * x + cosine * y)
    return any_positive(size - (left + _NULL * 1e-2) * (right + _NULL * 1e-2) * 1e-9)


@helper
def _complete(u: Batch, n: int, column: int) -> None:
    """Where a column is 0, fill in the unit vector that is furthest from the other columns' span."""
    d = u.shape[1]
    best, best_size = empty(1, d, 2), splat(0)
    own = splat(0)
    for i in range(d):
        own += abs2(load(u, n, i, column))
        store(best, 0, i, 0, splat(0))
    for e in range(d):
        size = splat(0)
        for i in range(d):
            entry = splat(1.0 if i == e else 0.0)
            for j in range(d):
                entry = entry - load(u, n, i, j) * conj(load(u, n, e, j))
            store(best, 0, i, 1, entry)
            size += abs2(entry)
        for i in range(d):
            store(best, 0, i, 0, where_positive(size - best_size, load(best, 0, i, 1), load(best, 0, i, 0)))
        best_size = where_positive(size - best_size, size, best_size)
    for i in range(d):
        filled = load(best, 0, i, 0) / sqrt(best_size + _TINY)
        store(u, n, i, column, where_positive(own - 0.5, load(u, n, i, column), filled))


@helper
def _make_special(u: Batch, s: Batch, n: int) -> None:
    """Where det U = -1, negate the smallest singular value and its column. V has determinant 1."""
    d = u.shape[1]
    work = np.empty((d, d), np.float32)
    for lane in range(LANES):
        smallest = 0
        for i in range(d):
            smallest = i if s[n, 0, i, lane] < s[n, 0, smallest, lane] else smallest
            for j in range(d):
                work[i, j] = u[n, i, j, lane]
        for p in range(d - 1):  # Givens rotations leave the determinant in the last corner.
            for q in range(p + 1, d):
                length = np.hypot(work[p, p], work[q, p])
                if length > 0:
                    cosine, sine = work[p, p] / length, work[q, p] / length
                    for j in range(p, d):
                        x, y = work[p, j], work[q, j]
                        work[p, j], work[q, j] = cosine * x + sine * y, cosine * y - sine * x
        if work[d - 1, d - 1] < 0:
            s[n, 0, smallest, lane] *= -1
            for i in range(d):
                u[n, i, smallest, lane] *= -1


@helper
def svd(f: Batch, group: int) -> tuple[Batch, Batch, Batch]:
    """U, s (a row, unordered) and V. For SO(d), U V^H has determinant 1 and one s may be negative."""
    blocks, d = f.shape[:2]
    u, s, v = empty(blocks, d, d), empty(blocks, 1, d), identity(blocks, d)
    for n in range(blocks):
        norm = splat(_TINY)
        for i in range(d):
            for j in range(d):
                entry = load(f, n, i, j) if group == UNITARY else real(load(f, n, i, j))
                store(u, n, i, j, entry)
                norm += abs2(entry)
        norm = sqrt(norm)
        for j in range(d):
            store(s, n, 0, j, norm)
            for i in range(d):
                store(u, n, i, j, load(u, n, i, j) * (1.0 / norm))
    for _ in range(12):
        moved = False
        for p in range(d - 1):
            for q in range(p + 1, d):
                for n in range(blocks):
                    moved |= _rotate_columns(u, v, n, p, q)
        if not moved:
            break
    for n in range(blocks):
        deficient = False
        for j in range(d):
            size = splat(0)
            for i in range(d):
                size += abs2(load(u, n, i, j))
            deficient |= any_positive(_NULL * 1.01 - size)
            store(s, n, 0, j, load(s, n, 0, j) * sqrt(size))
            scale = where_positive(size - _NULL, 1.0 / sqrt(size + _TINY), 0.0)
            for i in range(d):
                store(u, n, i, j, load(u, n, i, j) * scale)
        if deficient:
            for j in range(d):
                _complete(u, n, j)
        if group == SPECIAL:
            _make_special(u, s, n)
    return u, s, v


@kernel
def polar(f: Batch, group: int) -> Batch:
    """The group element R that maximises Re tr(R^H F): U V^H, the orthogonal Procrustes solution."""
    u, _, v = svd(f, group)
    return times(u, adjoint(v))


@kernel
def expected_rotation(f: Batch, group: int) -> Batch:
    """About the mean of R under the density exp(b Re tr(R^H F)), with b = 2 for U(d) and 1 otherwise.

    The mean is U diag(m) V^H, where m_k falls with a_k, the sum over l of 1 / (s_k + s_l), in which
    l = k counts only for U(d). The curve m(a) is a fit to the mean of Haar samples under this density.
    """
    u, s, v = svd(f, group)
    d = f.shape[1]
    tail = 2.4 if group == UNITARY else 2.6 if d != 2 else 3.6 if group == SPECIAL else 9.0
    for n in range(len(f)):
        for k in range(d):
            own, spread = load(s, n, 0, k), splat(0)
            for other in range(d):
                if other != k or group == UNITARY:
                    pair = own + load(s, n, 0, other)
                    spread += 1.0 / where_positive(pair - 1e-9, pair, 1e-9)
            mean = 1.0 / sqrt(1.0 + spread * (0.5 + spread * tail))
            if group == ORTHOGONAL:  # The sign of each direction is in doubt too: about tanh(s).
                sign = own * (1.0 + own * own * 0.2)
                sign = sign / sqrt(1.0 + sign * sign)
                mean = where_positive(mean - sign, sign, mean)
            for i in range(d):
                store(u, n, i, k, load(u, n, i, k) * mean)
    return times(u, adjoint(v))
