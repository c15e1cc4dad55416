"""A first set of cycle-consistent rotations, from the couplings across the borders of PRGs."""

import numpy as np

from prgsync.sync import batch
from prgsync.sync.batch import Batch, Matrices
from prgsync.sync.cliques import cliques_of
from prgsync.sync.jit import kernel
from prgsync.sync.model import Model
from prgsync.sync.polar import polar
from prgsync.sync.tiling import edges


def first_rotations(model: Model) -> Batch:
    """Align each PRG to the earlier ones that it borders, starting from R_0 = I."""
    tiling, d = model.sites.tiling, model.layers
    pairs = cliques_of(model.sites, edges)
    earlier, later = pairs.members
    first, second = pairs.project(model)
    couplings = batch.adjoint_times(second, first)
    if min(tiling.grid) == 1:
        return polar(batch.pack(_chain(batch.unpack(polar(couplings, model.group), len(later)))), model.group)
    links = batch.unpack(couplings, len(later))
    rotations = np.zeros((tiling.count, d, d), np.complex64)
    rotations[0] = np.eye(d)
    diagonal = (tiling.row + tiling.column)[later]
    order = np.argsort(diagonal, kind="stable")
    for front in np.split(order, np.flatnonzero(np.diff(diagonal[order])) + 1):
        np.add.at(rotations, later[front], links[front] @ rotations[earlier[front]])
        prgs = np.unique(later[front])
        rotations[prgs] = batch.unpack(polar(batch.gather(rotations, prgs), model.group), len(prgs))
    return batch.pack(rotations)


@kernel
def _chain(steps: Matrices) -> Matrices:
    """R_0 = I and R_(n+1) = steps[n] R_n."""
    count, d, _ = steps.shape
    out = np.zeros((count + 1, d, d), np.complex64)
    for i in range(d):
        out[0, i, i] = 1
    for n in range(count):
        for i in range(d):
            for k in range(d):
                for j in range(d):
                    out[n + 1, i, j] += steps[n, i, k] * out[n, k, j]
    return out
