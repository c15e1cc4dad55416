"""A server's loop: answer each frame of one link on another, for as long as it runs."""

import time
from collections.abc import Callable

from prgsync.errors import PrgsyncError
from prgsync.frame import Frame
from prgsync.wire import codec
from prgsync.wire.codec import Abort, End, Message, Refusal
from prgsync.wire.transport.frame_receiver import Receiver
from prgsync.wire.transport.frame_sender import Sender


def relay_stream(
    receiver: Receiver, sender: Sender, answer: Callable[[Frame], Frame], last: bool = False
) -> int:
    """Answer frames until an end frame comes, pass that on, and return its count.

    The first sender's stamps and count pass through. So any number of servers can share a stream, and
    the last receiver alone restores the order and checks the total. A frame for which `answer` raises
    is explained and skipped. With `last`, other senders on the input are seen out too, and counted.
    """
    ends: list[int] = []
    while message := receiver.take_straggler() if ends else receiver.take():
        if (count := _relay(message, receiver, sender, answer)) is not None:
            ends.append(count)
            if not last:
                break
    return sum(ends)


def _relay(
    message: Message, receiver: Receiver, sender: Sender, answer: Callable[[Frame], Frame]
) -> int | None:
    """Pass one message on. Returns the count of an end frame."""
    content, stamp = message.content, message.stamp
    if receiver.pattern == "pubsub":  # only here is a gap a loss, and not another server's share
        receiver.order.add(message, 0, time.monotonic())
        receiver.order.ready.clear()
    elif stamp:
        stamp = stamp._replace(relayed=True)
    if isinstance(content, (End, Abort)):
        sender.end(codec.pack(content, stamp))
        return content.count
    if isinstance(content, Frame):
        try:
            data = sender.pack(answer(content), stamp)
        except Exception as error:  # whatever one frame provokes, the next deserves its answer
            reason = str(error) if isinstance(error, PrgsyncError) else f"{type(error).__name__}: {error}"
            receiver.skip(f"frame {content.seq}: {reason}")
            content = Refusal(reason)
        else:
            sender.put_message(data)
            receiver.received += 1
    if isinstance(content, Refusal) and stamp:
        sender.put_message(codec.pack(content, stamp))
    return None
