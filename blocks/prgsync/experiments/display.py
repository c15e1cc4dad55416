"""Tables on stdout and progress on stderr."""

import math
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

TITLES = {
    "method": "Method",
    "statistics": "Statistics",
    "frames": "Frames",
    "seeds": "Seeds",
    "snr_db": "SNR (dB)",
    "nmse_db": "NMSE (dB)",
    "mse_db": "MSE (dB)",
    "gain_db": "Gain over per-PRG LMMSE (dB)",
    "evm_db": "EVM (dB)",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "throughput_mbps": "Throughput (Mbit/s)",
    "bits_per_symbol": "Decodable bits per symbol",
    "saved_db": "SNR saved (dB)",
}
_DETAILS = ("mse_db", "error_var_db")
_BAR_INTERVAL_S, _LINE_INTERVAL_S = 0.1, 2.0


def figure_names(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The figures worth showing: all that are numbers, apart from standard errors and details."""
    names = dict.fromkeys(name for row in rows for name, value in row.items() if isinstance(value, float))
    shown = [
        name
        for name in names
        if name not in _DETAILS and name.removesuffix("_se") not in names.keys() - {name}
    ]
    return sorted(shown, key=lambda name: [*TITLES, name].index(name))


def print_table(rows: Sequence[Mapping[str, Any]], hide: Collection[str] = ()) -> None:
    """Print rows of results. A figure x is shown with its standard error if the row has x_se."""
    figures = figure_names(rows)
    labels = dict.fromkeys(
        name
        for row in rows
        for name, value in row.items()
        if not isinstance(value, float) and value not in ("", None)
    )
    names = [name for name in (*labels, *figures) if name not in hide]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in names:
        justify: Any = "left" if name in ("method", "statistics") else "right"
        table.add_column(Text(TITLES.get(name, name)), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(name, row)) for name in names))
    if rows:
        Console(width=None if sys.stdout.isatty() else 1000).print(table)


@contextmanager
def progress(title: str, total: int | None, unit: str, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield a function that shows how many are done: as a bar on a terminal, and otherwise now and then.

    It starts no thread, so that processes can be forked meanwhile.
    """
    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn(unit),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        auto_refresh=False,
        redirect_stdout=sys.stdout.isatty(),
    )
    task, shown, shown_at = bar.add_task(title, total=total, completed=done), -1, -math.inf

    def show(count: int, last: bool = False) -> None:
        nonlocal done, shown, shown_at
        done, now = count, time.monotonic()
        if count != shown and (last or now - shown_at >= (_BAR_INTERVAL_S if live else _LINE_INTERVAL_S)):
            shown, shown_at = count, now
            if live:
                bar.update(task, completed=count, refresh=True)
            else:
                print(f"{title}: {count}{'' if total is None else f'/{total}'} {unit}", file=sys.stderr)

    if live := console.is_interactive:
        bar.start()
    try:
        show(done)
        yield show
        show(done, last=True)
    finally:
        if live:
            bar.stop()


def _cell(name: str, row: Mapping[str, Any]) -> str:
    value, error = row.get(name), row.get(f"{name}_se", math.nan)
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if math.isnan(value):
        return "-"
    style = ".2f" if name.endswith("_db") else ".2e" if name == "ber" else ".4g"
    sign = "+" if name == "gain_db" and value else ""
    return f"{value:{sign}{style}}" + ("" if math.isnan(error) else f" +/- {error:{style}}")
