"""`auto`: trust the neighbours as far as the data allows."""

from prgsync.sync import joint
from prgsync.sync.model import Model, Solution
from prgsync.sync.start import first_rotations
from prgsync.sync.windows import Windows, widest_windows, window_size


def auto(model: Model, learned: bool) -> Solution:
    """The candidate with the least estimated risk."""
    sites = model.sites
    if sites.tiling.tied:
        return joint.tied(model, widest_windows(sites))
    if len(model.z) == 1:
        return model.single
    windows = Windows(sites, window_size(sites, 6)) if learned else widest_windows(sites)
    candidates = [model.single, joint.solve(model, windows, first_rotations(model), 10, 1e-3)]
    return min(candidates, key=lambda c: (model.fit(c)[0] + 2 * model.fit(c)[1]).sum())
