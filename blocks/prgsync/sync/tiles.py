"""The carrier as tiles of 2 RB, and what `auto` knows of one slot on them.

Tiles lie on the grid of the smallest PRGs, so each has one precoder. In a tile, a channel entry's pilots are
reduced to a few coefficients z = analysis h + white noise. All state belongs to tiles, and an allocation is
only a mask over them. The arrays of coefficients have a tile in each vector lane, as the core's `tiles.h`
describes: `plain` and `in_lanes` convert them.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import one_blas_thread
from prgsync.core import kernels
from prgsync.sync.prior import Covariance

WIDTH = 24
HALVES = np.array([[1, 1], [1, 0], [0, 1]], bool).repeat(WIDTH // 2, axis=1)
"""(kind, subcarrier) what each kind of tile holds: both RBs, the lower or the upper."""

Lanes = NDArray[np.float32]
_MOST_PLANS = 1024
_Plan = TypeVar("_Plan")


@dataclass(frozen=True, eq=False)
class Scene:
    """The statistics of a carrier, with the filters that follow from them. Samples are divided by `unit`.

    Attributes:
        freq: the correlation over subcarriers that single PRGs show.
        paths: that of single paths, which aligned PRGs show; `freq` until there were any.
        time: the correlation over a slot's symbols.
        spread, offset: the largest Doppler shift and the carrier offset, in turns per symbol.
        noise: (rx,) the noise variance by which the antennas are whitened.
        snr: the channel's power over that, for which the filters are planned.
        report: what to say of it.
    """

    freq: Covariance
    paths: Covariance
    time: Covariance
    spread: float
    offset: float
    noise: NDArray[np.float64]
    snr: float
    unit: float
    report: dict[str, Any]
    plans: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    @cached_property
    def whiten(self) -> NDArray[np.float64]:
        """(rx,) the factors that give the antennas unit noise."""
        return self.noise**-0.5

    def plan(self, *recipe: Any) -> Any:
        """`recipe[0](self, *recipe[1:])`, computed once."""
        found = self.plans.get(recipe)
        if found is None:
            if len(self.plans) >= _MOST_PLANS:
                self.plans.clear()
            with one_blas_thread:
                found = self.plans[recipe] = recipe[0](self, *recipe[1:])
        return found

    def with_paths(self, paths: Covariance) -> "Scene":
        """The same with other paths. Recipes name the paths that they use, so all plans still hold."""
        return replace(self, paths=paths)


@dataclass(frozen=True, eq=False)
class Basis:
    """A tile's coefficients under one scene, by kind of tile and for a channel of power 1.

    Attributes:
        analysis: (kind, coefficient, subcarrier) from the channel to the signal in z.
        synthesis: (kind, subcarrier, coefficient) the way back.
        gains: (kind, coefficient) the falling variances of that signal; 0 where a kind has fewer.
        truncated: (kind,) the channel's energy that the coefficients leave out.
        quiet: (kind, 2) how many further numbers hold noise alone, and the energy that leaks into them.
    """

    analysis: NDArray[np.complex128]
    synthesis: NDArray[np.complex64]
    gains: NDArray[np.float64]
    truncated: NDArray[np.float64]
    quiet: NDArray[np.float64]


class Ports(Protocol):
    """How pilots lie in a tile. Equal values give equal coefficients."""

    def __hash__(self) -> int: ...

    def basis(self, scene: Scene) -> Basis:
        """The coefficients under that scene."""


class Mask(NamedTuple):
    """The tiles from an allocation's first PRG on.

    Attributes:
        kinds: each tile's kind, as a byte.
        levels: likewise: 0 if it is not allocated, and else n + 1 if its noise is 2^n times the usual.
        step: subcarriers from tile to tile. Where each RB has a precoder, every tile holds only its lower.
        prg: tiles in a PRG; 0 for all.
    """

    kinds: bytes
    levels: bytes
    step: int
    prg: int


@dataclass(frozen=True, eq=False)
class Band:
    """A mask's tables, with an entry for every lane.

    Attributes:
        kinds, scale: (tile,) the kind, and the factor that gives its noise the usual size, or 0.
        tags: (tile,) a number that is equal where tiles' coefficients mean the same, and 0 where absent.
        gains: (coefficient, tile).
        quiet: (2, tile).
        spread: (coefficient + 2, tile) each coefficient's energy on the cells, `truncated`, and the cells.
    """

    mask: Mask
    basis: Basis
    kinds: NDArray[np.int64]
    scale: NDArray[np.float32]
    tags: NDArray[np.int64]
    gains: NDArray[np.float32]
    quiet: NDArray[np.float32]
    spread: NDArray[np.float32]


def band_of(scene: Scene, ports: Ports, mask: Mask) -> Band:
    """The tables of a mask."""
    basis, padding = ports.basis(scene), bytes(-len(mask.kinds) % kernels.LANES)
    kinds, levels = (np.frombuffer(each + padding, np.uint8).astype(np.int64) for each in mask[:2])
    present, excess = levels > 0, 2.0 ** (levels - 1)
    weight = present / excess
    energies = np.sum(abs(basis.synthesis) ** 2, axis=1)[kinds].T * excess
    spread = np.vstack([energies, basis.truncated[kinds], HALVES.sum(axis=1)[kinds]]) * present
    quiet = basis.quiet[kinds].T * [present, weight]
    tables = (np.ascontiguousarray(x, np.float32) for x in (basis.gains[kinds].T * weight, quiet, spread))
    return Band(mask, basis, kinds, np.sqrt(weight, dtype=np.float32), (4 * levels + kinds) * present, *tables)


class Reading(NamedTuple):
    """What a slot's tiles show against a scene, in units of the scene's noise.

    Attributes:
        power, doubt: the channel's, and how far noise alone would move it.
        faintest: the weakest layer's power, in such deviations.
        samples: how many of each antenna show the noise.
        surprise: the evidence in nats that noise or delays are not the scene's.
        uneven: the logarithm of the factor by which a symbol's energy is not what the pilots foretell.
        loudest: the noisiest tile's noise over the usual; 1 unless that is plain.
    """

    power: float
    doubt: float
    faintest: float
    samples: float
    surprise: float
    uneven: float
    loudest: float


class TimeModes(NamedTuple):
    """A tile's state y as independent modes t = forward y, whose noise is about 1.

    Attributes:
        forward: (mode, state).
        back: (state, mode) from the signal in t to the channel's state.
        powers: (mode,) that signal's variance, for a coefficient of variance 1.
        lag: (state, state) the error that `back` leaves without any noise, likewise.
        shares: (4, mode, tile) each tile's factor on `powers`; its noise; how far t follows this slot's z;
            and the noise along a pose that was fitted to z.
    """

    forward: NDArray[np.float64]
    back: NDArray[np.float64]
    powers: NDArray[np.float64]
    lag: NDArray[np.float64]
    shares: NDArray[np.float32]


class Variances(NamedTuple):
    """t has the `energy` (mode, tile), and its signal the variance shares[0] * gains * scales[mode, column]."""

    energy: NDArray[np.float32]
    shares: NDArray[np.float32]
    gains: NDArray[np.float32]
    scales: NDArray[np.float64]


@dataclass(slots=True)
class Posterior:
    """An estimate of the signal in t.

    Attributes:
        mean: like t.
        variance: of each layer of it.
        report: what to say of it.
        strength: the gain of the typical coefficient that its filter sees.
        windows: the (first, stop) of the stretches in which it found one channel, to learn paths from.
        poses: P, where t P^H is in one frame within those.
    """

    mean: Lanes
    variance: Lanes
    report: dict[str, Any]
    strength: float
    windows: tuple[tuple[int, int], ...] = ()
    poses: Lanes | None = None


class Forecast(NamedTuple):
    """A hypothesis's `score`, the log density of t over that of each PRG alone, and how to get its estimate."""

    score: float
    posterior: Callable[[], Posterior]


