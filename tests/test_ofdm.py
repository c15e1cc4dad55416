import logging
import tracemalloc

import numpy as np
import pytest

from air import air, receive
from prgsync import CollectSink, Flowgraph, Frame, InputError, NrSource, OfdmDemodulator, OfdmModulator, Pdsch
from signals import nmse_db, noise

PDSCH = Pdsch(16, 2, slot=18)  # An FFT of 256, a prefix of 18 and slots of 3840 samples.
SLOT = 3840
SPREAD = np.exp(-np.arange(10) / 2)


def places(slots):
    return [(slot.meta["first_sample"], slot.pdsch.slot) for slot in slots]


def residual_db(link, slots, start):
    """What is left of the slots once the known channel and data are taken out."""
    counts = [round((slot.meta["first_sample"] - start) / SLOT) for slot in slots]
    expected = [
        np.einsum("skrl,skl->skr", link.truth(slot, n, start + n * SLOT), link.sent[n].samples)
        for n, slot in zip(counts, slots, strict=True)
    ]
    return nmse_db([slot.samples for slot in slots], expected)


def waveform(samples, **fields):
    return Frame(samples, kind="waveform", **fields)


@pytest.mark.parametrize("start", [0, None])
@pytest.mark.parametrize("scs_hz", [15e3, 30e3, 60e3, 120e3])
def test_round_trip_in_a_flowgraph(scs_hz, start, caplog):
    pdsch = Pdsch(20, 3, first_rb=9, scs_hz=scs_hz, slot=7)
    radio = {"carrier_hz": 3_500_015e3, "carrier_rb": 25, "carrier_first_rb": 6}
    source, sent, got = NrSource(pdsch, frames=6), CollectSink(), CollectSink()
    modulator = OfdmModulator(768 * scs_hz, gain_db=-20, **radio)
    graph = Flowgraph().connect(source, modulator, OfdmDemodulator(pdsch, start, **radio), got)
    graph.connect(source, sent).run("direct")
    assert [(f.seq, f.pdsch, f.kind) for f in got.frames] == [(f.seq, f.pdsch, "slot") for f in sent.frames]
    assert nmse_db([f.samples for f in got.frames], [f.samples / 10 for f in sent.frames]) < -100
    assert got.frames[0].meta["modulation"] == "16QAM"
    assert not caplog.records


@pytest.mark.parametrize("start", [777, None])
def test_chunk_sizes_change_nothing(start):
    link = air(PDSCH, 5, snr_db=5, lead=777, tail=30, cfo_hz=500, powers=SPREAD)
    whole = receive(OfdmDemodulator(PDSCH, start), link.samples)
    assert len(whole) == 5
    random_cuts = np.sort(np.random.default_rng(0).integers(len(link.samples), size=40))
    for cuts in (random_cuts, np.arange(4500, 4700), np.arange(0, 5 * SLOT, SLOT)):
        pieces = receive(OfdmDemodulator(PDSCH, start), link.samples, cuts)
        assert places(pieces) == places(whole)
        np.testing.assert_array_equal([f.samples for f in pieces], [f.samples for f in whole])


def test_a_partial_slot_is_held_and_reported(caplog):
    samples, demodulator = air(PDSCH, 2).samples, OfdmDemodulator(PDSCH, 0)
    assert demodulator.work(waveform(samples[: SLOT - 1])) == []
    assert len(demodulator.work(waveform(samples[SLOT - 1 : SLOT]))) == 1
    assert demodulator.work(waveform(samples[SLOT:-1])) == []
    assert not caplog.records
    assert list(demodulator.flush()) == []
    assert "the last 3839 samples are less than a slot" in caplog.text


def test_noise_keeps_its_variance():
    samples = 0.5 * noise(np.random.default_rng(0), 4 * SLOT, 2)
    slots = receive(OfdmDemodulator(PDSCH, 0), samples)
    assert np.var([slot.samples for slot in slots]) == pytest.approx(0.25, rel=0.03)


