"""`single`: LMMSE inside each PRG, the usual estimator."""

from prgsync.sync.model.coefficients import Model, Solution


def single(model: Model) -> Solution:
    """Filter each PRG on its own. The model keeps this solution, since the other methods are held to it."""
    return model.single
