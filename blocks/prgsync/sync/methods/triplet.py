"""`triplet`: the paper's method on triplets of PRGs."""

from prgsync.errors import whole_number
from prgsync.sync.methods.cliques import SWEEPS, solve_cliques
from prgsync.sync.model.coefficients import Model, Solution
from prgsync.sync.model.tiling import triplets


def triplet(model: Model, *, sweeps: int = SWEEPS) -> Solution:
    """Align and filter triplets of PRGs, with at most `sweeps` rounds of pose updates."""
    return solve_cliques(model, triplets, whole_number("sweeps", sweeps, 0, 1000))
