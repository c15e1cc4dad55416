"""Streams that have run long enough for the demodulators to save on checks and searches."""

import logging
import warnings
from functools import cache

import numpy as np
import pytest

from air import cell, receive
from prgsync import CarrierDemodulator, OfdmDemodulator, Pdsch
from prgsync.receiver.timing import slot_stream

PDSCH, SLOT, RATE = Pdsch(24, 2, n_id=7), 7680, 15.36e6
CLEAN_DB = -26  # At 30 dB SNR.

both = pytest.mark.parametrize("stated", [True, False])


@cache
def sent(pause=range(0), slots=24):
    return cell(slots, PDSCH, spread=0.02, busy=lambda n: n not in pause)


def received(samples, stated, cuts=()):
    radio = {"sample_rate_hz": RATE, "carrier_rb": 24}
    return receive(
        OfdmDemodulator(PDSCH, **radio) if stated else CarrierDemodulator(7, **radio), samples, cuts
    )


def indices(frames):
    return [frame.meta["slot_index"] for frame in frames]


def counted(monkeypatch, name):
    """A list that grows with each call of a function of `slot_stream`."""
    calls, function = [], getattr(slot_stream, name)
    monkeypatch.setattr(slot_stream, name, lambda *arguments: calls.append(1) or function(*arguments))
    return calls


@both
@pytest.mark.parametrize(("scale", "dtype"), [(1e-4, "c8"), (3e4, "c16")])
def test_settled_slots_skip_the_checks_and_come_out_the_same(scale, dtype, stated, monkeypatch):
    samples, checks = (sent().samples * scale).astype(dtype), counted(monkeypatch, "slipped")
    frames = received(samples, stated, range(999, len(samples), 5000))
    assert len(checks) < 12
    monkeypatch.setattr(slot_stream, "_SETTLED", 999)
    for frame, checked in zip(frames, received(samples, stated), strict=True):
        assert frame.samples.dtype == dtype and frame.meta["first_sample"] == checked.meta["first_sample"]
        assert frame.meta["dmrs_score"] == pytest.approx(checked.meta["dmrs_score"], 0.01)
        assert np.std(frame.samples - checked.samples) < 0.03 * scale


@both
@pytest.mark.parametrize(
    ("lost", "symbol"), [(1, 5.5), (-3, 12.5), (20, 0.5), (4, 6.02), (128, 8.5), (-128, 1.5), (548, 12.5)]
)
def test_lost_or_repeated_samples_cost_one_slot(lost, symbol, stated, caplog):
    samples, cut = sent().samples, int((18 + symbol / 14) * SLOT)
    frames = received(np.r_[samples[:cut], samples[cut + lost :]], stated)
    assert indices(frames) == [n for n in range(24) if n != 18]
    assert max(sent().errors_db(frames)) < CLEAN_DB
    assert "the slot timing jumped" in caplog.text


@both
@pytest.mark.parametrize("step_hz", [150, -2000, 9000])
def test_a_step_of_the_offset_is_followed(step_hz, stated):
    seconds = np.maximum(np.arange(24 * SLOT) - 18 * SLOT, 0) / RATE
    frames = received(sent().samples * np.exp(2j * np.pi * step_hz * seconds)[:, None], stated)
    assert frames[-1].meta["cfo_hz"] == pytest.approx(step_hz, abs=20)
    assert max(sent().errors_db(frames[-3:])) < CLEAN_DB


@both
@pytest.mark.parametrize("lost", [0, 3000])
def test_a_pause_is_searched_once_and_again_when_a_signal_comes(lost, stated, monkeypatch):
    paused, searches = sent(range(12, 70), 90), counted(monkeypatch, "find_slot")
    frames = received(np.delete(paused.samples, np.s_[50 * SLOT : 50 * SLOT + lost], axis=0), stated)
    busy = [frame for frame in frames if frame.meta["dmrs_score"] > 12]
    assert indices(busy) == [*range(12), *range(70, 90)]
    assert max(paused.errors_db(busy)) < CLEAN_DB
    assert len(searches) <= 2 + bool(lost) * 2


@both
def test_silence_gives_no_numerical_warning(stated):
    samples = sent().samples.copy()
    samples[3 * SLOT + 4000 : 6 * SLOT] = samples[17 * SLOT + 4000 : 21 * SLOT] = 0
    with warnings.catch_warnings(action="error"):
        assert indices(received(samples, stated))[-3:] == [21, 22, 23]


@both
def test_a_slot_that_began_before_the_stream_is_not_said_to_be_at_a_negative_sample(stated, caplog):
    with caplog.at_level(logging.INFO, "prgsync"):
        received(sent().samples[500 : 3 * SLOT], stated)
    assert "before the stream" in caplog.text and "sample -" not in caplog.text
