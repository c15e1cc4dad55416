"""One sheet of pictures by which to judge estimates without knowing the true channel."""

import io
import warnings
from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from prgsync.errors import InputError, ranges
from prgsync.experiments.plots import STYLE, colors
from prgsync.frame import Frame
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.qam import BITS_PER_SYMBOL, axis_points
from prgsync.sync.channel_views import runs
from prgsync.sync.result import Estimate
from prgsync.synchronizer import Synchronizer
from prgsync.views import Cut, constellation, decibels, held_cells

_MAX_ALLOCATIONS = 2000  # more are narrower than a pixel
_POINTS = 4000
_CURVES = 2  # layers that can be told apart in one panel
_PROFILE_RANGE_DB, _PATH_RANGE_DB = 50, 30  # below the peak: the axis, and the delays that it must show
_LAYER_COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999933", "#332288")
_PANELS: Any = [
    ["allocations", "allocations", "delays"],
    ["magnitude", "aligned magnitude", "baseline"],
    ["phase", "aligned phase", "data"],
]


class _Sheet(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def plot_estimate(
    estimate: Estimate | Frame | Iterable[Frame],
    layout: Pdsch | tuple[int, int] | None = None,
    grid: ArrayLike | None = None,
    *,
    offset: int = 0,
    stride: tuple[int, int] = (1, 1),
    title: str = "",
) -> Figure:
    """Draw the allocations, the channel before and after aligning, its delay profile and the constellation.

    Args:
        estimate: an `Estimate`, or one or more frames of kind "estimate". Of several, all allocations are
            drawn, and the other pictures show the largest.
        layout: for an `Estimate`, the `pdsch` or the `prg` that it was made with.
        grid: for an `Estimate` of a slot, the received slot. Without it there is no constellation.
        offset: as given to `estimate`.
        stride: as given to `estimate` or `estimate_pdsch`.
        title: text to stand above the pictures.

    Returns:
        A matplotlib figure. A notebook shows it, and `savefig` writes it.
    """
    if isinstance(estimate, Estimate):
        estimate = _as_frame(estimate, layout, grid, offset, stride)
    elif layout is not None or grid is not None:
        raise InputError("frames state their own layout and received slot; leave out layout and grid")
    survey = Survey()
    for frame in estimate if isinstance(estimate, Iterable) else [estimate]:
        survey.add(frame)
    return survey.draw(title)


def _as_frame(estimate: Estimate, layout: Any, grid: Any, offset: int, stride: tuple[int, int]) -> Frame:
    if layout is None:
        raise InputError("give the Estimate's pdsch or prg too, as in plot_estimate(estimate, pdsch, grid)")
    fields: dict[str, Any] = {"pdsch": layout} if isinstance(layout, Pdsch) else {"prg": layout}
    if grid is not None:
        if not isinstance(layout, Pdsch):
            raise InputError("grid is a received slot, so layout must be its Pdsch")
        if np.shape(grid) != (shape := (SYMBOLS, layout.subcarriers, estimate.channel.shape[2])):
            raise InputError(f"grid must have shape {shape}, not {np.shape(grid)}")
    fields |= {"offset": offset, "stride": stride, "received": grid, "noise_var": estimate.noise_var}
    meta: dict[str, Any] = {"method": estimate.method, "error_map": estimate.error_map}
    if estimate.noise_map is not None:
        meta["noise_map"], meta["error_by_antenna"] = estimate.noise_map, estimate.error_by_antenna
    return Frame(estimate.channel, kind="estimate", meta=meta, **fields)


class Survey:
    """What the sheet needs of a stream of estimates, in bounded memory."""

    def __init__(self) -> None:
        self._places: list[tuple[int, Pdsch]] = []
        self._shown: Frame | None = None
        self._size = self._count = 0

    def add(self, frame: Frame) -> None:
        """Note the allocation. The last of the largest is kept, since a stream learns as it goes."""
        if not isinstance(frame, Frame):
            raise InputError(f"only an Estimate or frames can be drawn, not {type(frame).__name__}")
        frame.expect("estimate")
        self._count += 1
        if frame.pdsch is not None and len(self._places) < _MAX_ALLOCATIONS:
            self._places.append((frame.meta.get("slot_index", frame.seq), frame.pdsch))
        if (size := int(held_cells(frame).sum()) * frame.samples.shape[3]) >= self._size:
            self._shown, self._size = frame, size

    def draw(self, title: str) -> Figure:
        """The sheet."""
        if (frame := self._shown) is None:
            raise InputError("there is no estimate to draw")
        cut = Cut(frame)
        with matplotlib.rc_context(STYLE | {"axes.titlesize": "medium"}):
            figure = _Sheet((14, 9.5), dpi=110, layout="constrained")
            panels = figure.subplot_mosaic(_PANELS, width_ratios=(3, 3, 2.2))
            figure.suptitle("\n".join(filter(None, [title, _caption(frame, cut)])), wrap=True)
            if frame.pdsch is None:
                _draw_grid(panels["allocations"], frame, cut)
            else:
                self._draw_allocations(panels["allocations"], frame)
            draw_channel([[panels[name] for name in row[:2]] for row in _PANELS[1:]], frame, _CURVES)
            _draw_delays(panels["delays"], frame, cut)
            _draw_constellations(panels["baseline"], panels["data"], frame)
        return figure

    def _draw_allocations(self, axes: Axes, shown: Frame) -> None:
        assert shown.pdsch is not None
        boxes = [(box, pdsch.layers) for slot, pdsch in self._places for box in _boxes(slot, pdsch)]
        fills = [_LAYER_COLORS[layers - 1] for _, layers in boxes]
        gap = min(0.8, 80 / len(boxes))  # so that the edges of many boxes do not hide them
        axes.add_collection(PatchCollection([box for box, _ in boxes], fc=fills, ec="w", lw=gap))
        keys = [
            Patch(color=_LAYER_COLORS[layers - 1], label=f"{layers} layer{'s' * (layers > 1)}")
            for layers in sorted({layers for _, layers in boxes})
        ]
        if (place := (shown.meta.get("slot_index", shown.seq), shown.pdsch)) in self._places:
            axes.add_collection(PatchCollection(_boxes(*place), fc="none", ec="k", lw=1.5))
            keys.append(Patch(fc="none", ec="k", label="shown here"))
        axes.autoscale_view()
        axes.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=9, borderaxespad=0)
        cut_short = f", the first {len(self._places)} of {self._count}" * (len(self._places) < self._count)
        axes.set_title("Allocations" + cut_short, loc="left")
        axes.set(xlabel="Time (slots)", ylabel="Common RB")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))


