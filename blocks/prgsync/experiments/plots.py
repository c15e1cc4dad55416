"""Plots of runs and sweeps, as the bytes of a file. They need no screen."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from prgsync.experiments.display import TITLES, figure_names

Rows = Sequence[Mapping[str, Any]]

STYLE: Any = {
    "text.parse_math": False,
    "svg.hashsalt": "prgsync",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "lines.markersize": 4,
}
_COLORS = {
    "single": "#777777",
    "pairwise": "#E69F00",
    "triplet": "#0072B2",
    "iterative": "#009E73",
    "global": "#CC79A7",
    "auto": "#D55E00",
    "perfect_csi": "#000000",
    "true channel": "#000000",
}
_FURTHER_COLORS = ("#56B4E9", "#882255", "#999933", "#332288", "#44AA99", "#8C510A")
_RATES = ("ber", "bler")
_LINES = ("o-", "s--", "^:", "D-.", "v-", "x--", "+:")


@contextmanager
def canvas(title: str, panels: int) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure and its axes, in rows of up to three. Text is taken as it is, never as a formula."""
    rows = math.ceil(panels / 3)
    columns = math.ceil(panels / rows)
    with matplotlib.rc_context(STYLE):
        figure = Figure((4.6 * columns + 1, 3.6 * rows + 0.8), dpi=130, layout="constrained")
        figure.suptitle(title, wrap=True)
        yield figure, [figure.add_subplot(rows, columns, number + 1) for number in range(panels)]


def render(figure: Figure, suffix: str = ".png") -> bytes:
    """The file's contents, with one legend for all axes. The same figure always gives the same bytes."""
    drawn: list[Any] = [artist for axes in figure.axes for artist in (*axes.containers, *axes.lines)]
    entries = {artist.legend_text: artist for artist in drawn if hasattr(artist, "legend_text")}
    if entries:
        legend = figure.legend(entries.values(), ["-"] * len(entries), loc="outside right center")
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)  # given directly, a label that begins with an underscore may be dropped
    return file_bytes(figure, suffix)


def file_bytes(figure: Figure, suffix: str) -> bytes:
    """The figure as a file with this suffix, and with no date in it."""
    kind = suffix[1:].lower()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    with matplotlib.rc_context(STYLE):
        figure.savefig(buffer := io.BytesIO(), format=kind, metadata=undated)
    return buffer.getvalue()


def colors(rows: Rows) -> dict[str, str]:
    """A colour for each method in the rows. The shipped methods have the same in every plot."""
    further = cycle(_FURTHER_COLORS)
    return {name: _COLORS.get(name) or next(further) for name in dict.fromkeys(row["method"] for row in rows)}


def legend_text(row: Mapping[str, Any]) -> str:
    """The row's method with what it knew."""
    return f"{row['method']} ({row['statistics']})" if row.get("statistics") else row["method"]


def curve(axes: Axes, rows: Rows, x: str, y: str, label: str, style: str = "o-", **options: Any) -> None:
    """Draw column `y` against `x`, with error bars where the rows have a standard error."""
    try:
        places: list[Any] = [float(row[x]) for row in rows]
        if not all(map(math.isfinite, places)):
            raise ValueError
        places, rows = sorted(places), sorted(rows, key=lambda row: float(row[x]))
    except ValueError:
        places = [str(row[x]) for row in rows]
    values = _finite([row.get(y) for row in rows])
    errors = np.nan_to_num(_finite([row.get(f"{y}_se") for row in rows]))
    if y in _RATES:
        values[values <= 0] = np.nan
    bars: Any = axes.errorbar(places, values, errors if errors.any() else None, fmt=style, **options)
    bars.legend_text = label
    axes.set(xlabel=TITLES.get(x, x), ylabel=TITLES.get(y, y))
    if y in _RATES and np.isfinite(values).any():
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")


def plot_run(
    title: str, rows: Rows, traces: Mapping[str, Mapping[str, Sequence[float]]], suffix: str
) -> bytes:
    """The first figure frame by frame, from `traces[method][figure]`, and the whole run's as bars."""
    names, color = figure_names(rows), colors(rows)
    barred = [name for name in names if name != "nmse_db" or "gain_db" not in names]
    with canvas(title, 1 + len(barred)) as (figure, panels):
        first, *others = panels
        for row in rows:
            trace = _finite(traces[row["method"]].get(names[0], ()))
            if np.isfinite(trace).any():
                (line,) = first.plot(trace, ".-" if len(trace) <= 50 else "-", color=color[row["method"]])
                line.legend_text = legend_text(row)
        first.set(xlabel="Frame", ylabel=TITLES.get(names[0], names[0]))
        first.xaxis.set_major_locator(MaxNLocator(integer=True))
        for axes, name in zip(others, barred, strict=True):
            shown = {row["method"]: row[name] for row in rows if math.isfinite(row.get(name, math.nan))}
            bars = axes.bar(list(shown), list(shown.values()), 0.6, color=[color[method] for method in shown])
            axes.bar_label(bars, fmt="%.2f" if name.endswith("_db") else "%.3g", padding=2)
            axes.set(ylabel=TITLES.get(name, name))
            axes.grid(False, axis="x")
            axes.margins(y=0.1)
        return render(figure, suffix)


def plot_sweep(title: str, rows: Rows, varied: Sequence[str], suffix: str) -> bytes:
    """Each figure against the first setting varied: a colour per method, a line style per other value."""
    names, color = figure_names(rows), colors(rows)
    x, *others = varied or ["method"]
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault((row["method"], "".join(f", {n}={row[n]}" for n in others)), []).append(row)
    styles = dict(zip(dict.fromkeys(case for _, case in groups), cycle(_LINES), strict=False))
    with canvas(title, len(names)) as (figure, panels):
        for axes, name in zip(panels, names, strict=True):
            for (method, case), group in groups.items():
                label = (method if x == "trust" else legend_text(group[0])) + case
                curve(axes, group, x, name, label, styles[case], color=color[method], capsize=2)
        return render(figure, suffix)


def _finite(values: Sequence[Any]) -> Any:
    array = np.array(values, float)
    return np.where(np.isfinite(array), array, np.nan)
