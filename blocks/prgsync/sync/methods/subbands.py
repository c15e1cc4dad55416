"""Runs of PRGs that share one precoder, and the filter across each run.

A base station takes one precoder for each subband of its user's reports. Subbands begin at multiples of
their size, so the evidence of all borders is pooled for each size. A border that plainly says otherwise,
as where another user begins, overrules its subband.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.model.band_filter import NEGLIGIBLE_POWER, Windows
from prgsync.sync.model.coefficients import Model, Solution
from prgsync.sync.model.joint_filter import Patches
from prgsync.sync.model.tiling import edges, windows

Runs = tuple[int, ...]
"""The first PRG of each run, and last the number of PRGs."""

_SIZES = 2, 3, 4, 6, 8, 16  # PRGs in a subband, which has 4 to 32 RB.
_OVERRULES = 12.0  # The nats with which one border alone decides.
_PER_ENTRY = 4.0  # The most nats for a tie that one channel entry gives, since similar precoders agree too.
_REGULAR = 0.8  # One border in five may be missing or out of place.


def border_evidence(model: Model) -> NDArray[np.float64]:
    """The log-likelihood ratio (PRG - 1,) that neighbours share a precoder, against unrelated channels."""
    sites, scales = model.sites, model.scales[-model.antennas :]
    members = edges(sites.tiling.grid)
    pairs = sites.remember(
        "borders", lambda: Patches(sites, members, np.ones(members.shape, np.float32), NEGLIGIBLE_POWER)
    )
    z = model.z[:, :, -model.antennas :]

    def explained(parts: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
        snr = values[:, :, None] * scales
        return np.sum(
            np.sum(abs(parts) ** 2, axis=3) * snr / (snr + 1) - model.layers * np.log1p(snr), (1, 2)
        )

    stacked = z[members].reshape(len(members), -1, model.antennas * model.layers)
    together = pairs.vectors[pairs.kind].conj().swapaxes(1, 2) @ stacked
    alone = explained(z, sites.gain**2)
    ratio = explained(together.reshape(len(members), -1, *z.shape[2:]), pairs.values[pairs.kind])
    ratio = (ratio - alone[1:] - alone[:-1]) / (1 + model.real)
    return np.minimum(ratio, _PER_ENTRY * model.antennas * model.layers)


def find_runs(model: Model, first_prg: int) -> Runs:
    """The likeliest runs of one row of PRGs, whose first has this number on the subbands' grid."""
    evidence = border_evidence(model)
    after = first_prg + np.arange(1, len(evidence) + 1)
    limited = np.maximum(evidence, -_OVERRULES)
    choices = [after < 0, *(after % size > 0 for size in _SIZES), after > 0]
    tied = max(choices, key=lambda ties: limited[ties].sum())
    tied = np.where(abs(evidence) > _OVERRULES, evidence > 0, tied)
    return 0, *(np.flatnonzero(~tied) + 1).tolist(), len(after) + 1


def are_subbands(runs: Runs) -> bool:
    """Whether the borders between runs are most of those of a grid of subbands, and few others."""
    borders = np.array(runs[1:-1], int)
    on_grid = ((np.bincount(borders % size, minlength=1).max(), runs[-1] / size - 1) for size in _SIZES)
    return any(count > 0 and count >= _REGULAR * max(len(borders), whole) for count, whole in on_grid)


def across_runs(model: Model, runs: Runs, like: Windows) -> Solution:
    """The estimate if each run has one precoder, with the prior and the window length of `like`."""
    z, scales = model.z, model.scales
    coefficients, variance = np.zeros_like(z), np.zeros(z.shape[:3])
    for patches in like.remember(runs, lambda: _patches(like, runs)):
        members, kind = patches.members, patches.kind
        parts = patches.vectors[kind].conj().swapaxes(1, 2) @ z[members].reshape(len(kind), -1, z[0, 0].size)
        parts *= (scales / (patches.values[kind, :, None] * scales + 1)).repeat(model.layers, axis=2)
        filtered = (patches.synthesis[kind] @ parts).reshape(*members.shape, *z.shape[1:])
        filtered *= patches.weights[:, :, None, None, None]
        for place, prgs in enumerate(members.T):  # Windows may overlap, but no two at the same place.
            coefficients[prgs] += filtered[:, place]
        variance += patches.variance(scales)
    same = np.tile(np.eye(model.layers, dtype=np.complex64), (len(z), 1, 1))
    return Solution(coefficients, variance, same, runs=runs)


def _patches(like: Windows, runs: Runs) -> list[Patches]:
    """The windows that cover each run, sorted by their length."""
    by_length: dict[int, list[tuple[NDArray[Any], NDArray[Any]]]] = {}
    for start, stop in pairwise(runs):
        members, weights = windows((1, stop - start), (1, like.members.shape[1]))
        by_length.setdefault(members.shape[1], []).append((start + members, weights))
    joined = ([np.concatenate(each) for each in zip(*parts, strict=True)] for parts in by_length.values())
    return [
        Patches(like.sites, members, weights, NEGLIGIBLE_POWER, prior=like.prior)
        for members, weights in joined
    ]