@dataclass(slots=True)
class Tiles:
    """What a hypothesis receives: a slot's coefficients, with what the earlier slots add to them.

    Attributes:
        t: (mode in time, coefficient, column, layer) in each tile. The columns are independent antennas.
        first: the first tile's number on the carrier.
        poses: those that the hypothesis `posed_by` found in the last slot, if they still hold.
        alone, scores: LMMSE in each PRG, and each tile's log density under it.
        shared: what hypotheses keep for each other during the slot.
    """

    t: Lanes
    variances: Variances
    scene: Scene
    ports: Ports
    band: Band
    first: int
    poses: Lanes | None = None
    posed_by: object = None
    alone: Posterior = None  # type: ignore[assignment]
    scores: NDArray[np.float64] = None  # type: ignore[assignment]
    shared: dict[Hashable, Any] = field(default_factory=dict)


def plain(cells: Lanes, count: int) -> NDArray[np.complex64]:
    """The first `count` tiles as (tile, mode, coefficient, column, layer)."""
    return kernels.unpack_cells(cells, count, cells.shape[1])  # type: ignore[no-any-return]


def in_lanes(values: NDArray[Any]) -> Lanes:
    """The reverse of `plain`, or the same for variances (tile, mode, coefficient, column)."""
    if values.ndim == 4:
        return kernels.pack_variances(values.astype(np.float32))  # type: ignore[no-any-return]
    return kernels.pack_cells(values.astype(np.complex64))  # type: ignore[no-any-return]