def _caption(frame: Frame, cut: Cut) -> str:
    pdsch = frame.pdsch
    place = f"Frame {frame.seq}" if pdsch is None else f"Slot {pdsch.slot}, RB {ranges(pdsch.rb)}"
    return f"{place}, by {frame.meta.get('method', 'an unnamed method')}: symbol {cut.symbol} at antenna 0"


def _boxes(slot: int, pdsch: Pdsch) -> list[Rectangle]:
    start, length = slot + pdsch.first_symbol / SYMBOLS, pdsch.n_symbols / SYMBOLS
    held = np.isin(pdsch.first_rb + np.arange(pdsch.n_rb), pdsch.rb)
    return [Rectangle((start, pdsch.first_rb + rb.start), length, rb.stop - rb.start) for rb in runs(held)]


def _draw_grid(axes: Axes, frame: Frame, cut: Cut) -> None:
    """A grid has no allocations, so its place shows the PRGs."""
    assert frame.prg is not None
    symbols, subcarriers = np.multiply(frame.samples.shape[:2], frame.stride)
    extent = -0.5, subcarriers - 0.5, -0.5, symbols - 0.5
    axes.imshow(abs(frame.samples[:, :, 0, 0]), origin="lower", aspect="auto", extent=extent)
    axes.vlines(cut.borders, *extent[2:], "w", lw=0.8)
    axes.hlines(np.arange(frame.prg[0], symbols, frame.prg[0]) - 0.5, *extent[:2], "w", lw=0.8)
    axes.set(title="The PRGs, and the magnitude of layer 0", xlabel="Subcarrier", ylabel="Symbol")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(False)


