"""`auto` on the slots of a carrier: one estimator for a stream's every slot, and for a slot alone.

1. The pilots become coefficients z in each tile, and are held against the scene.
2. What the user's earlier slots left in those tiles is weighed in: `hypotheses/kept.py`.
3. The hypotheses across the band are scored and mixed: `combine.py`.
4. Stein's blend holds the mixture to LMMSE in each tile, and gives its error.
5. The slot is kept, and the learner gets its sample.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh
from prgsync.core import kernels
from prgsync.sync.combine import Blend, Contest
from prgsync.sync.hypotheses.alone import filter_alone
from prgsync.sync.hypotheses.kept import Change, Followed, Kept, Recalled
from prgsync.sync.learning.learner import Learner, Sample
from prgsync.sync.learning.paths import Snapshot
from prgsync.sync.model.time_model import SYMBOLS, Motion, Timing, across_slots, parabola, within_slot
from prgsync.sync.tiles import (
    Band,
    Lanes,
    Mask,
    Ports,
    Posterior,
    Reading,
    Scene,
    Tiles,
    TimeModes,
    Variances,
    band_of,
)

PLAIN_NATS = 10.0
"""Evidence that chance gives about once in 100,000 slots."""

_MOST_USERS = 64
_FASTEST = 0.3 / SYMBOLS  # Turns per symbol. Beyond this, a slot says next to nothing of the next.
_POWER_SLOTS = 16  # That a user's usual power is a mean over.
FADE = 7


class Pilots(Protocol):
    """A slot's pilots.

    Attributes:
        first: the number on the carrier of its mask's first tile.
        shares: how the symbols' energies follow from the pilots', as the core's `Expected` has it.
    """

    ports: Ports
    mask: Mask
    timing: Timing
    first: int
    shares: NDArray[np.float64]

    def despread(self, scene: Scene, band: Band, motion: Motion, delay: float) -> tuple[Any, ...]:
        """What the core's `despread` gives, with a `delay` in radians a subcarrier taken out."""

    def sample(self, band: Band, delay: float) -> Sample:
        """A copy to learn from."""


class Seen(NamedTuple):
    """A slot's z, what it shows, and each antenna's noise over the scene's."""

    pilots: Pilots
    band: Band
    motion: Motion
    spread: float
    z: Lanes
    reading: Reading
    noise: NDArray[np.float64]


@dataclass(slots=True)
class _User:
    """What is known of one user beyond the tiles: the usual power, and the last filter's strength."""

    contest: Contest = field(default_factory=Contest)
    kept: Kept | None = None
    scene: Scene | None = None
    power: float = 0.0
    strength: float = 0.0
    posed: Hashable = None
    slots: int = 0

    def usual(self, now: float, paths: float) -> float:
        """The running mean of the power. It begins again where fading on so many paths cannot explain `now`."""
        fade = now / (self.power + 1e-300)
        plain = paths * (fade - 1 - math.log(fade + 1e-300)) > FADE
        self.slots = 1 if plain else min(self.slots + 1, _POWER_SLOTS)
        self.power += (now - self.power) / self.slots
        return self.power


@dataclass(slots=True)
class Solved:
    """A slot's estimate on its tiles, in the scene's unit.

    Attributes:
        state: the channel's, as `seen.motion` describes it.
        delay: the radio's, in radians a subcarrier, which `state` is freed of.
        antennas: (rx,) each one's share of the error.
        errors: (coefficient, tile) the part of it that noise causes, summed over the cells.
        tie: the worst stated PRG's score over that of its single tiles.
    """

    seen: Seen
    user: _User
    tiles: Tiles
    posterior: Posterior
    modes: TimeModes
    state: Lanes
    delay: float
    blend: Blend
    antennas: NDArray[np.float64]
    errors: NDArray[np.float32]
    tie: float
    past: tuple[Recalled, Change, Followed] | None


