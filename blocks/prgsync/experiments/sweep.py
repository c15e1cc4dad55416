"""Run a flowgraph over a grid of settings and seeds. All methods of a point see the same frames."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import Any

from prgsync import __version__
from prgsync.errors import InputError, PrgsyncError
from prgsync.experiments.averages import mean, mean_db
from prgsync.experiments.clusters import on_cores, on_dask
from prgsync.experiments.display import progress
from prgsync.experiments.probe_results import results_of
from prgsync.experiments.store import Outcome, Point, Store
from prgsync.experiments.variants import copy_of, set_methods, set_parameters, set_seed
from prgsync.runtime.block import Source
from prgsync.runtime.flowgraph import Flowgraph
from prgsync.runtime.scripts import Script

log = logging.getLogger("prgsync")

_template = lru_cache(8)(Script.flowgraph)


@dataclass(frozen=True)
class Sweep:
    """Every combination of the values in `grid`, given as text by parameter, with each of `seeds`."""

    script: Script
    methods: tuple[str, ...]
    grid: Mapping[str, Sequence[str]]
    seeds: range

    @cached_property
    def cases(self) -> list[dict[str, str]]:
        """The combinations in their standard spelling. Each is checked here, before any is run."""
        cases = []
        for values in product(*self.grid.values()):
            graph, case = _build(
                self.script, self.methods, dict(zip(self.grid, values, strict=True)), self.seeds[0]
            )
            if not results_of(graph):
                raise InputError(f"{self.script.name} has no probe, so a sweep would measure nothing")
            if any(isinstance(b, Source) and vars(b).get("frames", 1) in (None, 0) for b in graph.blocks):
                raise InputError("a sweep needs a number of frames above 0: give --frames")
            if case not in cases:
                cases.append(case)
        return cases

    @property
    def inputs(self) -> list[Any]:
        """The files that the flowgraph reads."""
        return [path for block in _template(self.script).blocks for path in getattr(block, "reads", ())]

    def points(self, case: Mapping[str, str]) -> list[Point]:
        """The runs of one combination."""
        return [Point(self.methods, tuple(sorted(case.items())), seed) for seed in self.seeds]

    def run(self, store: Store, jobs: int | None = None, scheduler: str | None = None) -> None:
        """Run the points that `store` lacks, seed by seed, and add each as it is finished."""
        points = sorted((point for case in self.cases for point in self.points(case)), key=lambda p: p.seed)
        missing = [point for point in points if point not in store.outcomes]
        if done := len(points) - len(missing):
            log.info("%d of %d points are already in %s", done, len(points), store.path)
        if not missing:
            return
        task = partial(_evaluate, self.script, __version__)
        finished = on_dask(task, missing, scheduler) if scheduler else on_cores(task, missing, jobs)
        with (
            closing(finished),
            progress(store.path.name.partition(".")[0], len(points), "points", done) as show,
        ):
            for count, (point, outcomes) in enumerate(finished, done + 1):
                store.add(point, outcomes)
                show(count)

    def rows(self, store: Store) -> list[dict[str, Any]]:
        """For each combination and method: the settings, and each figure x over the seeds done, with x_se."""
        rows = []
        for case in self.cases:
            runs = [
                {o.method: o for o in store.outcomes[p]} for p in self.points(case) if p in store.outcomes
            ]
            for method, first in runs[0].items() if runs else ():
                row: dict[str, Any] = case | {
                    "method": method,
                    "statistics": first.statistics,
                    "seeds": len(runs),
                }
                for name in first.figures:
                    if name == "gain_db" and first.baseline:
                        average = mean_db(
                            _column(runs, first.baseline, "nmse_db"), _column(runs, method, "nmse_db")
                        )
                    else:
                        average = (mean_db if name.endswith("_db") else mean)(_column(runs, method, name))
                    key = f"measured_{name}" if name in row else name
                    row[key], row[f"{key}_se"] = average
                rows.append(row)
        return rows


def _column(runs: list[dict[str, Outcome]], method: str, name: str) -> list[float]:
    return [run[method].figures.get(name, float("nan")) for run in runs]


def _build(
    script: Script, methods: Sequence[str], settings: Mapping[str, str], seed: int
) -> tuple[Flowgraph, dict[str, str]]:
    graph = copy_of(_template(script))
    if methods:
        set_methods(graph, methods)
    set_seed(graph, seed)
    return graph, set_parameters(graph, settings)


def _evaluate(script: Script, version: str, point: Point) -> list[Outcome]:
    """Run one point. This is what a worker does, on this machine or another."""
    if version != __version__:
        raise InputError(f"a worker has prgsync {__version__}, not {version}; install the same everywhere")
    try:
        graph, _ = _build(script, point.methods, dict(point.settings), point.seed)
        if graph.run("direct").interrupted:
            raise PrgsyncError("the run was cut short")
    except PrgsyncError as error:
        raise type(error)(f"at {point}: {error}") from error
    results = results_of(graph)
    return [
        Outcome(r.label, r.statistics, r.baseline.label if r.baseline else None, r.figures) for r in results
    ]