@pytest.mark.parametrize(
    ("pdsch", "snr_db", "slots"),
    [
        (Pdsch(24, 4), -3, 4),
        (Pdsch(24, 2, dmrs_type=2, n_id=777, n_scid=1), 0, 4),
        (Pdsch(24, 1, prg_rb="wideband", cdm_groups=1, dmrs_symbols=(3,)), 10, 4),
        (Pdsch(11, 8, prg_rb=4, first_rb=3, dmrs_symbols=(2, 3), scs_hz=15e3), 0, 4),
        (Pdsch(6, 2, scs_hz=60e3, dmrs_symbols=(2, 7, 11)), 5, 8),
        (Pdsch(1, 2), 20, 21),
    ],
)
def test_timing_and_slot_number_are_found_under_precoding_noise_and_offset(pdsch, snr_db, slots):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        lead, first = int(rng.integers(9000)), pdsch.replace(slot=int(rng.integers(pdsch.slots_per_frame)))
        link = air(
            first, slots, snr_db=snr_db, lead=lead, tail=9, cfo_hz=-700, powers=(0.5, 0.3, 0.2), seed=seed
        )
        found = receive(OfdmDemodulator(pdsch), link.samples)
        assert [slot.pdsch for slot in found] == [frame.pdsch for frame in link.sent]
        assert abs(found[0].meta["first_sample"] - (lead + 0.7)) < 0.3 * 0.07 * link.rate / pdsch.scs_hz + 1


@pytest.mark.parametrize("cut", [4, 40, 300, 2000, SLOT - 40])
def test_a_stream_that_begins_inside_a_slot(cut):
    found = receive(OfdmDemodulator(PDSCH.replace(slot=0)), air(PDSCH, 3, snr_db=20).samples[cut:])
    assert places(found) == [(-cut, 18), (SLOT - cut, 19), (2 * SLOT - cut, 0)][cut > 9 :]


def test_a_signal_that_begins_after_a_long_time_is_found_from_its_first_slot(caplog):
    link = air(PDSCH, 4, snr_db=5, lead=50 * SLOT + 123)
    assert [slot.pdsch.slot for slot in receive(OfdmDemodulator(PDSCH), link.samples)] == [18, 19, 0, 1]
    assert caplog.text.count("still searching") == 1


def not_our_signal(kind):
    rng, count = np.random.default_rng(1), 23
    if kind == "noise":
        return noise(rng, count * SLOT, 2)
    if kind == "zeros":
        return np.zeros((count * SLOT, 2), np.complex64)
    if kind == "tone":
        return np.exp(0.3j * np.arange(count * SLOT))[:, None] + 0.01 * noise(rng, count * SLOT, 1)
    return air(PDSCH.replace(**{kind: 1}), count, snr_db=30).samples


@pytest.mark.parametrize("kind", ["noise", "zeros", "tone", "n_id", "n_scid"])
def test_nothing_but_the_dmrs_gives_a_lock(kind, caplog):
    demodulator = OfdmDemodulator(PDSCH)
    assert demodulator.work(waveform(not_our_signal(kind))) == []
    assert "no DM-RS in the 10 ms from sample 0" in caplog.text
    with pytest.raises(InputError, match="found no whole slot with its DM-RS in 88320 samples"):
        demodulator.flush()


def test_the_score_of_noise_is_exponential():
    slots = receive(
        OfdmDemodulator(PDSCH, 0, cfo_hz=0, advance=0), noise(np.random.default_rng(0), 200 * SLOT, 1)
    )
    scores = np.array([slot.meta["dmrs_score"] for slot in slots])
    assert scores.mean() == pytest.approx(1, abs=0.2)
    assert (scores > 2).mean() == pytest.approx(np.exp(-2), abs=0.06)


@pytest.mark.parametrize(
    ("start", "slot", "message"),
    [
        (500, 3, "slot 18 starts at 500"),
        (100, 18, "arrives +400 samples"),
        (470, 18, "arrives +30 samples"),
    ],
)
def test_a_wrong_start_or_slot_number_is_reported_and_mended(start, slot, message, caplog):
    samples = air(PDSCH, 3, snr_db=20, lead=500).samples
    slots = receive(OfdmDemodulator(PDSCH.replace(slot=slot), start), samples)
    assert places(slots) == [(500, 18), (500 + SLOT, 19), (500 + 2 * SLOT, 0)]
    assert message in caplog.text


def test_a_dmrs_that_never_comes_is_reported(caplog):
    assert len(receive(OfdmDemodulator(PDSCH.replace(n_id=9), 0), air(PDSCH, 3, snr_db=20).samples)) == 3
    assert "no DM-RS in the 3 slots" in caplog.text


