"""How the transmitter chooses one precoder, with orthonormal columns, for each PRG or subband."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.codebook import type1_codebook
from prgsync.nr.dmrs import allocated_subcarriers
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.simulation.draws import haar
from prgsync.simulation.response import Response

SCHEMES = ("random", "svd", "wideband", "type1", "type1-random", "none")
# Type I precoders are ranked at a fixed SNR, so that a seed gives the same channel at every SNR.
_RANKING_SNR = 10.0


class Precoding:
    """One of `SCHEMES` on one allocation.

    - random: uniformly random.
    - svd: the PRG's strongest right singular vectors, each with a random phase.
    - wideband: the same for the whole allocation.
    - type1: the Type I beams (i1) that suit the whole allocation best, and the best co-phasing (i2)
      for each PRG, judged by the rate of an LMMSE receiver.
    - type1-random: any Type I precoder, as in the demodulation tests of TS 38.101-4.
    - none: layer n goes to antenna n.

    With `subband_rb`, the PRGs of a subband count as one. With `by_place`, what is random in a PRG's
    precoder follows from its place in the carrier, so that a generator gives it to any allocation.
    """

    def __init__(
        self,
        scheme: str,
        pdsch: Pdsch,
        tx: int,
        panel_rows: int = 1,
        subband_rb: int | None = None,
        by_place: bool = False,
    ) -> None:
        if tx < pdsch.layers:
            raise InputError(f"{pdsch.layers} layers need at least as many transmit antennas, not tx={tx}")
        self.scheme, self.tx, self.layers = scheme, tx, pdsch.layers
        starts, below = _subbands(pdsch, subband_rb)
        self._widths = np.diff([*starts, pdsch.subcarriers])
        self._skipped = below if by_place and scheme != "wideband" else 0  # Draws before the first PRG's.
        self._allocated = np.add.reduceat(allocated_subcarriers(pdsch), starts, dtype=int)
        # Runs of equally wide PRGs, as (PRGs, subcarriers), so that each run is one batched product.
        edges = np.cumsum([0, *self._widths])
        changes = [0, *np.flatnonzero(np.diff(self._widths)) + 1, len(self._widths)]
        self._runs = [(slice(a, b), slice(edges[a], edges[b])) for a, b in pairwise(changes)]
        if scheme.startswith("type1"):
            self._codebook = type1_codebook(tx, pdsch.layers, panel_rows)

    @property
    def isotropic(self) -> bool:
        """Whether every channel sees E[W W^H] as a multiple of I, and so keeps its statistics."""
        if self.tx > self.layers and self.scheme == "type1-random":
            columns = self._codebook.swapaxes(2, 3).reshape(-1, self.tx)
            return np.allclose(columns.T @ columns.conj() / len(columns), np.eye(self.tx) / self.tx)
        return self.tx == self.layers or self.scheme == "random"

    @property
    def adaptive(self) -> bool:
        """Whether the precoders follow the channel."""
        return self.scheme in ("svd", "wideband", "type1")

    def _grams(self, response: Response) -> NDArray[np.complex128]:
        """The sum of H^H H over each PRG in the middle of the slot: (PRG, tx, tx)."""
        channel = np.tensordot(response.weights[SYMBOLS // 2], response.snapshots, 1)
        runs = (channel[band].reshape(prgs.stop - prgs.start, -1, self.tx) for prgs, band in self._runs)
        return np.concatenate([rows.conj().swapaxes(1, 2) @ rows for rows in runs], dtype=np.complex128)

    def apply(self, snapshots: NDArray[np.complex64], precoders: NDArray[Any]) -> NDArray[np.complex64]:
        """Precode (snapshot, subcarrier, rx, tx) into (snapshot, subcarrier, rx, layer)."""
        # BLAS is much quicker on the real form of such small complex products.
        real_form = np.empty((len(precoders), self.tx, 2, self.layers), np.complex64)
        real_form[:, :, 0], real_form[:, :, 1] = precoders, 1j * precoders
        matrices = real_form.view(np.float32).reshape(len(precoders), 2 * self.tx, -1)
        precoded = np.empty((*snapshots.shape[:3], self.layers), np.complex64)
        for prgs, band in self._runs:
            rows, out = (
                x[:, band].view(np.float32).reshape(len(x), prgs.stop - prgs.start, -1, 2 * x.shape[3])
                for x in (snapshots, precoded)
            )
            np.matmul(rows, matrices[prgs], out=out)
        return precoded

    def choose(self, rng: np.random.Generator, response: Response) -> NDArray[Any]:
        """The precoders (PRG, tx, layer), for a response that is 0 in skipped RBs."""
        shape = len(self._widths), self.tx, self.layers
        own = np.s_[self._skipped :]
        if self.scheme == "random":
            return haar(rng, self._skipped + shape[0], *shape[1:])[own]
        if self.scheme == "none":
            return np.broadcast_to(np.eye(self.tx, self.layers), shape)
        if self.scheme == "type1-random":
            return rng.choice(self._codebook.reshape(-1, self.tx, self.layers), self._skipped + shape[0])[own]
        grams = self._grams(response)
        if self.scheme == "type1":
            return self._best_type1(grams)
        vectors = np.linalg.eigh(grams if self.scheme == "svd" else grams.sum(0, keepdims=True))[1]
        vectors = vectors[..., ::-1][..., : self.layers]
        # LAPACK leaves each vector's phase open, so measure it from the first antenna.
        turns = rng.random((self._skipped + len(vectors), 1, self.layers))[own]
        phases = 2 * np.pi * turns - np.angle(vectors[:, :1])
        return np.broadcast_to(vectors * np.exp(1j * phases), shape)

    def _best_type1(self, grams: NDArray[Any]) -> NDArray[np.complex128]:
        i1 = _first_best(_rate(grams.sum(0) / self._allocated.sum(), self._codebook).max(axis=1))
        means = grams / np.maximum(self._allocated, 1)[:, None, None]
        return self._codebook[i1, _first_best(_rate(means[:, None], self._codebook[i1]))]


def _subbands(pdsch: Pdsch, subband_rb: int | None) -> tuple[NDArray[np.intp], int]:
    """The first subcarrier of each run of PRGs with one precoder, and how many runs lie below the first.

    Subbands start at multiples of their size from common RB 0 (TS 38.214 5.2.1.4), and a PRG belongs to
    the one in which it starts. A wideband PRG is never divided.
    """
    if pdsch.prg_rb == "wideband":
        return np.zeros(1, np.intp), 0
    size = subband_rb or pdsch.prg_rb
    if size % pdsch.prg_rb:
        raise InputError(f"subband_rb={size} would divide PRGs; give a multiple of prg_rb={pdsch.prg_rb}")
    starts = np.array([prg.start for prg in pdsch.prg_slices()])
    first_rb = pdsch.first_rb - pdsch.offset // RB_SUBCARRIERS + pdsch.prg_rb * np.arange(len(starts))
    numbers, first_prgs = np.unique(first_rb // size, return_index=True)
    return starts[first_prgs], int(numbers[0])


def _rate(gram: NDArray[Any], precoders: NDArray[Any]) -> NDArray[np.float64]:
    """The sum over layers of log(1 + SINR) behind an LMMSE receiver."""
    effective = precoders.conj().swapaxes(-1, -2) @ gram @ precoders
    errors = np.linalg.inv(np.eye(precoders.shape[-1]) + _RANKING_SNR * effective)
    return -np.log(np.diagonal(errors, axis1=-2, axis2=-1).real).sum(axis=-1)


def _first_best(rates: NDArray[np.float64]) -> Any:
    """The best index on the last axis. Precoders that only reorder layers tie; the first one wins."""
    return np.argmax(rates >= rates.max(axis=-1, keepdims=True) - 1e-9, axis=-1)
