"""The figures as tables for a terminal."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

from rich import box
from rich.table import Table

from prgsync.bench.results import Section

_HEADINGS = {
    "widest_rb": "widest RB",
    "median_ms": "median ms",
    "p99_ms": "p99 ms",
    "per_s": "per s",
    "mb_per_s": "MB/s",
    "speedup": "speed ratio",
    "nmse_db": "NMSE dB",
    "gain_db": "gain dB",
    "baseline_db": "baseline NMSE",
    "auto_gain_db": "auto blind",
    "slots_gain_db": "LMMSE slots",
    "triplet_gain_db": "triplet alone",
    "previous_gain_db": "triplet previous",
    "output_mb": "output MB",
    "peak_mb": "peak MB",
    "early_mb": "early MB",
    "final_mb": "final MB",
    "time_growth": "time ratio",
    "memory_growth": "mem. ratio",
    "seconds": "seconds",
}
_VERDICTS = {True: "[green]met", False: "[red]MISSED", None: "not measured"}


def number(value: float | None) -> str:
    """A figure with no more digits than a benchmark can back."""
    if value is None:
        return ""
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3f}" if 0 < value < 0.1 else f"{value:.2f}"


def figures_table(section: Section) -> Table:
    """One section's rows, grouped by case, with the columns that any of them fills."""
    keys = [key for key in _HEADINGS if any(row.get(key) is not None for row in section.rows)]
    table = _table(section.title, caption=" ".join(section.notes) or None, caption_justify="left")
    table.add_column("", no_wrap=True)
    for key in keys:
        table.add_column(_HEADINGS[key].replace(" ", "\n"), justify="right", no_wrap=True)
    for case, rows in groupby(section.rows, lambda row: row["case"]):
        table.add_row(case, style="bold")
        for row in rows:
            table.add_row(f"  {row['name']}", *(number(row.get(key)) for key in keys))
    return table


def targets_table(targets: Iterable[dict[str, Any]]) -> Table:
    """Each target with its figure and its verdict."""
    table = _table("Targets")
    table.add_column("")
    for heading in ("found", "target", ""):
        table.add_column(heading, justify="right", no_wrap=True)
    for each in targets:
        bound = f"{each['relation']} {each['bound']:g}"
        table.add_row(each["name"], number(each["value"]), bound, _VERDICTS[each["met"]])
    return table


def _table(title: str, **options: Any) -> Table:
    return Table(
        title=title,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
        min_width=len(title),
        **options,
    )
