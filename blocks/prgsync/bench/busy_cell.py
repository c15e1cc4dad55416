"""A cell whose scheduler gives every user other RBs in every slot."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from prgsync.channels import NrChannel
from prgsync.frame import Frame
from prgsync.nr.numerology import MAX_RB
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.schedule import Grant, Schedule
from prgsync.simulation.scheduler import FIRST_RNTI
from prgsync.sources import NrSource

RANKS = 1, 2, 4
_GROUP_RB = 4  # Users border on multiples of this, where the carrier has room for that.
_WHOLE_BAND = MAX_RB + 1  # A subband must hold whole PRGs.


def _grants(n_rb: int, ranks: Sequence[int], slots: int) -> Iterator[Grant]:
    """In each slot the users fill the carrier in a random order, with random borders."""
    rng, step = np.random.default_rng(0), _GROUP_RB if n_rb >= 2 * _GROUP_RB * len(ranks) else 1
    borders = np.arange(step, n_rb - step + 1, step)
    for slot_index in range(slots):
        users = rng.permutation(len(ranks))[:n_rb].tolist()
        inner = sorted(rng.choice(borders, len(users) - 1, replace=False).tolist())
        for user, (start, stop) in zip(users, pairwise([0, *inner, n_rb]), strict=True):
            pdsch = Pdsch(stop - start, ranks[user], first_rb=start, cdm_groups=(ranks[user] + 1) // 2)
            yield Grant(slot_index, pdsch, rnti=FIRST_RNTI + user)


def busy_slots(n_rb: int, slots: int, ranks: Sequence[int] = RANKS) -> Iterator[list[Frame]]:
    """Consecutive slots as a receiver gets them, each as one frame for each user.

    The channel is TDL-B at 100 ns, 50 Hz and 15 dB, between 4 and 4 antennas. A user has one of `ranks`,
    and keeps one random precoder for the whole band over 20 slots.
    """
    source = NrSource(schedule=Schedule(_grants(n_rb, ranks, slots)), frames=None)
    channel = NrChannel("TDL-B", 100e-9, 50.0, 15.0, rx=4, tx=4, subband_rb=_WHOLE_BAND, hold_slots=20)
    for _, frames in groupby(map(channel.work, source.work()), lambda frame: frame.meta["slot_index"]):
        yield [Frame(each.samples, pdsch=each.pdsch, seq=each.seq, meta=each.meta) for each in frames]
