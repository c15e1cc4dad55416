"""The filters and solvers for the poses, against their equations."""

import numpy as np

from kernel_checks import Draw, adjoint, assert_close, kernels, shapes
from prgsync.core import kernels as plain


def polar(f):
    u, _, vh = np.linalg.svd(f)
    return u @ vh


class Band:
    """Random z, and windows that slide over it by one PRG."""

    def __init__(self, seed, width=None):
        draw = self.draw = Draw(seed)
        windows, size, spare, self.d, kinds, extra = draw.sizes(20, 3, 4, 5, 3, 4)
        width, columns = width or 1 + extra, self.d + spare
        self.count, (rank,) = windows + width - 1, draw.sizes(width * size)
        self.z, self.scales = draw.single(self.count, size, columns, self.d), draw.positive(columns)
        self.members, self.kinds = np.arange(windows)[:, None] + np.arange(width), draw.index(kinds, windows)
        self.weights, self.values = draw.positive(windows, width, dtype="f4"), 9 * draw.positive(kinds, rank)
        self.q, self.s = (
            draw.unitary(kinds, width * size, rank).astype("c8"),
            draw.single(kinds, width * size, rank),
        )
        self.layout = self.members, self.kinds, self.weights
        self.filter = self.layout, self.values, self.q, self.s
        self.rotations = draw.unitary(self.count, self.d, self.d).astype("c8")

    def window(self, y, kind, residual):
        """K Y or E[c | Y] of one window."""
        rows, values = y.reshape(-1, *y.shape[2:]), self.values[kind, :, None]
        gain = self.scales / (self.scales * values + 1) * (values if residual else 1)
        outer = (self.q if residual else self.s)[kind]
        smooth = np.einsum("ik,kc,kcl->icl", outer, gain, np.tensordot(adjoint(self.q[kind]), rows, 1))
        return (rows - smooth if residual else smooth).reshape(y.shape)

    def filtered(self, y, residual=False):
        out = np.zeros(y.shape, complex)
        for prgs, kind, weights in zip(*self.layout, strict=True):
            out[prgs] += weights[:, None, None, None] * self.window(y[prgs], kind, residual)
        return out

    def cost(self, rotations):
        y = self.z @ rotations[:, None]
        each = zip(self.members, self.kinds, strict=True)
        return sum(np.vdot(y[prgs], self.window(y[prgs], kind, True)).real for prgs, kind in each)


@shapes
def test_filter_aligned(seed):
    band = Band(seed)
    r = band.rotations[:, None]
    found = kernels.filter_aligned(band.z, band.scales, band.filter, band.rotations)
    assert_close(found, band.filtered(band.z @ r) @ adjoint(r))


@shapes
def test_filter_softly(seed):
    band = Band(seed)
    z, means = band.z, band.rotations[:, None]
    own_residual, own = band.z * np.float32(1.5), band.draw.single(*z.shape)
    for _ in range(6):
        field = np.sum(adjoint(z) @ (own_residual @ means - band.filtered(z @ means, True)), axis=1)
        means = 0.3 * means + 0.7 * plain.expected_rotations((2 * field).astype("c8"), "U")[:, None]
    found, certainty = kernels.filter_softly(
        z, band.scales, band.filter, band.rotations, own_residual, own, "U", 2.0
    )
    assert_close(found, (band.filtered(z @ means) - own @ means) @ adjoint(means) + own, 2e-3)
    assert_close(certainty, np.sqrt(np.sum(abs(means) ** 2) / (band.count * band.d)), 1e-3)


@shapes
def test_solve_poses_ends_where_no_turn_lowers_the_cost(seed):
    band = Band(seed)
    factor = np.tile(np.float32([3, -0.5]), (band.count, 1))
    problem = (
        band.z,
        band.scales,
        band.filter,
        band.rotations,
        (band.draw.rng.permutation(band.count), factor),
    )
    _, steps, first = kernels.solve_poses(*problem, "U", (1, 0.0, 1.0, 0.0))
    found, _, cost = plain.solve_poses(*problem, "U", (500, 0.0, 1.0, 0.0))
    assert_close(found @ adjoint(found), np.broadcast_to(np.eye(band.d), found.shape))
    assert_close(cost, band.cost(found))
    assert steps == 1 and cost <= first < band.cost(band.rotations)
    for _ in range(5):
        assert band.cost(polar(found + 0.03 * band.draw.double(*found.shape))) > cost * (1 - 1e-5)


@shapes
def test_plan_kalman(seed):
    draw = Draw(seed)
    roots = draw.double(*draw.sizes(3, 6, 7, 20))
    found = kernels.plan_kalman(roots)
    for kind, window in enumerate(roots):
        doubt = np.eye(roots.shape[3])
        for j, a in enumerate(window):
            whitener = np.linalg.inv(np.linalg.cholesky(a @ doubt @ adjoint(a) + np.eye(len(a))))
            gain = whitener @ a @ doubt
            doubt = doubt - adjoint(gain) @ gain
            for part, expected in zip(found, (whitener, whitener @ a, gain), strict=True):
                assert_close(part[kind, j], expected)


@shapes
def test_track_poses(seed):
    band = Band(seed)
    kalman = plain.plan_kalman(
        band.s.astype(complex).reshape(len(band.q), -1, band.z.shape[1], band.q.shape[2])
    )
    found, known = kernels.track_poses(band.z, band.layout, kalman, "U"), set()
    for prgs, kind in zip(band.members, band.kinds, strict=True):
        state = np.zeros((band.q.shape[2], *band.z.shape[2:]))
        for prg, whitener, predictor, gain in zip(prgs, *(part[kind] for part in kalman), strict=True):
            own, predicted = np.tensordot(whitener, band.z[prg], 1), np.tensordot(predictor, state, 1)
            if prg not in known:
                coupling = np.sum(adjoint(own) @ predicted, axis=0)
                assert_close(np.vdot(found[prg], coupling).real, np.linalg.norm(coupling, "nuc"))
            known.add(prg)
            state = state + np.tensordot(adjoint(gain), own @ found[prg] - predicted, 1)
    assert_close(found @ adjoint(found), np.broadcast_to(np.eye(band.d), found.shape))


@shapes
def test_filter_cliques(seed):
    members = 2 + seed % 2
    band = Band(seed, members)
    root, shape = np.sqrt(band.values[:, None]), (len(band.q), members, band.z.shape[1], -1)
    analysis, synthesis = (
        adjoint((band.q * root).reshape(shape)).astype("c8"),
        (band.s / root).reshape(shape).astype("c8"),
    )
    cliques = band.layout, band.values[band.kinds].astype("f4"), analysis, synthesis
    found, rotations, sweeps = kernels.filter_cliques(band.z, band.scales, cliques, "U", 1)
    expected = np.zeros(band.z.shape, complex)
    for prgs, kind, weights, r in zip(*band.layout, rotations.swapaxes(0, 1), strict=True):
        gain = np.sqrt(band.scales / (band.scales * band.values[kind, :, None] + 1))
        parts = np.einsum("mka,kc,macl->mkcl", analysis[kind], gain, band.z[prgs]).reshape(
            members, -1, band.d
        )
        field = adjoint(parts[-1]) @ np.sum(parts[:-1] @ r[:-1], axis=0)  # The last member is updated last.
        assert_close(np.vdot(r[-1], field).real, np.linalg.norm(field, "nuc"))
        smooth = band.window(band.z[prgs] @ r[:, None], kind, False) @ adjoint(r)[:, None]
        expected[prgs] += weights[:, None, None, None] * smooth
    assert_close(found, expected)
    assert sweeps == members - 2
