"""Whole carriers: a cell whose allocations nobody states, other sample rates, and the modulator's sums."""

import numpy as np
import pytest

from air import cell, receive
from prgsync import CarrierDemodulator, Frame, InputError, NrSource, OfdmDemodulator, OfdmModulator, Pdsch
from signals import nmse_db, noise

SLOT = 7680


def tdd(n):
    return n % 5 < 3


def indices(frames):
    return [frame.meta["slot_index"] for frame in frames]


@pytest.mark.parametrize(
    ("scs_hz", "snr_db", "settings"),
    [
        (15e3, 40, {"spread": 0.2}),
        (30e3, -5, {"rx": 4}),
        (30e3, 10, {"doppler_hz": 600, "rx": 1}),
        (60e3, 25, {"uplink_db": 50}),
        (120e3, 20, {"uplink_db": 30}),
    ],
)
def test_every_slot_of_a_tdd_cell_comes_out_quietly(scs_hz, snr_db, settings, caplog):
    sent = cell(15, scs_hz=scs_hz, first_slot=7, snr_db=snr_db, busy=tdd, carrier_hz=3.6e9, **settings)
    samples = np.pad(sent.samples, ((0, 9), (0, 0)))
    frames = receive(CarrierDemodulator(7, scs_hz, carrier_hz=3.6e9, **sent.radio), samples)
    assert indices(frames) == list(range(7, 22))
    assert [f.meta["slot"] for f in frames] == [n % (scs_hz // 1500) for n in range(7, 22)]
    assert [f.meta["first_sample"] for f in frames] == pytest.approx(sent.starts, abs=12)
    assert max(sent.errors_db(frames, 7)) < 8 - min(snr_db, 30)
    assert {(f.kind, f.meta["n_id"], f.meta["scs_hz"]) for f in frames} == {("carrier", 7, scs_hz)}
    assert not caplog.records


@pytest.mark.parametrize("reference_rb", [0, 5])
def test_one_slot_of_4_rb_is_enough_even_if_it_is_sib1(reference_rb, caplog):
    pdsch = Pdsch(4, 1, first_rb=13, n_id=7, dmrs_symbols=(2, 7, 11), reference_rb=reference_rb)
    sent = cell(1, pdsch, first_slot=5, snr_db=80, spread=0)
    (frame,) = receive(CarrierDemodulator(7, **sent.radio), sent.samples)
    assert (frame.meta["slot"], frame.meta["first_sample"]) == (5, 0)
    assert nmse_db(frame.samples, sent.grids[0]) < -65
    assert not caplog.records


def test_4_rb_are_found_in_the_widest_carrier():
    pdsch = Pdsch(4, 1, first_rb=198, n_id=7, dmrs_symbols=(2, 7, 11))
    sent = cell(2, pdsch, n_rb=273, size=4096, first_slot=11, snr_db=15, spread=0)
    assert indices(receive(CarrierDemodulator(7, **sent.radio), sent.samples)) == [11, 12]


def test_a_capture_may_begin_inside_a_slot_and_in_a_pause():
    sent = cell(12, first_slot=17, busy=lambda n: n > 8, spread=0)
    frames = receive(CarrierDemodulator(7, **sent.radio), sent.samples[3000:])
    assert indices(frames) == list(range(18, 29))
    assert [f.meta["first_sample"] for f in frames] == [n * SLOT - 3000 for n in range(1, 12)]


@pytest.mark.parametrize("start", [None, 0])
@pytest.mark.parametrize("stated", [False, True])
def test_a_long_pause_is_quiet(stated, start, caplog):
    pdsch = Pdsch(8, 1, n_id=7)
    sent = cell(50, pdsch, n_rb=8, size=128, busy=lambda n: n in (0, 1, 45), spread=0, uplink_db=10)
    if stated:
        demodulator = OfdmDemodulator(pdsch, start, **sent.radio)
    else:
        demodulator = CarrierDemodulator(7, start_sample=start, **sent.radio)
    expected = [0, 1, 45] if stated and start is None else list(range(50))
    assert indices(receive(demodulator, sent.samples)) == expected
    assert not caplog.records


def test_another_cell_gives_no_lock():
    sent = cell(3)
    with pytest.raises(InputError, match=r"found no whole slot.*check n_id"):
        receive(CarrierDemodulator(6, **sent.radio), sent.samples)


def test_a_stated_allocation_may_use_every_field(caplog):
    fields = {"first_symbol": 4, "n_symbols": 7, "dmrs_symbols": (4, 8), "skip_rb": range(7, 12)}
    pdsch = Pdsch(18, 2, 4, first_rb=3, ports=(2, 3), reference_rb=1, dmrs_boost_db=0, **fields)
    sent = cell(4, pdsch, first_slot=3, snr_db=40)
    frames = receive(OfdmDemodulator(pdsch, **sent.radio), sent.samples)
    assert [frame.pdsch for frame in frames] == [pdsch.replace(slot=n) for n in range(3, 7)]
    assert max(sent.errors_db(frames, 3)) < -30
    assert not caplog.records


@pytest.mark.parametrize("rate", [9.6e6, 10e6, 12.5e6, 25e6, 20_000_123.4])
def test_other_sample_rates_are_clean(rate, caplog):
    sent = cell(3, rate=rate, snr_db=200, spread=0)
    frames = receive(CarrierDemodulator(7, start_sample=0, slot=0, **sent.radio), sent.samples)
    assert [f.meta["first_sample"] for f in frames] == [round(n * rate / 2000) for n in range(3)]
    assert nmse_db([f.samples for f in frames], sent.grids * (rate / 15.36e6) ** 0.5) < -60
    assert not caplog.records


def test_resampling_counts_the_inputs_samples_whatever_the_chunks():
    sent = cell(4, rate=10e6, spread=0)
    samples = np.pad(sent.samples, ((1234, 0), (0, 0)))
    whole = receive(CarrierDemodulator(7, **sent.radio), samples)
    assert [f.meta["first_sample"] for f in whole] == pytest.approx(1234 + 5000 * np.arange(4), abs=1)
    cuts = np.sort(np.random.default_rng(0).integers(len(samples), size=300))
    pieces = receive(CarrierDemodulator(7, **sent.radio), samples, cuts)
    np.testing.assert_array_equal([f.samples for f in pieces], [f.samples for f in whole])


def test_resampled_noise_keeps_its_variance():
    samples = noise(np.random.default_rng(0), 20000, 2)
    frames = receive(OfdmDemodulator(Pdsch(24, 1), 0, 10e6), samples)
    assert np.var([frame.samples for frame in frames]) == pytest.approx(1, rel=0.03)


def test_a_slot_number_needs_a_start():
    with pytest.raises(InputError, match="give both"):
        CarrierDemodulator(slot=3)


def test_the_modulator_adds_up_a_slots_frames_and_sends_idle_slots_as_silence():
    rng, modulator, chunks = np.random.default_rng(0), OfdmModulator(carrier_rb=8), []
    grids = np.zeros((27, 14, 96, 2), complex)
    for index, count, first_rb, layers in [(3, 2, 0, 2), (3, 2, 2, 1), (4, 2, 4, 1), (29, 2, 1, 1)]:
        cells, meta = noise(rng, 14, 48, layers), {"slot_index": index, "slot_allocations": count}
        grids[index - 3, :, 12 * first_rb : 12 * first_rb + 48, :layers] += cells
        pdsch = Pdsch(4, layers, first_rb=first_rb, slot=index % 20)
        chunks += modulator.work(Frame(cells, kind="layers", pdsch=pdsch, meta=meta | {"max_layers": 2}))
    samples = np.concatenate([chunk.samples for chunk in (*chunks, *modulator.flush())])
    windows = samples.reshape(27, -1, 2)[:, 2:].reshape(27, 14, 137, 2)[:, :, 9:]
    cells = np.fft.fftshift(np.fft.fft(windows, axis=2, norm="ortho"), axes=2)[:, :, 16:-16]
    np.testing.assert_allclose(cells, grids, atol=1e-5)


def test_whole_carriers_go_through_both_ways():
    radio = {"carrier_hz": 3.6e9, "carrier_rb": 24, "carrier_first_rb": 10}
    modulator = OfdmModulator(**radio)
    source = NrSource(Pdsch(20, 2, first_rb=12, slot=4), frames=6, tdd="DDU", users=2)
    samples = np.concatenate([chunk.samples for frame in source.work() for chunk in modulator.work(frame)])
    again = OfdmModulator(carrier_hz=3.6e9)
    chunks = [c for frame in receive(CarrierDemodulator(**radio), samples) for c in again.work(frame)]
    assert nmse_db(np.concatenate([chunk.samples for chunk in chunks]), samples) < -100
