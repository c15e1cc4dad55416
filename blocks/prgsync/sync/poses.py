"""Relative and absolute poses. PRG i shows the channel as H_i P_i, and R_ij = P_i^-1 P_j.

PRGs are numbered row by row. Relative poses are a mapping from (i, j) to R_ij, in which either
order of a pair may stand.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError

Relative = Mapping[tuple[int, int], NDArray[Any]]


def relative_poses(poses: NDArray[Any], pairs: Iterable[Sequence[int]]) -> Relative:
    """R_ij for these pairs, from absolute poses (..., d, d)."""
    flat = np.reshape(poses, (-1, *np.shape(poses)[-2:]))
    return {(int(i), int(j)): flat[i].conj().T @ flat[j] for i, j in pairs}


def cycle_errors(relative: Relative, cycles: Iterable[Sequence[int]]) -> NDArray[np.float64]:
    """The Frobenius norm of R_ij R_jk ... R_li - I around each cycle (i, j, k, ..., l) of PRGs."""
    errors = []
    for cycle in cycles:
        product = _lookup(relative, cycle[-1], cycle[0])
        for n in range(len(cycle) - 1):
            product = product @ _lookup(relative, cycle[n], cycle[n + 1])
        errors.append(np.linalg.norm(product - np.eye(len(product))))
    return np.array(errors, float)


def absolute_poses(relative: Relative, tolerance: float = 1e-3) -> NDArray[Any]:
    """Poses (PRG, d, d) with P_0 = I, chained along a tree of shortest paths from PRG 0.

    Raises an `InputError` if the pairs do not connect all PRGs, or if some R_ij differs from the
    result's by more than `tolerance` in Frobenius norm, which means that they are not cycle-consistent.
    """
    if not relative:
        raise InputError("there are no relative poses")
    neighbours = defaultdict(list)
    for i, j in relative:
        neighbours[i].append(j)
        neighbours[j].append(i)
    example = next(iter(relative.values()))
    poses, queue = {0: np.eye(len(example), dtype=example.dtype)}, deque([0])
    while queue:
        i = queue.popleft()
        for j in neighbours[i]:
            if j not in poses:
                poses[j] = poses[i] @ _lookup(relative, i, j)
                queue.append(j)
    if missing := set(range(max(neighbours) + 1)) - poses.keys():
        raise InputError(f"no chain of relative poses leads from PRG 0 to PRG {min(missing)}")
    for (i, j), given in relative.items():
        if (error := np.linalg.norm(poses[i].conj().T @ poses[j] - given)) > tolerance:
            raise InputError(f"the relative poses are not cycle-consistent: ({i}, {j}) is off by {error:.3g}")
    return np.array([poses[i] for i in range(len(poses))])


def _lookup(relative: Relative, i: int, j: int) -> NDArray[Any]:
    if (i, j) in relative:
        return relative[i, j]
    if (j, i) in relative:
        return relative[j, i].conj().T
    raise InputError(f"there is no relative pose between PRGs {i} and {j}")
