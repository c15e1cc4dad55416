"""`pairwise`: the paper's method on pairs of PRGs."""

from prgsync.sync.methods.cliques import SWEEPS, solve_cliques
from prgsync.sync.model.coefficients import Model, Solution
from prgsync.sync.model.tiling import edges


def pairwise(model: Model) -> Solution:
    """Align and filter every pair of bordering PRGs."""
    return solve_cliques(model, edges, SWEEPS)
