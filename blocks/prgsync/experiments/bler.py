"""Block errors against SNR, and the SNR that each receiver needs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from prgsync.errors import InputError
from prgsync.experiments.display import print_table
from prgsync.experiments.probe_results import print_results, results_of
from prgsync.experiments.variants import BASELINE
from prgsync.runtime.flowgraph import Flowgraph

TARGET_BLER = 0.1  # what link adaptation aims at: TS 38.214 5.2.2.1


def needed_snr_db(curve: Iterable[tuple[float, float]]) -> float:
    """Where (SNR in dB, BLER) points fall through the target for the last time, or NaN if they do not.

    log(BLER) is taken as linear between two points, and BLER itself if the second is 0.
    """
    for (high, below), (low, above) in pairwise(sorted(curve, reverse=True)):
        if below > TARGET_BLER:
            break
        if above > TARGET_BLER:
            share = math.log(above / TARGET_BLER, above / below) if below else 1 - TARGET_BLER / above
            return low + share * (high - low)
    return math.nan


def print_needed_snr(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print each method's SNR at the target, from rows with `method`, `snr_db` and `bler`."""
    curves: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        if "bler" in row:
            curves.setdefault(row["method"], []).append((float(row["snr_db"]), row["bler"]))
    needed = {method: needed_snr_db(curve) for method, curve in curves.items()}
    print(f"SNR in dB for {TARGET_BLER:.0%} BLER, and what is saved against per-PRG LMMSE:")
    baseline = needed.get(BASELINE, math.nan)
    print_table([{"method": name, "snr_db": snr, "saved_db": baseline - snr} for name, snr in needed.items()])
    if any(map(math.isnan, needed.values())):
        print(f"A dash means that the BLER does not cross {TARGET_BLER:.0%} between these SNRs.")


def sweep_bler(graph: Flowgraph, snrs_db: Iterable[float]) -> list[dict[str, Any]]:
    """Run a flowgraph with BlerProbes at each SNR, and print its results and the SNR needed for 10% BLER.

    Returns:
        For each SNR and receiver, `snr_db`, `method` and the probes' figures.
    """
    channels: list[Any] = [block for block in graph.blocks if "snr_db" in block.params]
    if not channels or not any("bler" in result.figures for result in results_of(graph)):
        raise InputError("sweep_bler needs a flowgraph with a simulated channel and a BlerProbe")
    rows = []
    for snr_db in snrs_db:
        for channel in channels:
            channel.snr_db = snr_db
        print_results(graph.run("direct"))
        if graph.interrupted:
            break
        print(f"That was at an SNR of {channels[0].snr_db:g} dB.\n", flush=True)
        rows += [{"snr_db": channels[0].snr_db, **result.row()} for result in results_of(graph)]
        if channels[0].snr_db != snr_db:  # `prgsync run --snr` asks for that one alone
            return rows
    print_needed_snr(rows)
    return rows
