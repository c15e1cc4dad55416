"""The core's `Tracker` in plain NumPy. Its source explains the steps and names the constants."""

import numpy as np

OK, DISTURBED, UNRELATED, MISFIT, TIED = range(5)


def energy(x, axis=None):
    return np.sum(abs(x) ** 2, axis)


def polar(matrices):
    u, _, vh = np.linalg.svd(matrices)
    return u @ vh


def twist(y, h, noise, error):
    adjoint = h.conj().swapaxes(1, 2)
    weights = np.linalg.solve(adjoint @ h + noise * np.eye(h.shape[2]), adjoint)
    x = (weights @ y[..., None])[..., 0] / (np.einsum("clr,crl->cl", weights, h).real + 1e-30)
    size = abs(x) ** 4 / 9
    fourth = np.where(size < 100, -(x**4) / (1 + size**2), 0)
    mean = fourth.sum()
    doubt = 1.6 * abs(mean) ** 2 * error * h.size / energy(h)
    return max(mean.imag**2 / (energy(fourth.imag) + doubt), min(mean.real, 0) ** 2 / energy(fourth.real))


class Jitter:
    """Decides how much of a reading to believe, from how far successive readings differ."""

    def __init__(self, differences):
        self.usual, self.last, self.differences = 1.0, 0.0, differences

    def believed(self, value, variance):
        ratio = value**2 / variance
        self.share = 1 - 1 / ratio if ratio > 25 else max(1 - 2.5 / self.usual, 0)
        self.usual += 0.15 * (
            min((value - self.last) ** 2 / ((1 + self.differences) * variance), 30) - self.usual
        )
        self.last = value * self.differences
        return self.share * value


