"""`auto` on a stream: one estimator for every slot of a carrier, whatever its allocations.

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

from prgsync.core import kernels
from prgsync.sync.combine import Contest
from prgsync.sync.hypotheses.alone import filter_alone
from prgsync.sync.hypotheses.kept import Followed, Kept, Recalled
from prgsync.sync.learning.learner import Learner, PilotCopy, Sample
from prgsync.sync.learning.pace import Pace
from prgsync.sync.learning.paths import Snapshot
from prgsync.sync.model.time_model import SYMBOLS, Motion, Timing, across_slots, parabola, within_slot
from prgsync.sync.tiles import (
    WIDTH,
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
    Windows,
    band_of,
)

PLAIN_NATS = 10.0
"""Evidence that chance gives about once in 100,000 slots."""

_MOST_USERS = 64
_FASTEST = 0.3 / SYMBOLS  # Turns per symbol. Beyond this, a slot says next to nothing of the next.
_POWER_SLOTS = 16  # That a user's usual power is a mean over,
_FADE_NATS = 7.0  # unless it changes by more than fading does once in 5,000 slots.
_NOISE_SAMPLES = 400.0  # That the running noise rests on, if three slots have fewer: it is then within 5%.


class Pilots(Protocol):
    """A slot's pilots.

    Attributes:
        first: the number on the carrier of its mask's first tile.
    """

    mask: Mask
    timing: Timing
    first: int

    @property
    def ports(self) -> Ports:
        """How they lie in a tile."""

    def read(self, scene: Scene, band: Band, motion: Motion, delay: float, noise: Any, nats: float) -> Any:
        """What the core's `read_slot` gives, with a `delay` in radians a subcarrier taken out.

        `noise` is its running mean and that one's samples. Tiles count as noisier from so many `nats` on.
        """

    def copy(self, band: Band, delay: float, windows: Windows) -> PilotCopy:
        """A copy to learn from. The tiles in each of the `windows` share a precoder."""


class Seen(NamedTuple):
    """A slot's z under a Doppler `spread`, what it shows, and the running `noise` (rx,) that includes it."""

    pilots: Pilots
    band: Band
    motion: Motion
    spread: float
    z: Lanes
    reading: Reading
    noise: NDArray[np.float64]


@dataclass(slots=True)
class User:
    """What is known of one user.

    Attributes:
        power: the channel's, as a mean over so many `slots`.
        strength: that of the last filter.
        posed: where and under which scene that filter found poses.
    """

    contest: Contest = field(default_factory=Contest)
    kept: Kept | None = None
    power: float = 0.0
    slots: int = 0
    strength: float = 0.0
    posed: Hashable = None

    def usual_power(self, now: float, paths: float) -> float:
        """The mean with this slot. A channel of few paths fades as a whole, but changes at this power."""
        fade = now / (self.power + 1e-300)
        plain = paths * (fade - 1 - math.log(fade + 1e-300)) > _FADE_NATS
        self.slots = 1 if plain else min(self.slots + 1, _POWER_SLOTS)
        self.power += (now - self.power) / self.slots
        return self.power


class Solved(NamedTuple):
    """A slot's estimate on its tiles, in the scene's unit.

    Attributes:
        tie: the worst stated PRG's score over that of its single tiles.
        delay: the radio's, in radians a subcarrier, which `state` is freed of.
        state: the channel's, as `seen.motion` describes it.
        antennas: (rx,) each one's error over the mean.
        errors: (coefficient, tile) the part of the error that noise causes, summed over the cells.
        error_var: the mean over the allocated cells and the entries.
        trust: the share that is not LMMSE in each tile.
        power: the channel's.
        plain_var: the error of that LMMSE.
    """

    seen: Seen
    user: User
    time: int
    past: tuple[Recalled, Followed] | None
    modes: TimeModes
    tiles: Tiles
    posterior: Posterior
    tie: float
    delay: float
    state: Lanes
    antennas: NDArray[np.float32]
    errors: NDArray[np.float32]
    error_var: float
    trust: float
    power: float
    plain_var: float


