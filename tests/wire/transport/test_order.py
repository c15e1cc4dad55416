import math

from hypothesis import given, settings
from hypothesis import strategies as st

from linked import frame
from prgsync.wire.codec import End, Message, Refusal, Stamp
from prgsync.wire.transport.order import MAX_HELD_BYTES, Order


class Feed:
    def __init__(self, relayed=True, by_seq=False):
        self.warnings, self.relayed = [], relayed
        self.order = Order(self.warnings.append, 10.0, by_seq)

    def add(self, *items, now=0.0, stream=1, size=0):
        """Numbers stand for frames. `relayed=None` sends no stamps."""
        for item in items:
            stamp = Stamp(stream, item.count if isinstance(item, End) else item, self.relayed)
            content = item if isinstance(item, End) else frame(item)
            self.order.add(Message(content, None if self.relayed is None else stamp), size, now)
        return self.out

    @property
    def out(self):
        return [item.seq for item in self.order.ready]


@settings(derandomize=True, deadline=None, database=None)
@given(st.permutations([*range(9), End(9)]), st.sets(st.integers(0, 8), max_size=8), st.booleans())
def test_any_order_is_restored_and_any_loss_counted(arrivals, lost, stamped):
    feed = Feed(True if stamped else None, by_seq=not stamped)
    feed.add(*(item for item in arrivals if item not in lost))
    assert feed.order.count == (None if lost else 9)
    feed.order.expire(10.0)
    assert feed.out == sorted(set(range(9)) - lost)
    assert (feed.order.count, feed.order.lost, bool(feed.warnings)) == (9, len(lost), bool(lost))


def test_a_gap_straight_from_the_sender_is_a_loss_at_once():
    feed = Feed(relayed=False)
    assert feed.add(0, 3, End(6)) == [0, 3]
    assert (feed.order.count, feed.order.lost) == (6, 4)
    assert feed.warnings[0].startswith("frames 1 to 2 did not arrive")


def test_the_gaps_of_a_dead_server_cost_one_wait_together():
    feed = Feed()
    assert feed.add(0, 2, 4, 6) == [0] and feed.order.deadline() == 10
    feed.order.expire(10)
    assert feed.out == [0, 2, 4, 6] and feed.order.deadline() == math.inf


def test_a_slow_server_that_makes_progress_is_waited_for():
    feed = Feed()
    feed.add(0, 2, 4)
    feed.add(1, now=9)
    feed.order.expire(18)
    assert feed.add(3, End(5), now=18) == [0, 1, 2, 3, 4] and not feed.warnings


def test_memory_bounds_the_wait_and_a_late_frame_is_not_lost():
    feed = Feed()
    assert feed.add(2, 3, size=MAX_HELD_BYTES // 2) == [2, 3] and feed.order.lost == 2
    assert feed.add(1, 1) == [2, 3, 1, 1] and feed.order.lost == 1
    assert "late" in feed.warnings[1] and "twice" in feed.warnings[2]


def test_a_refusal_fills_its_place():
    feed = Feed()
    feed.order.add(Message(Refusal("no good"), Stamp(1, 1, True)), 0, 0)
    assert feed.add(2, 0, End(3)) == [0, 2]
    assert (feed.order.count, feed.order.lost, feed.order.refused) == (3, 0, 1)


def test_an_end_left_over_from_an_earlier_stream_ends_nothing():
    feed = Feed()
    feed.add(End(50), stream=7)
    feed.add(0)
    feed.order.expire(100)
    assert feed.order.count is None
    feed.add(End(1))
    assert (feed.order.count, feed.order.lost) == (1, 0)


def test_an_outside_sender_numbers_as_it_likes_and_its_count_decides():
    feed = Feed(relayed=None)
    assert feed.add(2**32 - 1, 2**32, 2**32 + 2) == [2**32 - 1, 2**32, 2**32 + 2] and feed.order.lost == 1
    feed.add(End(3))
    assert feed.order.lost == 0
    short = Feed(relayed=None)
    short.add(0, 1, End(5))
    assert short.order.lost == 3


def test_a_restart_does_not_hide_an_outside_senders_loss():
    feed = Feed(relayed=None)
    assert feed.add(0, 1, 2, 0, 1, End(4)) == [0, 1, 2, 0, 1]
    assert "restarted" in feed.warnings[0] and feed.order.lost == 2
