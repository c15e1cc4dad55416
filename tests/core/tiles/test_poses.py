"""Tiles behind their poses, against products and NumPy's singular value decomposition."""

import numpy as np
import pytest

from kernel_checks import Draw, adjoint, assert_close, shapes
from tile_checks import LANES, assert_refused, by_tile, in_lanes, kernels, plain

NO_BOOST = np.zeros((0, 0), "f4")


def nearest_rotation(matrices):
    u, _, vh = np.linalg.svd(matrices)
    return u @ vh


@shapes
@pytest.mark.parametrize("back", [False, True])
def test_turn_tiles(seed, back):
    draw = Draw(seed)
    t = draw.single(*draw.sizes(40, 3, 3, 3, 5))
    poses, (count,) = draw.single(len(t), 1, 1, t.shape[4], t.shape[4]), draw.sizes(t.shape[1])
    arguments = in_lanes(t), in_lanes(poses), count, back
    found = by_tile(kernels.turn_tiles(*arguments))[: len(t)]
    assert_close(found, t[:, :count] @ (adjoint(poses) if back else poses))
    assert_refused(plain.turn_tiles, arguments, (2,), -1, 0, t.shape[1] + 1)


@shapes
@pytest.mark.parametrize("prg", [1, 2])
def test_a_step_is_the_nearest_rotation_with_its_boost(seed, prg):
    draw = Draw(seed)
    blocks, modes, size, layers = draw.sizes(3, 2, 3, 4)
    tiles, rx = blocks * LANES, layers + 1
    estimate = 10 * draw.unitary(tiles, 1, size, rx, layers)
    aligned = estimate + draw.double(tiles, modes, size, rx, layers)
    poses = draw.unitary(tiles // prg, 1, 1, layers, layers).repeat(prg, axis=0)
    pulls = (adjoint(estimate[:, 0]) @ aligned[:, 0]).reshape(tiles // prg, -1, 1, 1, layers, layers).sum(1)
    steps = nearest_rotation(pulls).repeat(prg, axis=0)
    arguments = in_lanes(estimate), in_lanes(aligned), in_lanes(poses)
    assert_close(by_tile(kernels.step_poses(*arguments, NO_BOOST, prg == 2)), steps @ poses)
    boost = draw.rng.standard_normal((tiles, tiles), "f4") / tiles**0.5
    boost = (boost + boost.T).astype("f4")
    expected = nearest_rotation(steps + np.tensordot(boost, steps - adjoint(steps), 1) / 2) @ poses
    assert_close(by_tile(plain.step_poses(*arguments, boost, prg == 2)), expected)
    assert_refused(plain.step_poses, (*arguments, boost, False), (3,), boost[1:], boost[:, 1:])


def test_a_tile_that_holds_nothing_keeps_its_pose():
    poses, empty = Draw(0).unitary(LANES, 1, 1, 3, 3), in_lanes(np.zeros((LANES, 1, 2, 4, 3)))
    assert_close(by_tile(plain.step_poses(empty, empty, in_lanes(poses), NO_BOOST, False)), poses)


@shapes
def test_add_pose_noise(seed):
    draw = Draw(seed)
    blocks, modes, size, rx, layers = draw.sizes(3, 3, 3, 4, 4)
    variance, alone = draw.positive(2, blocks * LANES, modes, size, rx)
    shares, alone[0] = draw.positive(len(alone)), 0
    absorbed, found = (shares * layers * alone[:, 0].sum(axis=(1, 2))).astype("f4"), in_lanes(variance)
    kernels.add_pose_noise(found, in_lanes(alone), absorbed, layers)
    variance[:, 0] += shares.clip(max=1)[:, None, None] * alone[:, 0]
    assert_close(by_tile(found), variance)


@shapes
def test_charge_poses(seed):
    draw = Draw(seed)
    (count, layers), strength = draw.sizes(30, 4), draw.rng.uniform(0.5, 2)
    pulls = (10 ** draw.rng.uniform(-3, 2, count)).astype("f4")
    signal = strength * pulls.astype(float)
    x = 2 * np.sqrt(signal * (signal + layers)) / layers
    # The free energy of Gross and Witten, over the square of the layers.
    free = np.where(x > 1, x - np.log(x) / 2 - 0.75, x**2 / 4)
    assert kernels.charge_poses(pulls, strength, layers) == pytest.approx(layers**2 * np.sum(x - free))


@pytest.mark.parametrize("pull", [0, 0.01, 0.2, 1, 10, 100])
def test_the_charge_for_one_layer_is_near_that_of_the_mean_over_all_phases(pull):
    x = 2 * np.sqrt(pull * (pull + 1))
    exact = x - np.log(np.i0(x))
    # The form for many layers is short by at most its limit for a strong pull.
    short = exact - plain.charge_poses(np.array([pull], "f4"), 1.0, 1)
    assert -1e-6 < short < np.log(2 * np.pi) / 2 - 0.75
