"""Stein's blend keeps a good estimate, gives up a wrong one, and knows its own error."""

from types import SimpleNamespace

import numpy as np
import pytest

from kernel_checks import Draw, assert_close, shapes
from tile_checks import by_tile, in_lanes, kernels, orthogonal, plain

SHARED, CELLS, UNSEEN, TRUNCATED = 4, 24, 1e-4, 2e-4


class Slot:
    """Each `SHARED` tiles see one channel, and the last few are absent. Two modes show a state of three."""

    def __init__(self, seed, tiles=192, rx=4, layers=4):
        draw = self.draw = Draw(seed)
        self.noise, self.whiten, self.powers = (
            draw.rng.uniform(0.05, 0.2),
            draw.positive(rx),
            draw.positive(rx),
        )
        self.axes, self.turn, self.lengths = draw.unitary(rx, rx), orthogonal(draw, 3), np.array([1.4, 0.5])
        self.design, self.usage = (
            self.lengths[:, None] * self.turn[:2],
            self.turn.T * [1, 0.3, 0.002] @ self.turn,
        )
        self.present, gains = np.arange(tiles) < tiles - SHARED, np.array([8, 3, 1])
        self.gains = np.outer(gains, self.present).astype("f4")
        self.spread = np.outer([1.5, 3, 3, CELLS * TRUNCATED, CELLS], self.present).astype("f4")
        self.prior = self.gains.T[:, None, :, None] * self.powers
        s = draw.double(tiles // SHARED, 3, 3, rx, layers).repeat(SHARED, axis=0)
        self.state = self.axes.conj() @ (s * np.sqrt(self.prior)[..., None])
        z = np.einsum("ma,ga...->gm...", self.design, self.state)
        self.z = z + self.noise**0.5 * draw.double(*z.shape) * self.present.reshape(-1, 1, 1, 1, 1)

        # LMMSE on the tiles that share a channel, in columns whose noise is 1.
        t = self.axes.T @ self.z / self.noise**0.5
        signal = self.prior * self.lengths[:, None, None] ** 2 / self.noise
        self.variance = signal / (SHARED * signal + 1)
        self.estimate = (
            t.reshape(-1, SHARED, *t.shape[1:]).sum(1).repeat(SHARED, 0) * self.variance[..., None]
        )

    def spoil(self, tiles, deviation):
        self.estimate[tiles] += deviation * self.draw.double(*self.estimate[tiles].shape)

    def alone(self):
        """LMMSE in each tile and antenna, which ignores how the antennas are correlated."""
        signal = (self.prior @ abs(self.axes.T) ** 2 * self.lengths[:, None, None] ** 2)[..., None]
        return self.in_grid(self.z * signal / (signal + self.noise))

    def in_grid(self, z):
        return np.einsum("am,gm...->ga...", np.linalg.pinv(self.design), z) / self.whiten[:, None]

    def error(self, state):
        """Each antenna's mean over the cells, with what no coefficient or state holds."""
        d = state - self.state / self.whiten[:, None]
        d = np.einsum("gakrl,gakrl->gkr", d.conj(), np.einsum("ab,gb...->ga...", self.usage, d)).real
        held = np.tensordot(self.spread[:3].T, d, 2) / (state.shape[4] * self.spread[4].sum())
        return held + (UNSEEN + TRUNCATED) * (abs(self.axes) ** 2 @ self.powers) / self.whiten**2

    def blend(self, kernel=plain.blend_tiles):
        back, lag = np.linalg.pinv(self.design) * self.noise**0.5, np.outer(self.turn[2], self.turn[2])
        synthesis = back, lag, self.design, self.usage, UNSEEN, self.spread
        columns = self.axes, self.powers, 1.0, self.noise, self.whiten
        lanes, shares = (
            map(in_lanes, (self.estimate, self.variance, self.z)),
            np.ones((4, 2, len(self.z)), "f4"),
        )
        state, antennas, errors, figures = kernel(*lanes, shares, self.gains, synthesis, columns)
        figures = dict(zip(("error", "trust", "power", "plain"), figures, strict=True))
        return SimpleNamespace(state=by_tile(state), antennas=antennas, errors=errors, **figures)


@shapes
def test_a_good_estimate_is_kept_with_its_error(seed):
    slot = Slot(seed)
    found = slot.blend()
    own = slot.in_grid(slot.axes.conj() @ slot.estimate * slot.noise**0.5)
    real = slot.error(found.state)
    assert found.trust > 0.97 and real.mean() == pytest.approx(slot.error(own).mean(), rel=0.02)
    assert found.error * found.antennas == pytest.approx(real, rel=0.3)
    assert found.plain == pytest.approx(slot.error(slot.alone()).mean(), rel=0.15)
    assert found.power == pytest.approx(np.mean(abs(slot.axes) ** 2 @ slot.powers / slot.whiten**2))
    lagging = (0.002 + UNSEEN + TRUNCATED) * found.power
    assert found.errors.sum() / slot.spread[4].sum() + lagging == pytest.approx(found.error, rel=1e-3)


@shapes
def test_a_wrong_estimate_gives_way_to_lmmse_in_each_tile(seed):
    slot = Slot(seed, 32, *Draw(seed).sizes(4, 4))
    slot.spoil(slot.present, 1e3)
    found = slot.blend(lambda *arguments: kernels.blend_tiles(*arguments))
    assert found.trust < 0.002 and found.error == pytest.approx(found.plain, rel=0.01)
    assert np.mean(abs(found.state - slot.alone()) ** 2) < 0.1 * np.mean(slot.noise / slot.whiten**2)


@shapes
def test_only_the_wrong_part_of_the_band_gives_way(seed):
    slot = Slot(seed)
    good = slot.blend()
    slot.spoil(slice(96), 1e3)
    found = slot.blend()
    assert 0.4 < found.trust < 0.5
    assert np.mean(abs(found.state - slot.alone())[:96] ** 2) < 0.1 * np.mean(slot.noise / slot.whiten**2)
    assert_close(found.state[112:], good.state[112:])
    assert found.error == pytest.approx(slot.error(found.state).mean(), rel=0.2)


@shapes
def test_an_error_that_the_estimate_does_not_admit_is_found_and_lessened(seed):
    slot = Slot(seed)
    slot.spoil(slot.present, 0.8)
    found = slot.blend()
    own = slot.error(slot.in_grid(slot.axes.conj() @ slot.estimate * slot.noise**0.5)).mean()
    real = slot.error(found.state).mean()
    assert 0.3 < found.trust < 0.8 and real < 0.85 * min(own, slot.error(slot.alone()).mean())
    assert found.error == pytest.approx(real, rel=0.35)


def test_gains_that_are_not_numbers_are_survived():
    slot = Slot(0, 32)
    before = slot.blend()
    gains, slot.gains = slot.gains, np.full_like(slot.gains, np.nan)
    assert slot.blend().state.shape == before.state.shape
    slot.gains = gains
    np.testing.assert_array_equal(slot.blend().state, before.state)