def test_a_wrong_carrier_frequency_is_reported(caplog):
    samples = air(PDSCH, 4, snr_db=20, carrier_hz=3.6e9).samples
    receive(OfdmDemodulator(PDSCH, carrier_hz=3.6e9), samples)
    assert not caplog.records
    receive(OfdmDemodulator(PDSCH), samples)
    assert "check carrier_hz" in caplog.text


@pytest.mark.parametrize("dmrs_symbols", [(2,), (2, 11), (2, 3, 10, 11)])
@pytest.mark.parametrize("cfo_hz", [300, -900, 6000])
def test_a_carrier_offset_is_measured_and_its_leakage_removed(cfo_hz, dmrs_symbols):
    pdsch = PDSCH.replace(dmrs_symbols=dmrs_symbols)
    link = air(pdsch, 4, snr_db=50, cfo_hz=cfo_hz, powers=SPREAD[:5])
    slots = receive(OfdmDemodulator(pdsch, 0), link.samples)
    assert [slot.meta["cfo_hz"] for slot in slots] == pytest.approx([cfo_hz] * 4, abs=5)
    assert residual_db(link, slots, 0) < -52
    left_in = residual_db(link, receive(OfdmDemodulator(pdsch, 0, cfo_hz=0), link.samples), 0)
    assert left_in > 10 * np.log10((np.pi * cfo_hz / 30e3) ** 2 / 3) - 1


def test_a_given_carrier_offset_may_span_subcarriers():
    link = air(PDSCH, 3, lead=100, cfo_hz=123e3)
    assert residual_db(link, receive(OfdmDemodulator(PDSCH, cfo_hz=123e3), link.samples), 100) < -100


def test_no_offset_is_made_up():
    pdsch = PDSCH.replace(dmrs_symbols=(2,))
    slots = receive(OfdmDemodulator(pdsch, 0), air(pdsch, 10, snr_db=5).samples)
    assert {slot.meta["cfo_hz"] for slot in slots} == {0}


@pytest.mark.parametrize("subcarrier", [0, 20.4])
def test_a_spur_as_strong_as_the_signal_upsets_neither_timing_nor_offset(subcarrier):
    link = air(PDSCH, 6, snr_db=20, cfo_hz=4000)
    spur = np.exp(2j * np.pi * subcarrier / 256 * np.arange(6 * SLOT))[:, None]
    slots = receive(OfdmDemodulator(PDSCH), link.samples + spur)
    assert [slot.meta["first_sample"] for slot in slots] == pytest.approx(SLOT * np.arange(6), abs=2)
    assert slots[-1].meta["cfo_hz"] == pytest.approx(4000, abs=30)


@pytest.mark.parametrize("late", [-9, 0, 9])
def test_the_window_follows_a_start_that_is_half_a_prefix_off(late):
    link = air(PDSCH, 3, lead=100, tail=20, powers=SPREAD[:6])
    slots = receive(OfdmDemodulator(PDSCH, 100 + late), link.samples)
    assert slots[-1].meta["mean_delay_s"] * link.rate == pytest.approx(1.2 - late, abs=0.7)
    assert residual_db(link, slots, 100) < -60
    fixed = receive(OfdmDemodulator(PDSCH, 100 + late, advance=0, cfo_hz=0), link.samples)
    assert (residual_db(link, fixed, 100) > -20) == (late > 0)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale_changes_nothing(scale):
    samples = air(PDSCH, 3, snr_db=10, lead=50, cfo_hz=400).samples
    plain, scaled = (receive(OfdmDemodulator(PDSCH), x) for x in (samples, samples * np.float32(scale)))
    assert places(scaled) == places(plain)
    assert nmse_db([f.samples.astype(complex) / scale for f in scaled], [f.samples for f in plain]) < -80


def test_dead_and_noisy_antennas_do_not_stop_the_search():
    samples = air(PDSCH, 3, snr_db=10, lead=500, rx=4).samples
    samples[:, 0] = 0
    samples[:, 1] = 1000 * noise(np.random.default_rng(0), len(samples))
    assert places(receive(OfdmDemodulator(PDSCH), samples)) == [
        (500, 18),
        (500 + SLOT, 19),
        (500 + 2 * SLOT, 0),
    ]


def test_skipped_slots_are_silence_and_are_left_out_again(caplog):
    kept = [frame for frame in NrSource(PDSCH, 12).work() if frame.seq % 5 < 2]
    modulator = OfdmModulator()
    samples = np.concatenate([chunk.samples for frame in kept for chunk in modulator.work(frame)])
    assert len(samples) == 12 * SLOT
    samples = samples + 0.1 * noise(np.random.default_rng(0), *samples.shape)
    assert places(receive(OfdmDemodulator(PDSCH), samples)) == [(f.seq * SLOT, f.pdsch.slot) for f in kept]
    assert not caplog.records


