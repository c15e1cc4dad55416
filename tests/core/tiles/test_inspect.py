"""What `inspect` reads from a slot that is just as expected, and from one that differs in one way."""

from types import SimpleNamespace

import numpy as np
import pytest

from kernel_checks import Draw, assert_close, shapes
from tile_checks import in_lanes, kernels, plain

FIGURES = "power", "doubt", "faintest", "samples", "surprise", "uneven", "loudest"
TILES, PRESENT, ROWS, MODE, GRID_NOISE, NATS = 48, 41, 16, 1.8, 0.3, 10.0


class Slot:
    """Every energy is exactly its mean. Other signals may share symbols 2 to 5, and symbol 0 is unknown."""

    def __init__(self, seed, power=30.0, leak=0.0):
        draw = self.draw = Draw(seed)
        modes, size, rx, layers = (n + 1 for n in draw.sizes(2, 3, 3, 3))
        present = np.arange(TILES) < PRESENT
        self.gains = (0.1 ** np.arange(size)[:, None] * draw.positive(TILES) * present).astype("f4")
        self.quiet, self.noise = np.outer([ROWS, leak], present).astype("f4"), draw.positive(rx)
        self.z = np.exp(2j * np.pi * draw.rng.random((TILES, modes, size, rx, layers)))
        variance = MODE * power * self.gains.T[..., None] + self.noise * present[:, None, None]
        self.z[:, 0] *= np.sqrt(variance)[..., None]
        self.rest = np.outer(ROWS * self.noise + leak * power, present).astype("f4")
        self.shares = np.array([[-1, *draw.positive(7), 0.5], [0, 0, 1, 1, 1, 1, 0, 0, 0]])
        self.energies = np.r_[99, GRID_NOISE + 5 * self.shares[0, 1:-1], 5 + 0.5 * GRID_NOISE]

    def read(self, kernel=plain.inspect):
        expected = self.gains, self.quiet, MODE, self.noise, GRID_NOISE, self.shares
        figures, noise, excess = kernel(in_lanes(self.z), self.rest, self.energies, expected, NATS)
        return SimpleNamespace(**dict(zip(FIGURES, figures, strict=True)), noise=noise, excess=excess)


@shapes
def test_an_expected_slot_shows_its_power_and_no_surprise(seed):
    slot = Slot(seed, leak=0.1 * (seed % 2))
    found = slot.read(lambda *arguments: kernels.inspect(*arguments))
    assert found.power == pytest.approx(30, rel=1e-4) and found.faintest > 100
    assert_close(found.noise, slot.noise)
    clear = ROWS * slot.noise / slot.rest[:, 0]
    assert found.samples == pytest.approx(ROWS * PRESENT * np.mean(clear**2), rel=1e-4)
    assert abs(found.surprise) < 1e-6 and found.uneven < 1e-6
    assert found.loudest == 1 and (found.excess == 1).all()


@shapes
def test_the_doubt_is_how_far_noise_moves_the_power(seed):
    slot = Slot(seed, power=0.0)
    deviation, doubt, powers = abs(slot.z), slot.read().doubt, []
    for _ in range(150):
        slot.z = slot.draw.double(*deviation.shape) * deviation
        powers.append(slot.read().power / doubt)
    assert abs(np.mean(powers)) < 0.5 and 0.65 < np.std(powers) < 1.4


@shapes
def test_loud_tiles_are_named_and_do_not_count_as_the_noise(seed):
    slot = Slot(seed)
    excess = np.ones(TILES)
    excess[slot.draw.index(PRESENT, 10)] = 2 ** (2 + slot.draw.index(8, 10))
    slot.rest *= excess * slot.draw.rng.uniform(0.8, 1.25, TILES) ** (excess > 1)
    found = slot.read()
    np.testing.assert_array_equal(found.excess, excess)
    assert found.loudest == excess.max() and found.surprise < 1e-6
    assert_close(found.noise, slot.noise)


@pytest.mark.parametrize("factor", [0.25, 0.9, 1.2, 4])
def test_only_a_plain_change_of_the_noise_floor_surprises(factor):
    slot = Slot(0)
    slot.rest *= factor
    found = slot.read()
    assert_close(found.noise, slot.noise * factor)
    assert found.loudest == 1 and (found.surprise < 1e-6 if 0.5 < factor < 2 else found.surprise > 100)


def test_an_antenna_that_is_switched_off_keeps_its_noise():
    slot = Slot(0)
    slot.rest[0] = 0
    found = slot.read()
    assert_close(found.noise, slot.noise)
    assert found.surprise < 1e-6


@shapes
def test_power_in_the_wrong_coefficient_surprises(seed):
    slot = Slot(seed, power=1e3)
    slot.gains[1] *= 1e-2
    assert slot.read().surprise > 5 * NATS


@shapes
def test_a_layer_of_noise_alone_is_faint(seed):
    slot = Slot(seed)
    slot.z[..., -1] = Slot(seed, power=0.0).z[..., -1]
    assert abs(slot.read().faintest) < 0.01


@pytest.mark.parametrize(
    ("factors", "uneven"),
    [
        ({0: 9}, 1),
        ({1: 4}, 4),
        ({7: 0.2}, 5),
        ({2: 9, 5: 8}, 1),
        ({2: 9, 3: 3, 5: 8}, 3),
        ({6: np.nan}, np.inf),
    ],
)
def test_two_shared_symbols_may_hold_other_energies(factors, uneven):
    slot = Slot(0)
    slot.energies[list(factors)] *= list(factors.values())
    assert np.exp(slot.read().uneven) == pytest.approx(uneven)
