"""From the DM-RS of any allocation to the coefficients of its tiles.

The ports do not sample the same subcarriers, and despreading a cover code would assume a flat channel. So
each layer's rows are those of the exact LMMSE estimate in a tile, given all ports of its CDM group. They are
scaled to white noise, in which what the other port leaks counts too. The pilots' weakest directions show the
noise.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh
from prgsync.nr import dmrs
from prgsync.sync.model.time_model import Motion
from prgsync.sync.tiles import HALVES, WIDTH, Basis, Scene, basic

_NEGLIGIBLE = 0.03  # A coefficient with less power than this, over the noise, is left out.
_FEWEST, _MOST = 2, 8  # Coefficients. The second shows when a new precoder brings paths that the scene lacks.
# Later filters average about so many DM-RS symbols, so ports are parted for that much more SNR.
_AVERAGED = 4.0
# A direction in which the channel has less than this share of the noise's power shows the noise.
_QUIET = 0.2
_MOST_QUIET = 3


class Combs(NamedTuple):
    """The front end as the core's `despread` takes it."""

    symbols: NDArray[np.int64]
    observe: NDArray[np.complex64]
    tones: NDArray[np.int64]
    rows: NDArray[np.complex64]
    targets: NDArray[np.int64]
    whiten: NDArray[np.float64]
    size: int
    layers: int


@dataclass(frozen=True, eq=False)
class DmrsPorts:
    """The ports of a user in a tile. `ports_of` gives equal ones as one object.

    Attributes:
        paired: whether a cover code in time makes one position of each two symbols.
        amplitude: of a position's pilots, over its noise's.
        layers: for each comb, the layers that share its cells and cover code in time.
        tones: (comb, pilot) their subcarriers.
        signs: (comb,) that cover code on a pair's second symbol.
        cover: (layer, pilot) the cover codes in frequency.
    """

    dmrs_type: int
    paired: bool
    amplitude: float
    layers: tuple[tuple[int, ...], ...]
    tones: NDArray[np.int64]
    signs: NDArray[np.int64]
    cover: NDArray[np.float64]

    def basis(self, scene: Scene) -> Basis:
        """A tile's coefficients under that scene."""
        return scene.plan(_front, self)[0]  # type: ignore[no-any-return]

    @cached_property
    def grams(self) -> list[NDArray[np.float64]]:
        """For each comb, the inner products (pilot, pilot) of what its layers send."""
        return [self.amplitude**2 * self.cover[list(own)].T @ self.cover[list(own)] for own in self.layers]

    def positions(self, symbols: tuple[int, ...]) -> NDArray[np.float64]:
        """(comb, position, symbol). A pair's weights cancel the other cover code even in fading."""
        if not self.paired:
            return np.tile(np.eye(len(symbols)), (len(self.signs), 1, 1))
        times, count = np.array(symbols) / 7 - 1, len(symbols) // 2
        smooth, flips = np.vander(times, count), (-1.0) ** np.arange(len(symbols))
        rows = (
            np.vander(times.reshape(-1, 2).mean(axis=1), count)
            @ np.linalg.inv(np.hstack([smooth, flips[:, None] * smooth]))[:count]
        )
        return np.array([2**0.5 * rows * (flips if sign < 0 else 1) for sign in self.signs])


