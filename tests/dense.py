"""The paper's methods in dense NumPy, written as its equations read."""

import numpy as np


def polar(matrix, group):
    u, _, vh = np.linalg.svd(matrix)
    if group == "SO":
        u[:, -1] *= np.sign(np.linalg.det(u @ vh))
    return u @ vh


def cliques(grid, size):
    rows, columns = grid
    at = np.arange(rows * columns).reshape(grid)
    if size == 2 or at.size == 2:
        along = [(at[r, c], at[r, c + 1]) for r in range(rows) for c in range(columns - 1)]
        return along + [(at[r, c], at[r + 1, c]) for r in range(rows - 1) for c in range(columns)]
    if min(grid) == 1:
        return [(i, i - 1, i + 1) for i in range(1, at.size - 1)]
    corners = [(r, c, step) for r in range(rows - 1) for c in range(columns - 1) for step in (0, 1)]
    return [(at[r + step, c + step], at[r, c + 1], at[r + 1, c]) for r, c, step in corners]


def estimate(scene, groups, observed=None, noise_var=None, sweeps=1, rotations=None):
    """Align and filter each group of PRGs, and average. `rotations` gives known R_i instead."""
    observed = scene.observed if observed is None else observed
    noise_var, group, mask = noise_var or scene.noise_var, scene.layout["group"], scene.layout["pilots"]
    rx, d = observed.shape[2:]
    covariance = np.kron(scene.prior.time_cov, scene.prior.freq_cov)
    number = np.arange(mask.size).reshape(mask.shape)
    total, count = np.zeros((mask.size, rx, d), observed.dtype), np.zeros(mask.size)
    for members in groups:
        cells = [number[scene.cells[i]].ravel() for i in members]
        seen = [part[mask.ravel()[part]] for part in cells]
        every = np.concatenate(seen)
        k = np.linalg.inv(covariance[np.ix_(every, every)] + noise_var * np.eye(len(every)))
        rows = np.split(np.arange(len(every)), np.cumsum([len(part) for part in seen])[:-1])
        b = [observed.reshape(-1, rx, d)[part] for part in seen]
        if rotations is None:
            c = [
                [
                    -np.einsum("prl,pq,qrm->lm", bi.conj(), k[np.ix_(i, j)], bj)
                    for bj, j in zip(b, rows, strict=True)
                ]
                for bi, i in zip(b, rows, strict=True)
            ]
            r = [np.eye(d)] + [np.zeros((d, d))] * (len(b) - 1)
            for i in [*range(1, len(b)), *(1, 0, 2) * (sweeps if len(b) == 3 else 0)]:
                r[i] = polar(sum(c[i][j] @ r[j] for j in range(len(b)) if j != i), group)
        else:
            r = [rotations[i] for i in members]
        weights = np.tensordot(k, np.concatenate([bi @ ri for bi, ri in zip(b, r, strict=True)]), 1)
        for part, ri in zip(cells, r, strict=True):
            total[part] += np.tensordot(covariance[np.ix_(part, every)], weights, 1) @ ri.conj().T
            count[part] += 1
    return (total / count[:, None, None]).reshape(observed.shape)
