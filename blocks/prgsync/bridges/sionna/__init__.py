"""Sionna's channels in our flowgraphs, and our estimator in its links. Sionna loads on first use."""

from typing import TYPE_CHECKING, Any

from prgsync.bridges.sionna.grid import pdsch_from_pusch, resource_grid

if TYPE_CHECKING:
    from prgsync.bridges.sionna.estimator import PrgChannelEstimator

__all__ = ["PrgChannelEstimator", "pdsch_from_pusch", "resource_grid"]


def __getattr__(name: str) -> Any:
    if name != "PrgChannelEstimator":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from prgsync.bridges.sionna.estimator import PrgChannelEstimator

    return PrgChannelEstimator
