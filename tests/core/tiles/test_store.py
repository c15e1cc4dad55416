"""What `keep` stores, `recall` carries on to a later slot."""

import numpy as np

from kernel_checks import Draw, assert_close, shapes
from tile_checks import LANES, assert_refused, by_tile, in_lanes, kernels, orthogonal, plain

UNKNOWN = np.array([np.eye(3), np.eye(3), np.zeros((3, 3))])


def blank(width, size, rx, layers):
    cells = np.zeros((3 * size * rx + layers, layers, 2, width), "f4")
    return cells, np.zeros((width, 3, 3, 3)), np.zeros((width, 2), np.int64)


@shapes
def test_each_tile_is_predicted_from_its_own_last_visit(seed):
    draw = Draw(seed)
    blocks, size, rx, layers, spare = draw.sizes(3, 3, 3, 3, 7)
    tiles, transition = blocks * LANES, orthogonal(draw, 3) * draw.rng.uniform(0.8, 1, 3)
    store, latest = blank(tiles + spare, size, rx, layers), {}
    for time in 2, 3, 7:
        first, tags, phase = int(draw.index(spare + 1)), draw.index(3, tiles), draw.rng.normal()
        y, poses = draw.single(tiles, 3, size, rx, layers), draw.unitary(tiles, 1, 1, layers, layers)
        errors, scale = draw.rng.standard_normal((tiles, 3, 3, 3)), draw.positive(3)
        tags[draw.index(tiles)] = 1
        visit = first, time, tags, phase
        kernels.keep(store, visit, (transition, scale), in_lanes(y), in_lanes(poses), errors)
        for g in np.flatnonzero(tags):
            latest[first + g] = time, tags[g], y[g] * np.exp(-1j * phase), poses[g], errors[g], scale

    first, tags, phase, scale = int(draw.index(spare + 1)), draw.index(3, tiles), 0.7, draw.positive(3)
    found = kernels.recall(store, (first, 8, tags, phase), (transition, scale), size, rx)
    for g, (state, pose, errors) in enumerate(zip(*map(by_tile, found[:2]), found[2], strict=True)):
        time, tag, y, old_pose, (lag, cross, noise), old_scale = latest.get(
            first + g, (0, -1, 0, 0, UNKNOWN, 0)
        )
        if tag != tags[g]:
            assert not state.any() and (pose == np.eye(layers)).all() and (errors == UNKNOWN).all()
            continue
        step = np.linalg.matrix_power(transition, 8 - time)
        new, carried = np.eye(3) - step @ step.T, step * old_scale / scale
        assert_close(state, np.tensordot(carried, y, 1) * np.exp(1j * phase))
        assert_close(pose, old_pose)
        moments = step @ lag @ step.T + new, step @ cross @ step.T + new, carried @ noise @ carried.T
        assert_close(errors, np.array(moments), 1e-10)


def test_only_the_recent_past_is_recalled():
    store, tags, motion = blank(LANES, 1, 1, 1), np.ones(LANES, np.int64), (np.eye(3), np.ones(3))
    y, poses = in_lanes(np.ones((LANES, 3, 1, 1, 1))), in_lanes(np.ones((LANES, 1, 1, 1, 1)))
    plain.keep(store, (0, 5, tags, 0.0), motion, y, poses, np.ones((LANES, 3, 3, 3)))
    for time in -(2**63), 4, 5, 6, 100, 10**4, 2**63 - 1:
        assert plain.recall(store, (0, time, tags, 0.0), motion, 1, 1)[0].any() == (time in (6, 100))


def test_a_visit_outside_the_store_is_refused():
    shared = blank(LANES + 3, 2, 2, 1), (0, 1, np.ones(LANES, np.int64), 0.0), (np.eye(3), np.ones(3))
    tiles = plain.recall(*shared, 2, 2)
    assert_refused(plain.keep, (*shared, *tiles), (1, 0), -1, 4, 2**63 - 1)
    assert_refused(plain.recall, (*shared, 2, 2), (1, 0), -1, 4, 2**63 - 1)
    for place in (3,), (4,):
        assert_refused(plain.recall, (*shared, 2, 2), place, -1, 0, 1, 3, 2**40)


def test_what_is_not_recalled_may_hold_anything():
    store, tags, motion = blank(LANES, 2, 2, 2), np.ones(LANES, np.int64), (np.eye(3), np.ones(3))
    store[0][:], store[1][:] = np.nan, np.nan
    # In turn: expired, never seen, under another tag, and absent.
    store[2][:], tags[3::4] = np.tile([[1, 1], [0, 0], [9999, 2], [9999, 1]], (LANES // 4, 1)), 0
    state, poses, errors = plain.recall(store, (0, 10**4, tags, 0.3), motion, 2, 2)
    assert (state == 0).all() and (by_tile(poses) == np.eye(2)).all() and (errors == UNKNOWN).all()