@lru_cache(maxsize=256)
def ports_of(dmrs_type: int, ports: tuple[int, ...], amplitude: float) -> DmrsPorts:
    """These DM-RS ports, sent with this amplitude."""
    in_rb, groups = dmrs.group_subcarriers(dmrs_type), dmrs_type + 1
    combs = sorted({port // 2 for port in ports})
    paired, tones = combs[-1] >= groups, np.hstack([in_rb, in_rb + WIDTH // 2])[np.array(combs) % groups]
    layers = tuple(tuple(n for n, port in enumerate(ports) if port // 2 == comb) for comb in combs)
    cover = (-1.0) ** np.outer(ports, np.arange(tones.shape[1]))
    signs = np.where(np.array(combs) < groups, 1, -1)
    return DmrsPorts(
        dmrs_type, paired, amplitude * (1 + paired) ** 0.5, layers, tones.astype(np.int64), signs, cover
    )


def combs_of(scene: Scene, ports: DmrsPorts, motion: Motion) -> Combs:
    """The front end of these ports."""
    basis, rows, targets = scene.plan(_front, ports)
    symbols = sum(motion.timing.positions, ())
    observe = (motion.observe @ ports.positions(symbols)).astype(np.complex64)
    return Combs(
        np.array(symbols),
        observe,
        ports.tones,
        rows,
        targets,
        scene.whiten,
        basis.gains.shape[1],
        len(ports.cover),
    )


@basic
def _front(scene: Scene, ports: DmrsPorts) -> tuple[Basis, NDArray[np.complex64], NDArray[np.int64]]:
    """The basis, and the `rows` and `targets` of `Combs`."""
    covariance = scene.freq.among(np.arange(WIDTH)).astype(complex)
    kinds = [_Kind(covariance * np.outer(held, held), held, ports, scene.snr) for held in HALVES]
    size, quiet = max(len(kind.gains) for kind in kinds), max(kind.quiet.shape[1] for kind in kinds)
    layers, height = len(ports.cover), size * max(map(len, ports.layers)) + quiet
    analysis, synthesis = np.zeros((3, size, WIDTH), complex), np.zeros((3, WIDTH, size), np.complex64)
    gains, rows = (
        np.zeros((3, size)),
        np.zeros((3, len(ports.tones), height, ports.tones.shape[1]), np.complex64),
    )
    targets = np.full(rows.shape[1:3], -1)
    for n, kind in enumerate(kinds):
        used = slice(len(kind.gains))
        analysis[n, used], synthesis[n, :, used], gains[n, used] = kind.analysis, kind.synthesis, kind.gains
        rows[n, :, height - kind.quiet.shape[1] :] = kind.quiet
        for comb, own in enumerate(ports.layers):
            for place, layer in enumerate(own):
                rows[n, comb, place * size :][used] = kind.rows[layer]
                targets[comb, place * size :][:size] = np.arange(size) * layers + layer
    truncated, figures = (
        np.array([kind.truncated for kind in kinds]),
        np.array([kind.figures for kind in kinds]),
    )
    return Basis(analysis, synthesis, gains, truncated, figures), rows, targets


class _Kind:
    """The front end of a tile that `held` subcarriers, whose channel has this `covariance`.

    Attributes:
        rows: (layer, coefficient, pilot).
        quiet: (comb, row, pilot) orthonormal rows for the noise.
        figures: their number, and the energy of the channel in them.
        analysis, synthesis, gains, truncated: see `Basis`.
    """

    def __init__(
        self, covariance: NDArray[Any], held: NDArray[np.bool_], ports: DmrsPorts, snr: float
    ) -> None:
        design, (layers, pilots) = _AVERAGED * snr, ports.cover.shape
        values, vectors = eigh(covariance)
        root = (vectors * np.sqrt(values.clip(0)))[:, -_MOST - 2 :]
        comb_of = np.array(
            [next(n for n, own in enumerate(ports.layers) if layer in own) for layer in range(layers)]
        )
        sent = ports.amplitude * ports.cover[:, :, None] * np.eye(WIDTH)[ports.tones[comb_of]] * held
        maps = sent @ root
        own = maps @ maps.conj().swapaxes(1, 2)
        signal = np.array([own[list(members)].sum(axis=0) for members in ports.layers])
        rows = np.linalg.solve(signal[comb_of] + np.eye(pilots) / design, maps).conj().swapaxes(1, 2)
        # What the layers' estimates explain, on average, gives the directions that they share.
        explained, directions = (part[..., ::-1] for part in eigh(np.mean(rows @ maps, axis=0)))
        size = int(np.clip(np.count_nonzero(explained > _NEGLIGIBLE), _FEWEST, _MOST))
        rows = directions[:, :size].conj().T @ rows / explained[:size, None].clip(1e-12)
        rows /= np.sqrt(np.mean(np.sum(abs(rows) ** 2, axis=2), axis=0) + 1e-100)[:, None]
        through = rows @ sent
        analysis = through.mean(axis=0)
        apart = (through - analysis) @ root
        noise = rows @ (np.eye(pilots) + design * (signal[comb_of] - own)) @ rows.conj().swapaxes(1, 2)
        noise = np.mean(noise + design * apart @ apart.conj().swapaxes(1, 2), axis=0)
        whiten = np.linalg.inv(np.linalg.cholesky(noise + 1e-9 * np.eye(size)))
        gains, turn = (
            part[..., ::-1] for part in eigh(whiten @ analysis @ covariance @ (whiten @ analysis).conj().T)
        )
        self.gains, whiten = gains.clip(1e-12 * gains[0] + 1e-30), turn.conj().T @ whiten
        self.rows, self.analysis = whiten @ rows, whiten @ analysis
        self.synthesis = covariance @ self.analysis.conj().T / self.gains
        self.truncated = max(held.sum() - np.sum(abs(self.synthesis) ** 2 * self.gains), 0.0)
        # Pilots that the tile does not hold are made the loudest directions, so that none is chosen.
        absent = np.eye(pilots) * ~held[ports.tones][:, None] * (signal.trace(0, 1, 2).real.max() + 1)
        leaks, directions = np.linalg.eigh(signal + absent)
        count = int(np.clip(np.count_nonzero(leaks.max(axis=0) * snr < _QUIET), 1, _MOST_QUIET))
        count = min(count, int(held[ports.tones[0]].sum()) - 1)
        self.quiet = directions[:, :, :count].conj().swapaxes(1, 2)
        self.figures = count * len(signal), leaks[:, :count].clip(0).sum()