def draw_channel(panels: list[list[Any]], frame: Frame, layers: int) -> None:
    """Magnitude above phase, as estimated on the left and aligned on the right, for the first layers."""
    cut = Cut(frame)
    first, unit = (frame.pdsch.first_rb, RB_SUBCARRIERS) if frame.pdsch else (-0.5, 1)
    places, borders = (first + (x + 0.5) / unit for x in (cut.subcarriers, cut.borders))
    prg_of = np.searchsorted(cut.borders, cut.subcarriers)
    for aligned, (magnitude, phase) in zip((False, True), zip(*panels, strict=True), strict=True):
        for layer, entry in enumerate(cut.channel(aligned)[:, 0, :layers].T):
            power = np.where(entry != 0, decibels(abs(entry) ** 2), np.nan)
            angle = np.where(entry != 0, np.angle(entry, deg=True), np.nan)
            wraps = abs(np.diff(angle)) > 180
            for axes, values, ends in ((magnitude, power, False), (phase, angle, wraps)):
                gaps = np.flatnonzero(ends | ((np.diff(prg_of) > 0) & (not aligned))) + 1
                x, y = (np.insert(column, gaps, np.nan) for column in (places, values))
                style = ".-" if len(gaps) > len(places) / 3 else "-"
                axes.plot(x, y, style, color=_LAYER_COLORS[layer], label=f"layer {layer}")
        for axes in (magnitude, phase):
            across = axes.get_xaxis_transform()
            axes.vlines(borders, 0, 1, "0.8", lw=0.6, transform=across, zorder=0, label="PRG border")
            axes.grid(False)
            axes.margins(x=0)
        magnitude.set_title("Aligned" if aligned else "As received", loc="left")
        phase.set(xlabel="Common RB" if frame.pdsch else "Subcarrier", ylim=(-185, 185))
        phase.set_yticks(range(-180, 181, 90))
    lows, highs = zip(*(axes.get_ylim() for axes in panels[0]), strict=True)
    for axes in panels[0]:
        axes.set_ylim(max(min(lows), max(highs) - _PROFILE_RANGE_DB), max(highs))
    panels[0][0].set_ylabel("Magnitude (dB)")
    panels[1][0].set_ylabel("Phase (degrees)")
    panels[0][1].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, handlelength=1)


def _draw_delays(axes: Axes, frame: Frame, cut: Cut) -> None:
    scale, unit = (1e6, "µs") if frame.pdsch else (1, "turns per subcarrier")
    for aligned, label, color in ((False, "as received", "0.65"), (True, "aligned", _LAYER_COLORS[0])):
        delays, powers = cut.delay_profile(aligned)
        delays, levels = scale * delays, decibels(powers)
        axes.plot(delays, levels, color=color, label=label)
    early, late = delays[levels > levels.max() - _PATH_RANGE_DB][[0, -1]]
    margin = (late - early) / 2
    axes.set_title("Delays", loc="left")
    axes.set(xlabel=f"Delay ({unit})", ylabel="Power (dB)")
    axes.set_xlim(max(early - margin, delays[0]), min(late + margin, delays[-1]))
    axes.set_ylim(levels.max() - _PROFILE_RANGE_DB, levels.max() + 3)
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0, handlelength=1, columnspacing=1
    )


def _draw_constellations(baseline: Axes, chosen: Axes, frame: Frame) -> None:
    if (found := constellation(frame, _POINTS)) is None:
        for axes in (baseline, chosen):
            axes.set_axis_off()
        baseline.text(0.5, 0, "No constellation: the estimate\ncomes with no received data", ha="center")
        return
    method, known = str(frame.meta.get("method", "")), frame.meta.get("modulation", "") in BITS_PER_SYMBOL
    amplitudes, _ = axis_points(found.modulation)
    single = constellation(_per_prg(frame, found.modulation), _POINTS)
    for axes, name, points in ((baseline, "single", single), (chosen, method, found)):
        assert points is not None
        symbols, color = points.symbols.ravel(), colors([{"method": name}])[name]
        size = 2.5 * (_POINTS / len(symbols)) ** 0.25
        axes.plot(symbols.real, symbols.imag, ".", color=color, ms=size, alpha=0.6, mew=0, rasterized=True)
        axes.plot(*np.meshgrid(amplitudes, amplitudes), "k+", ms=12 / len(amplitudes) ** 0.5, mew=0.7)
        axes.set(title=f"{name}: EVM {decibels(points.error):.1f} dB", aspect=1, xlim=(-1.6, 1.6))
        axes.set(ylim=(-1.6, 1.6), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    chosen.set_xlabel(f"Equalized data, {'' if known else 'taken for '}{found.modulation}")


def _per_prg(frame: Frame, modulation: str) -> Frame:
    """The estimate that `single` makes of the same slot, at the same noise variance."""
    assert frame.received is not None
    slot = Frame(
        frame.received, pdsch=frame.pdsch, noise_var=frame.noise_var, meta={"modulation": modulation}
    )
    with warnings.catch_warnings(action="ignore"):  # The estimate itself has drawn them.
        return Synchronizer("single", symbol_stride=frame.stride[0], subcarrier_stride=frame.stride[1]).work(
            slot
        )