class Tracker:
    def __init__(self, tiles, modes, motion):
        starts, kinds, self.tones, targets, front, synthesis, self.shifts, self.symbols = tiles[:8]
        self.observe, whiten, self.layers, self.subcarriers, first, stop = tiles[8:14]
        self.all_groups, self.data_groups, self.boost = tiles[14:]
        self.starts, self.kinds, self.targets, self.front, self.synthesis, self.whiten = (
            starts,
            kinds,
            targets,
            front,
            synthesis,
            whiten,
        )
        self.groups, self.prgs, edges, mode_edges, vectors, values, self.energies = modes[:7]
        self.edges, self.values, (self.posed, self.restarts, self.unmodelled, self.alone) = (
            edges,
            values,
            modes[7:],
        )
        *self.motion, self.design, self.legendre, self.orders, self.omega = motion
        self.allocated, self.rx, self.G, self.K = (
            range(first, stop),
            len(whiten),
            len(starts),
            synthesis.shape[2],
        )
        self.U, at = np.zeros((self.G * self.K, len(values)), complex), 0
        for s in range(len(edges) - 1):
            block = self.U[self.K * edges[s] : self.K * edges[s + 1], mode_edges[s] : mode_edges[s + 1]]
            block[:], at = vectors[at : at + block.size].reshape(block.shape), at + block.size
        self.of_mode, self.of_tile = (
            np.repeat(np.arange(len(edges) - 1), np.diff(e)) for e in (mode_edges, edges)
        )
        self.inside = np.array([[1, 1], [1, 0], [0, 1]], bool).repeat(12, axis=1)[kinds]
        self.freedom = (
            (abs(front).sum(axis=3) > 0)[:, targets < 0].sum(axis=1)[kinds] * len(self.symbols) * self.rx
        )
        self.rows = (abs(synthesis).sum(axis=1) > 0).sum(axis=1)[kinds]
        self.jitters = [Jitter(not n) for n in range(3)]
        self.noise, self.mix, self.drift, self.resemblance = 1.0, np.eye(self.rx) + 0j, 0.0, 0.0
        self.restart(np.tile(np.eye(self.layers), (self.G, 1, 1)))

    def restart(self, poses):
        self.poses, self.mean, self.cov, self.delay = poses + 0j, None, None, 0.0

    def pooled(self, values):
        """Sums over the tiles of each pose, for each tile."""
        sums = np.zeros((self.groups[-1] + 1, *values.shape[1:]), values.dtype)
        np.add.at(sums, self.groups, values)
        return sums[self.groups]

    def project(self, a):
        return np.tensordot(self.U.conj().T, a.reshape(-1, self.rx, self.layers), 1)

    def synthesize(self, x):
        return np.tensordot(self.U, x, 1).reshape(self.G, self.K, self.rx, self.layers)

    def delayed(self, z, delay):
        turns = np.exp(1j * delay * (self.starts + 11.5 - self.subcarriers / 2))[:, None, None]
        x = 1j * delay * self.shifts
        matrices = (np.eye(self.K) + x + x @ x / 2 + x @ x @ x / 6)[self.kinds] * turns
        return np.einsum("gkj,...gjrl->...gkrl", matrices, z)

    def read(self, grid, sequence):
        """z (observation, tile, coefficient, rx, layer), each tile's noise, and if the energies fit."""
        places = (self.starts[:, None] + np.arange(24)).clip(0, self.subcarriers - 1)
        cells = grid[:, places] * self.inside[..., None]
        y = (cells[self.symbols] * sequence[:, places, None].conj())[:, :, self.tones]
        out = self.front[self.kinds] @ (y * self.whiten)
        z = np.zeros((len(y), self.G, self.K * self.layers, self.rx), complex)
        z[:, :, self.targets[self.targets >= 0]] = out[:, :, self.targets >= 0]
        z = np.tensordot(self.observe, z.reshape(len(y), self.G, self.K, self.layers, -1).swapaxes(3, 4), 1)
        rest, count = energy(out[:, :, self.targets < 0], (0, 2, 3)), self.inside.sum() * self.rx
        noise = rest.sum() / self.freedom.sum() * np.mean(self.whiten**-2.0)
        signal = max(energy(y) / len(y) / count - noise * len(self.tones) / self.all_groups, 0)
        data = signal * self.all_groups / self.boost
        expected = np.full(14, data + noise)
        expected[self.symbols] = signal + data * self.data_groups / self.all_groups + noise
        off = (
            abs(np.log(energy(cells, (1, 2, 3)) / count / expected + 1e-30)) - 4.5 / self.inside.sum() ** 0.5
        )
        inner = [t for t in range(self.symbols[0], self.symbols[-1]) if t not in self.symbols]
        outer = [t for t in self.allocated if t not in inner]
        return z, rest, (off[outer] < 0.2).all() and np.sum(off[inner] > 0.2) <= 2

    def column_powers(self, z0):
        strength = self.values.sum() * self.layers * self.scale
        powers = (energy(z0, (0, 1, 3)) - self.noise * self.rows.sum() * self.layers) / strength
        doubt = self.noise * (self.rows.sum() * self.layers) ** 0.5 / strength
        return np.maximum(powers / 2, max(powers.mean(), doubt))

    def fit_common(self, a, predicted, spread):
        """The slot's common gain and its change of delay."""
        q, weights = np.sum(predicted.conj() * a, (1, 2, 3)), energy(predicted, (1, 2, 3)) + 1e-20
        place = self.starts + 11.5 - self.subcarriers / 2
        centre = weights @ place / weights.sum()
        inertia = weights @ (place - centre) ** 2
        total = lambda slope: np.sum(q * np.exp(-1j * slope * place))  # noqa: E731
        guess = np.angle(np.sum((q[1:] * q[:-1].conj())[np.diff(self.starts) == 24])) / 24
        slope = guess if abs(total(guess)) > abs(total(0)) else 0.0
        for _ in range(2):
            turned = q * np.exp(-1j * (slope * place + np.angle(total(slope))))
            slope += turned.imag @ (place - centre) / inertia
        if abs(total(slope)) ** 2 < 0.5 * weights.sum() * max(energy(a) - self.noise * a.size, 0):
            return None
        slope = self.jitters[0].believed(slope, spread / (2 * inertia))
        gain, variance = (
            total(slope) * np.exp(1j * slope * centre) / weights.sum(),
            spread / (2 * weights.sum()),
        )
        phase = self.jitters[1].believed(np.angle(gain), variance) - slope * centre
        return np.exp(self.jitters[2].believed(np.log(abs(gain)), variance) + 1j * phase), slope

    def changes(self, innovation, prior, spread, absorbed):
        """For each segment, the variance that its prediction lacks, as a share of the prior's."""
        weights, count = prior / spread**2, len(self.edges) - 1
        total = np.bincount(self.of_mode, np.sum(weights * prior, 1) * self.layers, count) + 1e-30
        seen = np.bincount(self.of_mode, np.sum(weights * energy(innovation, 2), 1), count) / (1 - absorbed)
        own = (seen - np.bincount(self.of_mode, np.sum(weights * spread, 1) * self.layers, count)) / total
        deviation = total**-0.5
        calm = own < 4 * deviation
        if 4 * calm.sum() >= count:
            common = (own * total)[calm].sum() / total[calm].sum()
            common = common if common > 2 * total[calm].sum() ** -0.5 else 0.0
        else:
            common = np.sort(own)[count // 2]
        return np.where(own > 4 * deviation + 2 * common, own, max(common, 0))

    def step(self, grid, sequence, slots, trusted, symbol_stride, subcarrier_stride):
        fail = lambda status: (status, None, 0.0, 0.0, b"", 0.0, 0.0, 0.0, 0.0)  # noqa: E731
        (covariance, transition, innovation), H, L = self.motion, self.design, self.layers
        self.scale = H[0] @ covariance @ H[0]
        z, rest, fitting = self.read(grid, sequence)
        n, freedom = rest.sum() / self.freedom.sum() + 1e-7 * energy(z[0]) / z[0].size, self.freedom
        steady = abs(np.log(n / self.noise)) < 0.15 + 4.5 / freedom.sum() ** 0.5
        even = (rest <= n * (1.4 * freedom + 6 * freedom**0.5 + 12)).all()
        if not trusted and not (fitting and steady and even):
            return fail(DISTURBED)
        n = self.noise = self.noise + 0.25 * (n - self.noise) if steady else n
        whitened, z = z, np.einsum("tgkrl,rq->tgkql", self.delayed(z, -self.delay), self.mix)
        segments, columns, half = len(self.edges) - 1, self.rx * L, L * L / 2
        alone = np.array(
            [self.groups[a] == self.groups[b - 1] for a, b in zip(self.edges, self.edges[1:], strict=False)]
        )
        turned, change = np.zeros(self.G, bool), np.full(segments, 2.0)
        poses, gain, delay, believed = self.poses, 1.0, self.delay, 0.0
        shares = 0.0, 0.0
        if self.mean is not None:
            powers = (self.powers + self.column_powers(z[0])) / 2
            F, Q = np.eye(3), np.zeros((3, 3))
            for _ in range(slots):
                F, Q = transition @ F, transition @ Q @ transition.T + innovation
            strength = self.values[:, None] * powers
            mean, cov = (
                self.mean @ F.T * np.exp(14j * self.omega * slots),
                F @ self.cov @ F.T + strength[..., None, None] * Q,
            )
            prior, doubt = strength * self.scale, H[0] @ cov @ H[0]
            predicted = self.synthesize(mean @ H[0])
            spread = n + np.sum(doubt * prior) / np.sum(prior)
            if common := self.fit_common(z[0] @ poses[:, None], predicted, spread):
                gain, delay, believed = common[0], delay + common[1], sum(j.share for j in self.jitters) / 2
                shares = self.jitters[2].share, self.jitters[1].share
                z = np.einsum("tgkrl,rq->tgkql", self.delayed(whitened, -delay), self.mix)
            mean, predicted = mean * gain, predicted * gain
            coupling = self.pooled(np.einsum("gkra,gkrb->gab", z[0].conj(), predicted))
            left = self.pooled(energy(z[0] @ poses[:, None] - predicted, (1, 2, 3)))
            per_tile = np.bincount(self.of_mode, doubt.sum(1) * L, segments) / np.diff(self.edges)
            expected = self.pooled(n * self.rows * columns + per_tile[self.of_tile])
            leaders = np.diff(self.groups, prepend=-1) > 0
            surplus = (left - expected)[leaders] / np.sqrt(expected[leaders] * spread)
            if surplus.max() > 5 or surplus.sum() > 3 * len(surplus) ** 0.5:
                best = polar(coupling)
                saved = 2 * np.sum((best - poses).conj() * coupling, (1, 2)).real
                saved /= spread * np.maximum((left - saved) / expected, 1)
                turned = saved > half + 4 * half**0.5 + 4
                if np.sum(np.minimum(saved, 4 * half + 8)[leaders]) > 2 * leaders.sum() * (half + 0.5) + 4:
                    turned[:] = True
                poses = np.where(turned[:, None, None], best, poses)
            y = self.project(z[0] @ poses[:, None])
            moved = np.bincount(self.of_tile, turned, segments) / np.diff(self.edges)
            strong = np.bincount(self.of_mode, self.values, segments) ** 2 / np.bincount(
                self.of_mode, self.values**2
            )
            absorbed = moved * np.minimum(half / columns / np.where(alone, strong, 1), 0.5)
            change = self.changes(y - mean @ H[0], prior, doubt + n, absorbed)
            change[change > np.where(moved > 0, 0.15, 0.7)] = 2
        replaced = change >= 2
        if (
            self.mean is not None
            and replaced.any()
            and not self.restarts
            and (self.posed or replaced.mean() > 0.25)
        ):
            return fail(UNRELATED)
        mix = self.mix
        if replaced.all():
            rows = whitened[0, :, 0].swapaxes(1, 2).reshape(-1, self.rx)
            mix, delay = np.linalg.eigh(rows.conj().T @ rows)[1], 0.0
            z = np.einsum("tgkrl,rq->tgkql", whitened, mix)
            powers = self.column_powers(z[0])
            mean, cov = (
                np.zeros((len(self.values), self.rx, L, 3)),
                np.zeros((len(self.values), self.rx, 3, 3)),
            )
            y = self.project(z[0] @ poses[:, None])
        else:
            total = np.bincount(self.of_mode, prior.sum(1) * L, segments)
            change = np.where(
                replaced, 2, np.minimum(change + moved * (alone * spread * half / total + 0.03), 1.98)
            )
        turned &= ~replaced[self.of_tile]
        kept = (1 - change / 2)[self.of_mode, None, None, None]
        mean = mean * kept
        cov = cov * kept**2 + (1 - kept**2) * (self.values[:, None] * powers)[..., None, None] * covariance
        if self.posed and turned.any():
            doubt, anchor = H[0] @ cov @ H[0], mean @ H[0]
            for _ in range(1 + (self.G <= 64)):
                filtered = self.synthesize(anchor + (doubt / (doubt + n))[..., None] * (y - anchor))
                coupling = self.pooled(np.einsum("gkra,gkrb->gab", z[0].conj(), filtered))
                poses = np.where(turned[:, None, None], polar(coupling), poses)
                y = self.project(z[0] @ poses[:, None])
        aligned = z @ poses[:, None]
        late = late_variance = 0.0
        for t, h in enumerate(H):
            error = (self.project(aligned[t]) if t else y) - mean @ h
            ph = cov @ h
            total = ph @ h + n
            mean = mean + (ph / total[..., None])[:, :, None] * error[..., None]
            cov = cov - ph[..., None] * ph[..., None, :] / total[..., None, None]
            if t:  # What a change in time that the model does not expect leaves in the residual.
                weight = (n / total) ** 2 * (self.values > 0.05 * self.values.max())[:, None]
                late += np.sum(weight * (energy(error, 2) - L * total))
                late_variance += L * np.sum((weight * total) ** 2)
        orders = np.array([self.synthesize(mean[..., order]) for order in range(self.orders)])
        filtered = np.tensordot(H[0, : self.orders], orders, 1)
        new_poses = (
            (np.diff(self.groups, prepend=-1) > 0) & ~alone[self.of_tile] & (turned | replaced[self.of_tile])
        )
        fitted = n * (half * new_poses.sum() + believed)
        left, rows = energy(aligned[0] - filtered, (1, 2, 3)), self.rows * columns
        spent = L * np.sum(H[0] @ cov @ H[0])
        excess = left.sum() - (n * rows.sum() - spent - fitted) + late
        deviation = (n * n * (rows.sum() + rows.sum() ** 2 / self.freedom.sum() / 7) + late_variance) ** 0.5
        unmix = mix.conj().T / self.whiten
        gram = self.legendre[self.allocated].T @ self.legendre[self.allocated] / len(self.allocated)
        weights, cells = energy(unmix, 1) / self.rx, self.inside.sum()
        per_z = (
            weights.mean()
            * np.average(self.energies, weights=self.values)
            / (self.scale * cells * columns)
            * self.rx
        )
        error = self.energies @ np.einsum("mrab,ab->mr", cov, gram) @ weights / cells
        error += powers @ weights * self.unmodelled + fitted * per_z
        ceiling = self.alone * n
        allowed = max(ceiling - error, 0.1 * ceiling) / per_z + 3.5 * deviation
        plain = (left <= n * (1.4 * rows + 6 * rows**0.5 + 12) + excess.clip(0) * 8 / self.G).all()
        if not trusted and (excess > allowed or not plain):
            return fail(MISFIT)
        strongest = z[0, :, 0].reshape(self.G, -1)
        borders = self.edges[1:-1]
        alike = abs(np.vdot(strongest[borders - 1], strongest[borders])) / (
            energy(strongest[borders]) + 1e-20
        )
        if (
            not self.posed
            and not trusted
            and alike > self.resemblance + 0.3 + 3 / (len(borders) + 1e-9) ** 0.5 / L
        ):
            return fail(TIED)
        self.resemblance = alike if trusted else self.resemblance
        self.drift += 0.2 * (excess * per_z / error - self.drift)
        error += max(excess - 2 * deviation, 0) * per_z
        orders = np.einsum(
            "ogkql,qr->ogkrl", self.delayed(orders @ poses.conj().swapaxes(1, 2)[:, None], delay), unmix
        )
        tiles = np.einsum("gfk,ogkrl->ogfrl", self.synthesis[self.kinds], orders)
        band = np.zeros((self.orders, self.subcarriers, self.rx, L), complex)
        band[:, (self.starts[:, None] + np.arange(24))[self.inside]] = tiles[:, self.inside]
        in_time = self.legendre[:, : self.orders] * np.exp(1j * self.omega * (np.arange(14) - 6.5))[:, None]
        channel = np.tensordot(in_time[::symbol_stride], band[:, ::subcarrier_stride], 1).astype(np.complex64)
        self.mean, self.cov, self.poses, self.mix, self.delay, self.powers = (
            mean,
            cov,
            poses,
            mix,
            delay,
            powers,
        )
        letters = np.where(replaced[self.of_tile], b"r", np.where(turned, b"t", b"k"))[self.prgs]
        noise, data = n * np.mean(self.whiten**-2.0), [t for t in self.allocated if t not in self.symbols]
        count = min(self.G, 16)
        tones = np.s_[
            : self.starts[count - 1] + (12 if self.kinds[count - 1] == 1 else 24) : max(
                count * 24 * L // 160, 1
            )
        ]
        twists = [
            twist(grid[t, tones], np.tensordot(in_time[t], band[:, tones], 1), noise, error)
            for t in (data[0], data[-1])
        ]
        return OK, channel, noise, error, letters.tobytes(), self.drift, max(twists), *shares