class Carrier:
    """The state of one stream under one scene. With `remembers`, it follows the channel itself too."""

    def __init__(self, learner: Learner, remembers: bool) -> None:
        self.learner, self.remembers, self.delay = learner, remembers, 0.0
        self._users: dict[Hashable, _User] = {}

    def read(self, pilots: Pilots) -> Seen:
        """The slot's tiles, of which those under interference count less."""
        learner, mask = self.learner, pilots.mask
        scene, spread = learner.scene, learner.spread
        if self.remembers and scene.plan(_is_slow, pilots.ports, len(pilots.timing.positions)):
            motion = across_slots(spread, scene.offset, pilots.timing)
        else:
            motion = scene.plan(_within_slot, pilots.timing)
        band = scene.plan(band_of, pilots.ports, mask)
        z, rest, energies = pilots.despread(scene, band, motion, self.delay)
        level = float(learner.noise @ scene.noise) / len(scene.noise)
        expected = band.gains, band.quiet * len(motion.design), motion.modes[0], learner.noise, level, pilots.shares
        figures, noise, excess = kernels.inspect(z, rest, energies, expected, PLAIN_NATS)
        reading = Reading(*figures.tolist())
        if 1 < reading.loudest < math.inf:
            levels = np.frombuffer(mask.levels, np.uint8) * (1 + np.log2(excess[: len(mask.levels)]))
            band = band_of(scene, pilots.ports, mask._replace(levels=levels.astype(np.uint8).tobytes()))
            z, rest, energies = pilots.despread(scene, band, motion, self.delay)
            expected = band.gains, band.quiet * len(motion.design), *expected[2:]
            figures = kernels.inspect(z, rest, energies, expected, math.inf)[0]
            reading = Reading(*figures.tolist())._replace(loudest=reading.loudest)
        return Seen(pilots, band, motion, spread, z, reading, noise)

    def usual_power(self, name: Hashable, pilots: Pilots) -> float:
        """That of the user's earlier slots, or else the scene's."""
        user = self._users.get((name, pilots.ports, pilots.mask.step))
        return user.power if user else self.learner.scene.snr

    def estimate(self, seen: Seen, name: Hashable, time: int, noise: float, steadied: bool = False) -> Solved:
        """The estimate for the user `name` in the slot `time`, with this noise over the scene's.

        `steadied` says that each symbol's common gain was divided out. Nothing is stored until `keep`.
        """
        pilots, band, motion, _, z, reading, _ = seen
        scene, user = self.learner.scene, self._user(name, pilots)
        now = max(reading.power, reading.doubt)
        # A channel of few paths fades as a whole, but goes on changing at the rate of its usual power.
        paths = z.shape[3] * z.shape[4] * scene.plan(_diversity, len(band.mask.kinds))
        usual = user.usual(now, paths)
        delay, past, poses = self.delay, None, None
        if motion.step is None:
            state, modes = z, _own_modes(motion, noise, len(band.tags))
        else:
            kept, levels = self._kept(user, band, z), (band.gains, usual, noise)
            recalled = kept.recall(band, pilots.first, time, motion, SYMBOLS * scene.offset)
            change = kept.change(z, recalled, motion, levels, paths, steadied)
            if change.delay:
                step = band.mask.step
                delay += change.delay / step
                z = pilots.despread(scene, band, motion, delay)[0]
                change = change._replace(phase=change.phase - change.delay * (pilots.first + change.centre + 11.5 / step))
            nominal = usual * (user.strength or band.basis.gains[0, 0])
            followed = kept.follow(z, recalled, motion, levels, change, band.mask.prg == 2, nominal)
            state, modes, past = recalled.state, followed.modes, (recalled, change, followed)
            if user.posed == (pilots.first, band.mask) and b"r" not in followed.letters[: len(band.mask.kinds)]:
                poses = recalled.poses

        first = float(modes.powers[0])
        t, covariance, doubt = kernels.separate_modes(state, modes.forward, band.gains, now * first)
        values, axes = eigh(covariance)
        energy, scales, powers = kernels.mix_antennas(t, (covariance, values, axes, doubt, paths), modes.powers, usual / now)
        variances = Variances(energy, modes.shares, band.gains, scales)
        tiles = Tiles(t, variances, scene, pilots.ports, band, pilots.first, poses, user.contest.leader)
        tie = filter_alone(tiles)
        posterior = user.contest.combine(tiles)

        synthesis = modes.back, modes.lag, motion.design, *motion.usage, band.spread
        columns = axes, powers, usual / now, noise, scene.whiten
        state, antennas, errors, figures = kernels.blend_tiles(
            posterior.mean, posterior.variance, z, modes.shares, band.gains, synthesis, columns
        )
        blend = Blend(*figures.tolist())
        return Solved(seen, user, tiles, posterior, modes, state, delay, blend, antennas, errors, tie, past)

    def keep(self, solved: Solved) -> None:
        """Remember the slot, and learn from it."""
        seen, user, posterior, learner = solved.seen, solved.user, solved.posterior, self.learner
        self.delay, user.strength = solved.delay, posterior.strength
        user.posed = posterior.poses is not None and (seen.pilots.first, seen.band.mask)
        if solved.past and user.kept:
            recalled, change, followed = solved.past
            user.kept.keep(recalled, posterior.poses, seen.motion, change.phase)
            paths = seen.z.shape[3] * seen.z.shape[4]
            learner.note_motion(seen.spread, followed.motion, 1 / (1 / (followed.samples + 1e-9) + 1 / paths))
        learner.note_noise(seen.noise, seen.reading.samples)
        snapshot = Snapshot(solved.tiles, posterior)
        learner.submit(lambda: seen.pilots.sample(seen.band, solved.delay), max(seen.reading.power, 1e-6), snapshot)

    def _user(self, name: Hashable, pilots: Pilots) -> _User:
        key = name, pilots.ports, pilots.mask.step
        user = self._users[key] = self._users.pop(key, None) or _User()
        if len(self._users) > _MOST_USERS:
            del self._users[next(iter(self._users))]
        if user.scene is not self.learner.scene:
            user.scene = self.learner.scene
            user.contest.reopen()
        return user

    def _kept(self, user: _User, band: Band, z: Lanes) -> Kept:
        if user.kept is None:
            user.kept = Kept(band.basis, z.shape[3], z.shape[4])
        elif user.kept.basis is not band.basis:
            user.kept.rebase(band.basis, np.ones(z.shape[3]))
        return user.kept


def _is_slow(scene: Scene, ports: Ports, positions: int) -> bool:
    """Whether a parabola holds all of the channel that so many DM-RS positions could show."""
    if scene.spread > _FASTEST:
        return False
    unseen = parabola(max(scene.spread, 1e-4))[1].mean() * scene.snr * ports.basis(scene).gains[0, 0] * positions
    return positions <= 2 or bool(unseen < 0.1)


def _within_slot(scene: Scene, timing: Timing) -> Motion:
    return within_slot(scene.time, timing, 1e-4 / scene.snr)


def _diversity(scene: Scene, count: int) -> float:
    """How many independent values a channel entry takes on so many tiles."""
    lags = np.arange(count)
    return float(count / (2 * (1 - lags / count) @ abs(scene.freq.at(24 * lags, 0 * lags)) ** 2 - 1))


def _own_modes(motion: Motion, noise: float, tiles: int) -> TimeModes:
    """The modes of a slot that stands alone, whose state is its z."""
    count, root = len(motion.design), noise**0.5
    back, shares = np.diag(root / motion.design.diagonal()), np.ones((4, count, tiles), np.float32)
    return TimeModes(np.eye(count) / root, back, motion.modes / noise, np.zeros((count, count)), shares)
