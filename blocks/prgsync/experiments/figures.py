"""The figures of the paper (arXiv 2511.03280) and of the manual, most as sweeps of shipped flowgraphs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from prgsync.channels import NrChannel
from prgsync.experiments.bler import TARGET_BLER
from prgsync.experiments.display import TITLES
from prgsync.experiments.plots import STYLE, Rows, canvas, colors, curve, file_bytes, legend_text, render
from prgsync.experiments.sheet import draw_channel
from prgsync.experiments.sweep import Sweep
from prgsync.nr.pdsch import Pdsch
from prgsync.runtime.scripts import Script
from prgsync.sources import NrSource
from prgsync.sync.bounds import ideal_sync_mse, single_channel_mse
from prgsync.sync.prior import Prior
from prgsync.synchronizer import Synchronizer

_PRG, _GRID, _LENGTH = (3, 4), (18, 24), 5
_BOUNDS = {"single channel, closed form": ":", "ideal synchronization": "--"}
_FORMS = {"1": ("as printed: full noise variance", "#D55E00"), "0.1": ("ours: a tenth of it", "#009E73")}
_NR_CASES = {
    "4 layers, random precoders": {"layers": "4", "precoder": "random"},
    "2 layers, SVD precoders": {"layers": "2", "precoder": "svd"},
    "2 layers, random precoders": {"layers": "2", "precoder": "random"},
}
_NR_SNRS_DB = range(-5, 31, 5)
_BLER_SNRS_DB = range(-1, 4)


@dataclass(frozen=True)
class Study:
    """A figure: the sweeps that it needs, and how to draw their rows.

    Attributes:
        flowgraph: the shipped script.
        frames: frames for each seed.
        grids: for each sweep, its methods and its values by parameter.
        draw: makes the PNG from the rows and a remark for the title.
        references: further rows, from closed forms.
    """

    flowgraph: str
    frames: int
    grids: Sequence[tuple[tuple[str, ...], Mapping[str, Sequence[Any]]]]
    draw: Callable[[Rows, str], bytes]
    references: Callable[[Rows], list[dict[str, Any]]] = lambda rows: []

    def sweeps(self, seeds: int, frames: int | None = None) -> list[Sweep]:
        """The sweeps at this size."""
        script, size = Script.find(self.flowgraph), {"frames": [self.frames if frames is None else frames]}
        return [
            Sweep(script, methods, {k: [*map(str, v)] for k, v in {**grid, **size}.items()}, range(seeds))
            for methods, grid in self.grids
        ]


def _where(rows: Rows, **wanted: str) -> Rows:
    return [row for row in rows if all(row.get(name) == value for name, value in wanted.items())]


def _values(rows: Rows, name: str) -> list[str]:
    return list(dict.fromkeys(row[name] for row in rows))


def _closed_forms(rows: Rows) -> list[dict[str, Any]]:
    prior, lines = Prior.squared_exponential(_GRID, _LENGTH), []
    for snr_db in _values(rows, "snr_db"):
        noise_var = 10 ** (-float(snr_db) / 10)
        errors = single_channel_mse(prior, _PRG, noise_var), ideal_sync_mse(prior, noise_var)
        for name, mse in zip(_BOUNDS, errors, strict=True):
            mse_db, gain_db = 10 * math.log10(mse), 10 * math.log10(errors[0] / mse)
            lines.append({"snr_db": snr_db, "method": name, "mse_db": mse_db, "gain_db": gain_db})
    return lines


def _draw_snr(rows: Rows, size: str) -> bytes:
    with canvas(f"Error and improvement against SNR: 6 x 6 PRGs, SO(2), {size}", 2) as (figure, panels):
        for axes, name in zip(panels, ("mse_db", "gain_db"), strict=True):
            for method, color in colors(rows).items():
                style: Any = (
                    {"style": _BOUNDS[method], "color": "k"} if method in _BOUNDS else {"color": color}
                )
                curve(axes, _where(rows, method=method), "snr_db", name, method, **style)
        return render(figure)


def _draw_refinement(rows: Rows, size: str) -> bytes:
    snrs = _values(rows, "snr_db")
    with canvas(f"Error against refinement steps, {size}", len(snrs)) as (figure, panels):
        for axes, snr_db in zip(panels, snrs, strict=True):
            direct = _where(rows, snr_db=snr_db, method="triplet")[0]
            level, error = direct["mse_db"], np.nan_to_num(direct["mse_db_se"])
            axes.axhspan(level - error, level + error, color="#0072B2", alpha=0.15, linewidth=0)
            axes.axhline(level, color="#0072B2").legend_text = "triplet, no refinement"
            for scale, (label, color) in _FORMS.items():
                refined = _where(rows, snr_db=snr_db, method="iterative", noise_scale=scale)
                curve(axes, refined, "steps", "mse_db", label, color=color, capsize=2)
            axes.set(title=f"SNR {snr_db} dB", xlabel="Refinement steps")
        return render(figure)


def _draw_lengths(rows: Rows, size: str) -> bytes:
    methods, snrs, lengths = (_values(rows, name) for name in ("method", "snr_db", "length"))
    methods.remove("single")
    limit = max(abs(row["gain_db"]) for row in rows)
    with canvas(f"Gain by length scale and SNR, {size}", len(methods)) as (figure, panels):
        for axes, method in zip(panels, methods, strict=True):
            gain = {(row["length"], row["snr_db"]): row["gain_db"] for row in _where(rows, method=method)}
            gains = np.array([[gain[length, snr_db] for snr_db in snrs] for length in lengths])
            image = axes.imshow(gains, "RdBu", vmin=-limit, vmax=limit, origin="lower", aspect="auto")
            for (y, x), value in np.ndenumerate(gains):
                color = "w" if abs(value) > 0.6 * limit else "k"
                axes.text(x, y, f"{value:z.1f}", ha="center", va="center", color=color, size=9)
            axes.set_xticks(range(len(snrs)), snrs)
            axes.set_yticks(range(len(lengths)), lengths)
            axes.set(title=method, xlabel=TITLES["snr_db"], ylabel="Length scale (cells)")
            axes.grid(False)
        figure.colorbar(image, ax=panels, label=TITLES["gain_db"])
        return render(figure)


def _draw_nr(rows: Rows, size: str) -> bytes:
    title, color = f"NR downlink: 48 RB, 4 x 4 antennas, TDL-C 300 ns, {size}", colors(rows)
    with canvas(title, 2 * len(_NR_CASES)) as (figure, panels):
        for number, (case, settings) in enumerate(_NR_CASES.items()):
            column = panels[number :: len(_NR_CASES)]
            column[0].set_title(case)
            for method, statistics in dict.fromkeys((row["method"], row["statistics"]) for row in rows):
                line = _where(rows, method=method, statistics=statistics, **settings)
                line = _where(line, trust=line[0]["trust"])  # the baseline is in the runs of each trust
                style = "o-" if statistics == "learned" else "x--"
                for axes, name in zip(column, ("nmse_db", "gain_db"), strict=True):
                    curve(axes, line, "snr_db", name, legend_text(line[0]), style, color=color[method])
        return render(figure)


def _draw_bler(rows: Rows, size: str) -> bytes:
    title = f"Coded NR downlink: 16 RB, 2 layers, 8x4 antennas, MCS 9, TDL-C, {size}"
    with canvas(title, 2) as (figure, (errors, throughput)):
        for method, color in colors(rows).items():
            line = _where(rows, method=method)
            for axes, name in ((errors, "bler"), (throughput, "throughput_mbps")):
                curve(axes, line, "snr_db", name, legend_text(line[0]), color=color)
        errors.axhline(TARGET_BLER, color="0.6", linestyle=":", zorder=0)
        errors.set(ylabel="Block error rate", ylim=(0.01, 1.1))
        throughput.set_ylabel("Throughput (Mbit/s)")
        return render(figure)


def draw_prg_borders() -> bytes:
    """The idea in one picture: an estimated channel that breaks at every PRG border, and the same aligned."""
    layers = next(NrSource(Pdsch(n_rb=24, layers=2)).work())
    estimate = Synchronizer().work(NrChannel("TDL-C", snr_db=25, seed=1).work(layers))
    with matplotlib.rc_context(STYLE):
        figure = Figure((10, 4.4), dpi=110, layout="constrained")
        panels = figure.subplots(2, 2, sharex=True, sharey="row").tolist()
        draw_channel(panels, estimate, layers=2)
        panels[0][0].set_title("As received: each PRG has its own precoder", loc="left")
        return file_bytes(figure, ".png")


STUDIES = {
    "paper_snr": Study(
        "paper_grid",
        1,
        [(("single", "pairwise", "triplet", "iterative", "global", "auto"), {"snr_db": range(-10, 31, 5)})],
        _draw_snr,
        _closed_forms,
    ),
    "paper_refinement": Study(
        "paper_grid",
        1,
        [(("triplet", "iterative"), {"snr_db": (0, 10, 20), "noise_scale": [*_FORMS], "steps": range(1, 9)})],
        _draw_refinement,
    ),
    "paper_lengths": Study(
        "paper_grid",
        1,
        [(("triplet", "iterative", "auto"), {"snr_db": range(-5, 26, 5), "length": (1, 2, 3, 5, 8, 12, 20)})],
        _draw_lengths,
    ),
    "nr_curves": Study(
        "nr_link",
        10,
        [
            (
                ("single", "triplet", "auto"),
                {"snr_db": _NR_SNRS_DB, "trust": ("none", "all"), "tx": [4], "rx": [4]}
                | {name: [value] for name, value in case.items()},
            )
            for case in _NR_CASES.values()
        ],
        _draw_nr,
    ),
    "nr_bler": Study("nr_bler", 20, [((), {"snr_db": _BLER_SNRS_DB})], _draw_bler),
}