class Carrier:
    """One stream's state, from the `scene` of its first slot, whose noise rests on so many samples.

    With `remembers`, it follows the channel itself too.
    """

    def __init__(self, scene: Scene, noise_samples: float, remembers: bool) -> None:
        self.learner, self._pace, self._remembers = Learner(scene), Pace(scene.spread), remembers
        self._delay, self._noise = 0.0, (np.ones(len(scene.noise)), noise_samples)
        self._users: dict[Hashable, User] = {}

    def read(self, pilots: Pilots) -> Seen:
        """The slot's tiles, of which those under interference count less."""
        scene, spread, mask = self.learner.scene, self._pace.spread, pilots.mask
        motion = scene.plan(_motion, pilots.ports, pilots.timing, spread * self._remembers)
        band = scene.plan(band_of, pilots.ports, mask)
        z, noise, excess, figures = pilots.read(scene, band, motion, self._delay, self._noise, PLAIN_NATS)
        reading = Reading._make(figures)
        if reading.loudest > 1:
            levels = np.frombuffer(mask.levels, np.uint8) * (1 + np.log2(excess[: len(mask.levels)]))
            band = band_of(scene, pilots.ports, mask._replace(levels=levels.astype(np.uint8).tobytes()))
            z, _, _, figures = pilots.read(scene, band, motion, self._delay, self._noise, math.inf)
            reading = Reading._make(figures)._replace(loudest=reading.loudest, noise=reading.noise)
        return Seen(pilots, band, motion, spread, z, reading, noise)

    def user(self, name: Hashable, pilots: Pilots) -> User:
        """The user of that name with these ports. The one that was seen longest ago makes room."""
        key = name, pilots.ports, pilots.mask.step
        user = self._users[key] = self._users.pop(key) if key in self._users else User()
        if len(self._users) > _MOST_USERS:
            del self._users[next(iter(self._users))]
        return user

    def estimate(self, seen: Seen, user: User, time: int, noise: float, steadied: bool = False) -> Solved:
        """The estimate of the slot `time`, with this noise over the scene's. Only `keep` stores its tiles.

        `steadied` says that each symbol's common gain was divided out.
        """
        pilots, band, motion, _, z, reading, _ = seen
        scene, (rx, layers), mask = self.learner.scene, z.shape[3:5], band.mask
        now, paths = max(reading.power, reading.doubt), rx * layers * band.diversity
        usual, delay, past, poses = user.usual_power(now, paths), self._delay, None, None
        if motion.step is None:
            state, modes = z, _own_modes(motion, noise, len(band.tags))
        else:
            kept, levels = user.kept or Kept(band.basis, rx, layers), (band.gains, usual, noise)
            if kept.basis is not band.basis:
                kept.rebase(band.basis)
            user.kept, nominal = kept, usual * (user.strength or band.strength)
            known = band, pilots.first, time, motion, levels, paths, steadied
            recalled, fated = kept.recall(z, *known), (motion, levels, mask.prg == 2, nominal)
            if recalled.delay:
                delay += recalled.delay / mask.step
                z = pilots.read(scene, band, motion, delay, self._noise, math.inf)[0]
                recalled = recalled.without_delay(pilots.first + (WIDTH - 1) / 2 / mask.step)
            followed = kept.follow(z, recalled, *fated)
            if (
                recalled.delay and not followed.mostly_kept()
            ):  # New precoders' phases lay on a line by chance.
                z, delay, recalled = seen.z, self._delay, kept.recall(seen.z, *known).without_common()
                followed = kept.follow(z, recalled, *fated)
            state, modes, past = recalled.state, followed.modes, (recalled, followed)
            if user.posed == (pilots.first, mask, scene) and b"r" not in followed.letters[: len(mask.kinds)]:
                poses = recalled.poses

        t, energy, scales, axes, powers, *alone = kernels.part_slot(
            state, modes.forward, modes.powers, modes.shares, band.gains, now, usual, paths
        )
        variances = Variances(energy, modes.shares, band.gains, scales)
        tiles = Tiles(t, variances, scene, pilots.ports, band, pilots.first, poses, user.contest.leader)
        tie = filter_alone(tiles, *alone)
        posterior = user.contest.combine(tiles)

        synthesis = modes.back, modes.lag, motion.design, *motion.usage, band.spread
        columns = axes, powers, usual / now, noise, scene.whiten
        *blend, figures = kernels.blend_tiles(
            posterior.mean, posterior.variance, z, modes.shares, band.gains, synthesis, columns
        )
        return Solved(seen, user, time, past, modes, tiles, posterior, tie, delay, *blend, *figures.tolist())

    def keep(self, solved: Solved) -> None:
        """Remember the slot, and learn from it."""
        seen, user, posterior = solved.seen, solved.user, solved.posterior
        pilots, band, samples = seen.pilots, seen.band, seen.reading.samples
        self._delay, user.strength = solved.delay, posterior.strength
        self._noise = seen.noise, min(self._noise[1] + samples, max(_NOISE_SAMPLES, 3 * samples))
        user.posed = posterior.poses is not None and (pilots.first, band.mask, self.learner.scene)
        if solved.past and user.kept:
            recalled, followed = solved.past
            user.kept.keep(recalled, posterior.poses, seen.motion)
            entries = seen.z.shape[3] * seen.z.shape[4]
            self._pace.note(seen.spread, followed.slope, followed.samples / (1 + followed.samples / entries))

        def sample() -> Sample:
            snapshot = Snapshot(solved.tiles.t, band, posterior)
            tied = posterior.windows if posterior.poses is None else ()
            return Sample(pilots.copy(band, solved.delay, tied), max(seen.reading.power, 1e-6), snapshot)

        self.learner.submit(solved.time, pilots.first, sample)


def _motion(scene: Scene, ports: Ports, timing: Timing, spread: float) -> Motion:
    """The model in time: across slots with this `spread`, unless that is 0 or too fast for a parabola."""
    positions = len(timing.positions)
    if spread and scene.spread < _FASTEST:
        # What it leaves out must be small beside a tile's noise, or else beyond what two positions can show.
        left_out = parabola(max(scene.spread, 1e-4))[1].mean() * scene.snr * ports.basis(scene).gains[0, 0]
        if positions <= 2 or left_out * positions < 0.1:
            return across_slots(spread, scene.offset, timing)
    return (
        scene.plan(_motion, ports, timing, 0.0)
        if spread
        else within_slot(scene.time, timing, 1e-4 / scene.snr)
    )


def _own_modes(motion: Motion, noise: float, tiles: int) -> TimeModes:
    """The modes of a slot that stands alone, whose state is its z."""
    count, root = len(motion.design), noise**0.5
    back, shares = np.diag(root / motion.design.diagonal()), np.ones((4, count, tiles), np.float32)
    return TimeModes(np.eye(count) / root, back, motion.modes / noise, np.zeros((count, count)), shares)
