"""When a stream's slot needs the checks, which take ten times as long as its estimate.

The estimator's own figures vouch for an ordinary slot. A doubt decides nothing: the checks do. One that they
have cleared rests for a while, so that a channel which keeps raising it does not keep the stream slow.
"""

import math
from collections.abc import Hashable

from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.receiver.faults.slot_repair import MORE_NOISE, Repair
from prgsync.sync.carrier import PLAIN_NATS, Seen, Solved, User

_SIGMAS = 4.5  # Standard deviations that chance passes once in 300,000 slots.
_UNEVEN = 0.2  # A symbol's energy may be off by 0.9 dB, as a natural logarithm, and by chance.
_VISIBLE = 100 * _SIGMAS  # A channel this far above the noise's deviation still shows in a fade of 20 dB.
# The data's twist is 1.6 on average by chance. Chance passes the first limit once in 70,000 slots, and its
# running mean, in which the newest slot has the weight `_NEWEST`, passes the second about as rarely.
_SUDDEN, _LASTING, _NEWEST = 20.0, 4.0, 0.1
_WARY_SLOTS = 8  # For which a user's slots are checked after one that had a fault.
_LONGEST_REST = 128  # Slots.


def is_torn(solved: Solved) -> bool:
    """Whether the tiles of a stated PRG plainly are not one channel with the scene's delays."""
    return solved.tie < -3 * PLAIN_NATS


class Doubts:
    """Those of one stream."""

    def __init__(self) -> None:
        self._count, self._twist = 0, 0.0
        self._wary: dict[Hashable, tuple[int, str]] = {}
        self._resting: dict[str, tuple[int, int]] = {}

    def of_user(self, name: Hashable) -> str | None:
        """Count a slot, and say what its user's latest slots leave in doubt."""
        self._count += 1
        return self._wary[name][1] if name in self._wary else None

    def of_pilots(self, seen: Seen, user: User, n_rb: int, stated: float | None) -> str | None:
        """What the pilots leave in doubt. The `stated` noise variance is in the scene's unit."""
        reading = seen.reading
        if reading.loudest > 1:
            return "interference"
        if reading.uneven > _UNEVEN + _SIGMAS / math.sqrt(RB_SUBCARRIERS * n_rb) and self._wakes("energy"):
            return "energy"
        if (
            reading.faintest < _SIGMAS
            and (user.power or math.inf) > _VISIBLE * reading.doubt
            and self._wakes("silence")
        ):
            return "silence"
        if stated is not None and self._wakes("noise_var"):
            chance = _SIGMAS / math.sqrt(reading.samples * len(seen.noise) + 1e-9)
            return "noise_var" if reading.noise > MORE_NOISE * (1 + chance) * stated else None
        return None

    def of_estimate(self, solved: Solved, twist: float) -> str | None:
        """What the estimate does: a border within a stated PRG, or data that are turned against it."""
        self._twist += _NEWEST * (min(twist, _SUDDEN) - self._twist)
        if is_torn(solved) and self._wakes("prg_rb"):
            return "prg_rb"
        return "gain" if (twist > _SUDDEN or self._twist > _LASTING) and self._wakes("gain") else None

    def of_paths(self, solved: Solved) -> str | None:
        """Whether the scene's paths have plainly stopped describing the channel."""
        return "paths" if solved.user.contest.shortfall > 10 * PLAIN_NATS and self._wakes("paths") else None

    def settle(self, name: Hashable, doubt: str, slot: Repair, confirmed: bool) -> None:
        """Note what the checks made of a doubt. It is `confirmed` if mending mattered without a finding."""
        if doubt != "paths" and (confirmed or any(each.cause != "signal" for each in slot.findings)):
            self._wary[name] = _WARY_SLOTS, "gain" if slot.gains is not None else "fault"
        elif name in self._wary:
            left, cause = self._wary.pop(name)
            self._wary |= {name: (left - 1, cause)} if left > 1 else {}
        elif not (confirmed or slot.findings):
            until, rest = self._resting.get(doubt, (0, 0))
            rest = min(2 * rest, _LONGEST_REST) if self._count < until + 4 * rest else 1
            self._resting[doubt] = self._count + rest, rest

    def _wakes(self, doubt: str) -> bool:
        return doubt not in self._resting or self._count >= self._resting[doubt][0]