@pytest.mark.parametrize("start", [0, None])
@pytest.mark.parametrize("frames_later", [0, 2**40])
def test_a_gap_with_known_positions_costs_only_its_slots(start, frames_later, caplog):
    link, demodulator, jump = air(PDSCH, 7), OfdmDemodulator(PDSCH, start), frames_later * 20 * SLOT
    slots = demodulator.work(waveform(link.samples[: 2 * SLOT + 5], meta={"first_sample": 0}))
    slots += demodulator.work(
        waveform(link.samples[4 * SLOT - 70 :], meta={"first_sample": 4 * SLOT - 70 + jump})
    )
    assert places(slots) == [(n * SLOT + jump * (n > 1), (18 + n) % 20) for n in (0, 1, 4, 5, 6)]
    assert f"samples {2 * SLOT + 5} to {4 * SLOT - 71 + jump} are missing" in caplog.text


def test_an_unmarked_gap_is_reported_and_the_timing_found_again(caplog):
    link = air(PDSCH, 8, snr_db=20)
    slots = receive(
        OfdmDemodulator(PDSCH), np.delete(link.samples, np.s_[3 * SLOT + 9 : 3 * SLOT + 1009], axis=0)
    )
    assert places(slots) == [(n * SLOT - 1000 * (n > 3), (18 + n) % 20) for n in (0, 1, 2, 4, 5, 6, 7)]
    assert "the slot timing jumped near sample 11520" in caplog.text


def test_the_timing_follows_a_drifting_clock(caplog):
    link = air(PDSCH, 40, snr_db=20, tail=10)
    slots = receive(OfdmDemodulator(PDSCH), np.delete(link.samples, np.s_[SLOT::SLOT], axis=0))
    assert len(slots) == 40
    assert max(abs(slot.meta["first_sample"] - n * (SLOT - 1)) for n, slot in enumerate(slots)) <= 9
    assert "jumped" not in caplog.text


@pytest.mark.parametrize("signal", [True, False])
def test_memory_stays_flat(signal, caplog):
    caplog.set_level(logging.ERROR)
    pdsch = Pdsch(8, 1)
    samples = air(pdsch, 20).samples if signal else noise(np.random.default_rng(0), 38400, 1)
    demodulator, held = OfdmDemodulator(pdsch), []
    tracemalloc.start()
    for _ in range(8):
        demodulator.work(waveform(samples.copy()))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[2] < 2 * samples.nbytes


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (waveform(np.full((9, 2), np.nan, complex)), "not finite"),
        (waveform(np.ones((9, 2))), "complex samples, not float64"),
        (waveform(np.ones((9, 3), complex)), "from 2 antennas to 3"),
        (waveform(np.ones((2, 900), complex)), "at most 64 antennas"),
        (waveform(np.ones((9, 2), complex), seq=3), "frames between 0 and 3 are missing"),
        (waveform(np.ones((9, 2), complex), meta={"first_sample": "x"}), "first_sample must be"),
        (waveform(np.ones((9, 2), complex), meta={"sample_rate_hz": 1e6}), r"sample rate is 1e\+06"),
        (Frame(np.ones((14, 192, 2), complex), pdsch=PDSCH), "of kind 'waveform'"),
    ],
)
def test_bad_waveforms_are_refused(second, message):
    demodulator = OfdmDemodulator(PDSCH)
    demodulator.work(waveform(np.ones((9, 2), complex)))
    with pytest.raises(InputError, match=message):
        demodulator.work(second)


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match=r"too little DM-RS.*start_sample"):
        OfdmDemodulator(Pdsch(1, 1, scs_hz=15e3))
    with pytest.raises(InputError, match="sample_rate_hz"):
        OfdmDemodulator(PDSCH, sample_rate_hz=5e6)
    modulator = OfdmModulator()
    modulator.work(next(NrSource(PDSCH).work()))
    for changed, message in [({"n_rb": 17}, "leaves the carrier"), ({"scs_hz": 60e3}, "scs_hz changed")]:
        with pytest.raises(InputError, match=message):
            modulator.work(next(NrSource(PDSCH.replace(**changed)).work()))
