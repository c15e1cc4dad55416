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
Windows = tuple[tuple[int, int], ...]
_MOST_PLANS = 1024
_Builder = TypeVar("_Builder")


_LASTING: set[Any] = set()
_KEPT: set[Any] = set()


def basic(builder: _Builder) -> _Builder:
    """Mark a plan that fixes a tile's coefficients. It does not rest on the paths, and is never dropped."""
    _KEPT.add(builder)
    return builder


def lasting(builder: _Builder) -> _Builder:
    """Mark a plan whose arguments mean the same under any scene, so that the learner can make it ahead."""
    _LASTING.add(builder)
    return builder


@dataclass(frozen=True, eq=False)
class Scene:
    """The statistics of a carrier, with the filters that follow from them. Samples are divided by `unit`.

    Attributes:
        freq: the smooth correlation over subcarriers that single PRGs show.
        paths: that of single paths, once aligned PRGs have shown any.
        time: the correlation over a slot's symbols.
        spread, offset: the largest Doppler shift and the carrier offset, in turns per symbol.
        noise: (rx,) the noise variance by which the antennas are whitened.
        snr: the channel's power over that, for which the filters are planned.
        report: what to say of it.
    """

    freq: Covariance
    paths: Covariance | None
    time: Covariance
    spread: float
    offset: float
    noise: NDArray[np.float64]
    snr: float
    unit: float
    report: dict[str, Any]
    _plans: dict[tuple[Any, ...], Any] = field(default_factory=dict, init=False)
    _ready: dict[tuple[Any, ...], Any] = field(default_factory=dict, init=False)

    @cached_property
    def whiten(self) -> NDArray[np.float64]:
        """(rx,) the factors that give the antennas unit noise."""
        return self.noise**-0.5

    def lags(self, sharp: bool) -> NDArray[np.complex128]:
        """The correlation over subcarriers: that of `paths` if `sharp` and known."""
        return np.asarray((self.paths if sharp and self.paths else self.freq).values, complex)

    def plan(self, *recipe: Any) -> Any:
        """`recipe[0](self, *recipe[1:])`, computed once for as long as it is among the latest plans."""
        found = self._plans.get(recipe)
        if found is None:
            if (found := self._ready.pop(recipe, None)) is None:
                with one_blas_thread:
                    found = recipe[0](self, *recipe[1:])
            if len(self._plans) >= _MOST_PLANS:
                del self._plans[next(old for old in self._plans if old[0] not in _KEPT)]
            self._plans[recipe] = found
        return found

    def recipes(self) -> list[tuple[Any, ...]]:
        """The `lasting` plans that were asked for."""
        return [recipe for recipe in self._plans if recipe[0] in _LASTING][-_MOST_PLANS // 4 :]

    def prepared(self, recipes: list[tuple[Any, ...]]) -> "Scene":
        """Make these plans ahead. They count as asked for only once they are."""
        for recipe in recipes:
            self.plan(*recipe)
        self._ready.update(self._plans)
        self._plans.clear()
        return self

    def with_paths(self, paths: Covariance) -> "Scene":
        """The same with other paths, and the same coefficients."""
        other = replace(self, paths=paths)
        other._plans.update({recipe: plan for recipe, plan in self._plans.items() if recipe[0] in _KEPT})
        return other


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
        strength: the gain of a tile's typical coefficient.
        diversity: how many independent values a channel entry takes on these tiles.
    """

    mask: Mask
    basis: Basis
    kinds: NDArray[np.int64]
    scale: NDArray[np.float32]
    tags: NDArray[np.int64]
    gains: NDArray[np.float32]
    quiet: NDArray[np.float32]
    spread: NDArray[np.float32]
    strength: float
    diversity: float


@lasting
def band_of(scene: Scene, ports: Ports, mask: Mask) -> Band:
    """The tables of a mask."""
    basis, padding = ports.basis(scene), bytes(-len(mask.kinds) % kernels.LANES)
    kinds, levels = (np.frombuffer(each + padding, np.uint8) for each in mask[:2])
    tags = ((4 * levels.astype(np.int64)) + kinds) * (levels > 0)
    table, size = scene.plan(_by_tag, ports, max(mask.levels)).take(tags, axis=1), basis.gains.shape[1]
    lags = np.arange(count := len(mask.kinds))
    diversity = count / (
        2 * (1 - lags / count) @ abs(scene.freq.values[: mask.step * count : mask.step]) ** 2 - 1
    )
    tables = table[1 : size + 1], table[size + 1 : size + 3], table[size + 3 :]
    return Band(
        mask,
        basis,
        kinds.astype(np.int64),
        table[0],
        tags,
        *tables,
        float(basis.gains[0, :2].mean()),
        float(diversity),
    )


def _by_tag(scene: Scene, ports: Ports, loudest: int) -> NDArray[np.float32]:
    """The rows of `scale`, `gains`, `quiet` and `spread`, with a column for each tag."""
    basis, (levels, kinds) = ports.basis(scene), np.divmod(np.arange(4 * loudest + 3), 4)
    kinds, present, excess = kinds % 3, levels > 0, 2.0 ** (levels - 1)
    energies = np.sum(abs(basis.synthesis) ** 2, axis=1)[kinds].T * excess
    quiet, cells = basis.quiet[kinds].T, HALVES.sum(axis=1)[kinds]
    rows = (
        excess**-0.5,
        basis.gains[kinds].T / excess,
        quiet[0],
        quiet[1] / excess,
        energies,
        basis.truncated[kinds],
        cells,
    )
    return (np.vstack(rows) * present).astype(np.float32)


class Reading(NamedTuple):
    """What a slot's tiles show against a scene, in units of the scene's noise.

    Attributes:
        power, doubt: the channel's, and how far noise alone would move it.
        faintest: the weakest layer's power, in such deviations.
        samples: how many of each antenna show the noise.
        surprise: the evidence in nats that noise or delays are not the scene's.
        uneven: the logarithm of the factor by which a symbol's energy is not what the pilots foretell.
        loudest: the noisiest tile's noise over the usual; 1 unless that is plain.
        noise: the variance in this slot's other tiles, in the samples' unit.
    """

    power: float
    doubt: float
    faintest: float
    samples: float
    surprise: float
    uneven: float
    loudest: float
    noise: float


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
    """t has the `energy` (mode, tile), and the signal variance shares[0] * gains * scales[mode, column]."""

    energy: NDArray[np.float32]
    shares: NDArray[np.float32]
    gains: NDArray[np.float32]
    scales: NDArray[np.float64]


class Posterior(NamedTuple):
    """An estimate of the signal in t.

    Attributes:
        mean: like t.
        variance: of each layer of it.
        report: what to say of it.
        strength: the gain of the typical coefficient that its filter sees.
        windows: the (first, stop) of the stretches in which it found one channel, to learn paths from.
        poses: P, where t P^H is in one frame within those,
        seams: but for a new frame that begins at each of these tiles.
    """

    mean: Lanes
    variance: Lanes
    report: dict[str, Any]
    strength: float
    windows: Windows = ()
    poses: Lanes | None = None
    seams: tuple[int, ...] = ()


class Forecast(NamedTuple):
    """A hypothesis's `score`, the log density of t over that of each PRG alone, and its estimate to come."""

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
