"""The slots that are estimated, and estimators as contestants on them."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from prgsync.bench.timing import Contestant
from prgsync.channels import NrChannel
from prgsync.frame import Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.probes import MseProbe
from prgsync.sources import NrSource
from prgsync.sync.prior import Prior
from prgsync.synchronizer import Synchronizer

RADIO_FRAME = 20
WARM_UP = 2 * RADIO_FRAME
_LONGEST_FIT_S = 10.0


def channel() -> NrChannel:
    """TDL-C at 300 ns, 100 Hz and 10 dB, with a random unitary precoder on each PRG."""
    return NrChannel("TDL-C", delay_spread_s=300e-9, doppler_hz=100.0, snr_db=10.0, precoder="random", seed=2)


def slots(pdsch: Pdsch, count: int = RADIO_FRAME, *, same_number: bool = False) -> list[Frame]:
    """Consecutive slots. With `same_number` all carry the first one's DM-RS, as ready-made filters need."""
    sent, air = list(NrSource(pdsch, frames=count, seed=1).work()), channel()
    return [air.work(sent[0].replace(seq=n) if same_number else frame) for n, frame in enumerate(sent)]


def statistics(frame: Frame) -> dict[str, Any]:
    """The true statistics, as arguments of `estimate`."""
    assert frame.time_corr is not None and frame.freq_corr is not None
    return {"noise_var": frame.noise_var, "prior": Prior.from_lags(frame.time_corr, frame.freq_corr)}


def on_samples(function: Callable[[Any], Any], frames: Sequence[Frame]) -> Contestant:
    """A function of the samples. Each call gets a new copy, as if it had just arrived."""
    return Contestant(function, lambda n: frames[n % len(frames)].samples.copy())


def arriving(frames: Sequence[Frame], n: int) -> Frame:
    """Frame n of an endless stream that repeats `frames`, without what only a simulation knows."""
    frame = frames[n % len(frames)]
    return frame.replace(samples=frame.samples.copy(), seq=n, truth=None, sent=None)


def steady_block(frames: Sequence[Frame], **settings: Any) -> Contestant:
    """A Synchronizer that has already seen two radio frames."""
    contestant = Contestant(Synchronizer(**settings).work, lambda n: arriving(frames, n))
    for _ in range(WARM_UP):
        contestant.call()
    return contestant


def slot_seconds(stream: Sequence[Sequence[Frame]], **settings: Any) -> list[float]:
    """The time that a new blind Synchronizer takes for each slot's frames, after the first radio frame.

    No slot is repeated, since the channel would jump there and the block would have to learn it anew.
    """
    block, others = Synchronizer(trust="none", **settings), set(threading.enumerate())
    contestant = Contestant(
        lambda frames: list(map(block.work, frames)),
        lambda n: [frame.replace(samples=frame.samples.copy()) for frame in stream[n]],
    )
    for _ in stream:
        contestant.call()
    for learner in set(threading.enumerate()) - others:  # It would slow what is timed next.
        learner.join(_LONGEST_FIT_S)
    return contestant.seconds[RADIO_FRAME:]


def nmse_db(
    contestant: Contestant, frames: Sequence[Frame], finish: Callable[[Any], Any] | None = None
) -> float:
    """The error over one more pass through `frames`. Results are frames, or arrays after `finish`."""
    probe = MseProbe()
    for _ in frames:
        frame = frames[len(contestant.seconds) % len(frames)]
        result = contestant.call()
        if not isinstance(result, Frame):
            result = frame.replace(kind="estimate", samples=finish(result) if finish else result)
        probe.work(result.replace(truth=frame.truth))
    return probe.nmse_db
