"""What the probes of a flowgraph measured, by estimator."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from prgsync.experiments.display import print_table
from prgsync.experiments.variants import BASELINE, method_of
from prgsync.runtime.block import BlockBase
from prgsync.runtime.flowgraph import Flowgraph, driver

_STATISTICS = {
    (True, True): "told",
    (True, False): "told the noise",
    (False, True): "told the prior",
    (False, False): "learned",
}


@dataclass(eq=False)
class Result:
    """The figures of the probes after one estimator.

    Attributes:
        label: the method, or the name that the script gave. No two results of a graph share one.
        subject: the estimator, or the probe itself if none comes before it.
        probes: the blocks with a `summary` method that the figures come from.
        figures: their summaries, and `gain_db` if there is a baseline.
        baseline: the result of per-PRG LMMSE on the same frames.
    """

    label: str
    subject: BlockBase
    probes: list[Any] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    baseline: "Result | None" = None

    @property
    def statistics(self) -> str:
        """Whether the estimator was told the noise and the prior, or learned them."""
        if not method_of(self.subject):
            return ""
        given = vars(self.subject)
        noise = given["trust"] != "none" or given.get("noise_var") is not None
        return _STATISTICS[noise, given["trust"] == "all" or given.get("prior") is not None]

    @property
    def frames(self) -> int | None:
        """How many frames the probes measured, if they say."""
        counts = [getattr(probe, "frames", None) for probe in self.probes]
        return min((n for n in counts if isinstance(n, int)), default=None)

    def row(self) -> dict[str, Any]:
        """The result as plain values."""
        about = {"method": self.label, "statistics": self.statistics, "frames": self.frames}
        return about | {name: value for name, value in self.figures.items() if name not in about}


def results_of(graph: Flowgraph) -> list[Result]:
    """One result for each estimator that has probes after it, and for each other probe."""
    results: list[Result] = []
    probes: list[Any] = [block for block in graph.blocks if hasattr(block, "summary")]
    for probe in probes:
        figures = {str(key): float(value) for key, value in probe.summary().items()}
        estimators = (b for b in _ancestors(graph, probe) if method_of(b) or b.id == "perfect_csi")
        subject = next(estimators, probe)
        result = next((r for r in results if r.subject is subject and not r.figures.keys() & figures), None)
        if result is None:
            named = next((block.name for block in (probe, subject) if block.name != block.id), None)
            results.append(result := Result(named or method_of(subject) or subject.id, subject))
        result.probes.append(probe)
        result.figures |= figures
    _separate_labels(results)
    for result in results:
        if "nmse_db" in result.figures and (baseline := _baseline(graph, result, results)):
            result.baseline = baseline
            result.figures["gain_db"] = baseline.figures["nmse_db"] - result.figures["nmse_db"]
    return results


def print_results(graph: Flowgraph) -> None:
    """Print a table of what the probes measured, with each method's gain over per-PRG LMMSE.

    Under `prgsync run` it does nothing, since that command prints the table itself.
    """
    if not driver.get():
        print_table([result.row() for result in results_of(graph)])


def _ancestors(graph: Flowgraph, block: BlockBase) -> Iterator[BlockBase]:
    while feeder := graph.upstream(block):
        yield (block := feeder)


def _baseline(graph: Flowgraph, result: Result, results: list[Result]) -> Result | None:
    """The nearest `single` that is fed by a block upstream of this result, preferably a told one."""
    singles = [r for r in results if method_of(r.subject) == BASELINE and "nmse_db" in r.figures]
    for block in _ancestors(graph, result.subject):
        if fed := [single for single in singles if graph.upstream(single.subject) is block]:
            return max(fed, key=lambda single: single.statistics == "told")
    return None


def _separate_labels(results: list[Result]) -> None:
    taken: set[str] = set()
    for result in results:
        labels = (f"{result.label} #{number}" if number > 1 else result.label for number in count(1))
        result.label = next(label for label in labels if label not in taken)
        taken.add(result.label)
