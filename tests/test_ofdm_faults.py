"""Faults of a radio, which both demodulators must mend or name."""

import numpy as np
import pytest

from air import cell, receive
from prgsync import CarrierDemodulator, Frame, OfdmDemodulator, Pdsch

PDSCH, SLOT = Pdsch(24, 2, n_id=7), 7680
CLEAN_DB = -26  # At 30 dB SNR.

both = pytest.mark.parametrize("stated", [True, False])


def demodulator(sent, stated, start=None, pdsch=PDSCH, **settings):
    if stated:
        return OfdmDemodulator(pdsch, start, **sent.radio, **settings)
    slot = None if start is None else 0
    return CarrierDemodulator(7, pdsch.scs_hz, start_sample=start, slot=slot, **sent.radio, **settings)


def indices(frames):
    return [frame.meta["slot_index"] for frame in frames]


@both
@pytest.mark.parametrize("start", [None, 0])
@pytest.mark.parametrize(
    ("lost", "symbol"),
    [
        (1, 5.5),
        (-3, 12.5),
        (20, 0.5),
        (100, 4.2),
        (128, 8.5),
        (256, 4.2),
        (-128, 1.5),
        (548, 12.5),
        (-900, 6.5),
    ],
)
def test_lost_or_repeated_samples_cost_one_slot(lost, symbol, start, stated, caplog):
    sent, cut = cell(7, PDSCH, spread=0.02), int((3 + symbol / 14) * SLOT)
    frames = receive(demodulator(sent, stated, start), np.r_[sent.samples[:cut], sent.samples[cut + lost :]])
    assert indices(frames) == [0, 1, 2, 4, 5, 6]
    assert max(sent.errors_db(frames)) < CLEAN_DB
    assert frames[-1].meta["first_sample"] == pytest.approx(6 * SLOT - lost, abs=3)
    assert "the slot timing jumped" in caplog.text


@both
@pytest.mark.parametrize("lost", [1024, 1996, 2 * 61440])
def test_a_loss_at_an_alias_of_a_large_fft_or_of_whole_slots(lost, stated, caplog):
    sent, cut = cell(8, PDSCH, size=4096, spread=0.02), int(2.3 * 61440)
    frames = receive(demodulator(sent, stated), np.r_[sent.samples[:cut], sent.samples[cut + lost :]])
    assert indices(frames) == [0, 1, *range(3 + lost // 61440, 8)]
    assert max(sent.errors_db(frames)) < CLEAN_DB
    assert "samples were lost" in caplog.text


@both
@pytest.mark.parametrize(("lost", "declared"), [(100, 100), (-100, -100), (0, 700), (300, -50)])
def test_a_declared_jump_whether_true_or_false(lost, declared, stated, caplog):
    sent, cut = cell(7, PDSCH, spread=0.02), int(3.3 * SLOT)
    block = demodulator(sent, stated)
    frames = block.work(Frame(sent.samples[:cut], kind="waveform"))
    frames += block.work(
        Frame(sent.samples[cut + lost :], kind="waveform", meta={"first_sample": cut + declared})
    )
    frames += block.flush()
    assert indices(frames) == [0, 1, 2, 4, 5, 6]
    assert max(sent.errors_db(frames)) < CLEAN_DB
    assert ("are missing" if declared > 0 else "jumped back") in caplog.text
    assert ("the slot timing jumped" in caplog.text) == (lost != declared)


@both
@pytest.mark.parametrize(("subcarriers", "start"), [(0.6, None), (1, 0), (-2, None), (12, None), (-37.3, 0)])
def test_an_offset_of_subcarriers_is_removed_and_named(subcarriers, start, stated, caplog):
    sent = cell(3, PDSCH, spread=0.02)
    samples = sent.samples * np.exp(2j * np.pi * subcarriers / 512 * np.arange(3 * SLOT))[:, None]
    frames = receive(demodulator(sent, stated, start), samples)
    assert [frame.meta["cfo_hz"] for frame in frames] == pytest.approx([subcarriers * 30e3] * 3, abs=20)
    assert max(sent.errors_db(frames)) < CLEAN_DB
    assert f"{subcarriers:+.1f} subcarriers" in caplog.text


@pytest.mark.parametrize("subcarriers", [0.5, -0.5, 1.5])
def test_an_offset_between_two_subcarriers_does_not_shift_the_timing(subcarriers, caplog):
    pdsch = Pdsch(6, 1, first_rb=5, n_id=7, dmrs_symbols=(2, 7, 11), first_symbol=2)
    sent = cell(3, pdsch, rx=4, seed=141)
    samples = sent.samples * np.exp(2j * np.pi * subcarriers / 512 * np.arange(3 * SLOT))[:, None]
    frames = receive(demodulator(sent, True, pdsch=pdsch), samples)
    assert [frame.meta["cfo_hz"] for frame in frames] == pytest.approx([subcarriers * 30e3] * 3, abs=50)
    assert "jumped" not in caplog.text


def test_other_ports_are_not_taken_for_an_offset(caplog):
    sent = cell(3, PDSCH.replace(ports=(2, 3)))
    assert {round(f.meta["cfo_hz"], -3) for f in receive(demodulator(sent, False), sent.samples)} == {0}
    assert {round(f.meta["cfo_hz"], -3) for f in receive(demodulator(sent, True, 0), sent.samples)} == {0}
    assert "subcarriers" not in caplog.text


@pytest.mark.parametrize("above_db", [30, 60])
def test_a_loud_uplink_hides_no_slot(above_db, caplog):
    sent = cell(15, PDSCH, busy=lambda n: n % 5 < 3, uplink_db=above_db)
    frames = receive(demodulator(sent, True), sent.samples[3 * SLOT :])
    assert [frame.pdsch.slot for frame in frames] == [5, 6, 7, 10, 11, 12]
    assert max(sent.errors_db(frames)) < CLEAN_DB
    assert not caplog.records


@both
@pytest.mark.parametrize(
    ("scs_hz", "sent_hz", "told_hz"), [(30e3, 3426.6e6, 0), (30e3, 3489.42e6, 3.6e9), (60e3, 4700.01e6, 0)]
)
def test_a_wrong_carrier_frequency_is_corrected_on_a_single_slot(scs_hz, sent_hz, told_hz, stated, caplog):
    pdsch = PDSCH.replace(scs_hz=scs_hz)
    sent = cell(1, pdsch, scs_hz=scs_hz, carrier_hz=sent_hz, spread=0.02)
    frames = receive(demodulator(sent, stated, pdsch=pdsch, carrier_hz=told_hz), sent.samples)
    assert sent.errors_db(frames)[0] < CLEAN_DB
    named_hz = caplog.records[0].args[1] * 1e6
    turns_per_symbol = (sent_hz - named_hz) * 137 / 128 / scs_hz
    assert turns_per_symbol == pytest.approx(round(turns_per_symbol), abs=0.002)
    assert "check carrier_hz" in caplog.text


@both
def test_with_one_dmrs_symbol_the_data_show_a_wrong_carrier_frequency(stated, caplog):
    pdsch = PDSCH.replace(dmrs_symbols=(2,))
    sent = cell(1, pdsch, carrier_hz=3426.6e6, spread=0.02)
    receive(demodulator(sent, stated, pdsch=pdsch, carrier_hz=3426.6e6), sent.samples)
    assert not caplog.records
    receive(demodulator(sent, stated, pdsch=pdsch), sent.samples)
    assert "the slots are wrong: check carrier_hz" in caplog.text
    assert "0.360 or 1.320 or 2.280 or 3.240 MHz" in caplog.text  # 3426.6 is 1.32 + 892 * 3.84.
