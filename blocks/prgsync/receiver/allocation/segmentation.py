"""Cutting a row of RBs into runs that each have one state, by the Viterbi algorithm."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray


def best_states(scores: NDArray[Any], entry: NDArray[Any], change: float) -> NDArray[np.int64]:
    """The state of each RB that maximises the sum of `scores` (RB, state), less the costs.

    Every run costs its state's `entry` (state,), and every change of state `change` besides.
    """
    total, stayed, leaders = scores[0] - entry, np.ones(scores.shape, bool), np.zeros(len(scores), int)
    for n in range(1, len(scores)):
        leaders[n] = total.argmax()
        entered = total[leaders[n]] - change - entry
        stayed[n] = total >= entered
        total = np.maximum(total, entered) + scores[n]
    states = np.full(len(scores), total.argmax())
    for n in range(len(scores) - 1, 0, -1):
        states[n - 1] = states[n] if stayed[n, states[n]] else leaders[n]
    return states


def runs(values: NDArray[Any]) -> Iterator[tuple[slice, Any]]:
    """Each run of equal values, and that value."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return ((slice(start, stop), values[start]) for start, stop in pairwise(edges))


def holds(evidence: NDArray[Any], change: float) -> NDArray[np.bool_]:
    """Where a trait holds, from each RB's log-likelihood ratio for it (RB,) and the cost of a change."""
    if (evidence > 0).all() or (evidence <= 0).all():
        return evidence > 0
    return best_states(np.outer(evidence, [0, 1]), np.zeros(2), change) == 1


def trait_runs(evidence: NDArray[Any], change: float) -> list[tuple[slice, NDArray[np.bool_]]]:
    """Runs of RBs with the traits that hold in each, from log-likelihood ratios (RB, trait).

    The traits are decided one by one and then together, so that those of one user change on one RB.
    """
    candidates = np.unique(np.stack([holds(column, change) for column in evidence.T], axis=1), axis=0)
    states = best_states(evidence @ candidates.T, np.zeros(len(candidates)), change)
    return [(where, candidates[state]) for where, state in runs(states)]


def best_stretch(scores: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.int64], NDArray[np.int64]]:
    """The greatest sum of consecutive scores along the last axis, and where it starts and stops."""
    sums = np.concatenate([np.zeros((*scores.shape[:-1], 1)), np.cumsum(scores, axis=-1)], axis=-1)
    gains = sums - np.minimum.accumulate(sums, axis=-1)
    stop = gains.argmax(axis=-1)
    start = np.where(np.arange(sums.shape[-1]) <= stop[..., None], sums, np.inf).argmin(axis=-1)
    return gains.max(axis=-1), start, stop
