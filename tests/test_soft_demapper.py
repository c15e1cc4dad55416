import numpy as np
import pytest
from scipy.special import logsumexp

from prgsync import (
    BitsProbe,
    BlerProbe,
    CollectSink,
    Equalizer,
    Flowgraph,
    Frame,
    InputError,
    NrChannel,
    NrSource,
    Pdsch,
    PerfectCsi,
    SoftDemapper,
    estimate_pdsch,
)
from prgsync.nr.dmrs import data_mask
from prgsync.nr.qam import BITS_PER_SYMBOL, bits_of, symbols_of
from prgsync.receiver.detection.soft_bits import likeliest_modulation, soft_bits

ODD = Pdsch(8, 2, first_symbol=1, skip_rb=[3], cdm_groups=1)


def slot(pdsch=ODD, modulation="16QAM", **channel):
    return NrChannel(**channel).work(next(NrSource(pdsch, modulation=modulation).work()))


def standard_points(modulation):
    """All labels and their points, by the nested formula of TS 38.211 5.1."""
    size = BITS_PER_SYMBOL[modulation]
    labels = np.arange(2**size)[:, None] >> np.arange(size) & 1
    signs = (1 - 2 * labels).reshape(len(labels), -1, 2)
    axes = signs[:, -1]
    for depth in range(1, size // 2):
        axes = signs[:, -1 - depth] * (2**depth - axes)
    points = axes @ [1, 1j]
    return labels, points / np.sqrt(np.mean(abs(points) ** 2))


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
def test_labels_and_soft_bits_follow_the_standards_points(modulation):
    labels, points = standard_points(modulation)
    np.testing.assert_allclose(symbols_of(labels, modulation), points)
    np.testing.assert_array_equal(bits_of(points, modulation), labels)
    rng = np.random.default_rng(0)
    symbols, variances = rng.standard_normal((50, 2)) @ [0.7, 0.7j], 10 ** rng.uniform(-4, 1, 50)
    metric = -(abs(symbols[:, None] - points) ** 2) / variances[:, None]
    wanted = [logsumexp(metric[:, bit == 1], 1) - logsumexp(metric[:, bit == 0], 1) for bit in labels.T]
    np.testing.assert_allclose(
        soft_bits(symbols, variances, modulation).T, np.clip(wanted, -80, 80), atol=1e-4
    )


@pytest.mark.parametrize(
    ("modulation", "snr_db"), [("QPSK", 6), ("16QAM", 14), ("64QAM", 21), ("256QAM", 50)]
)
@pytest.mark.parametrize("understated", [1, 4])
def test_the_modulation_is_guessed(modulation, snr_db, understated):
    rng, variance = np.random.default_rng(1), 10 ** (-snr_db / 10)
    noise = rng.standard_normal((512, 2)) @ [1, 1j] * np.sqrt(variance / 2)
    symbols = rng.choice(standard_points(modulation)[1], 512) + noise
    assert likeliest_modulation(symbols, np.full(512, variance / understated)) == modulation


def test_without_a_map_the_symbols_are_the_equalizers():
    estimate = PerfectCsi().work(slot()).replace(error_var=0.03)
    soft, plain = SoftDemapper().work(estimate), Equalizer().work(estimate)
    np.testing.assert_allclose(soft.samples, plain.samples, atol=1e-4)
    assert soft.error_var == pytest.approx(plain.error_var, rel=1e-4)
    assert soft.meta["llr"].shape == (data_mask(ODD).sum(), 2, 4)


def test_qpsk_in_white_noise_has_its_known_capacity_across_sockets():
    probe, sink = BitsProbe(), CollectSink()
    source, channel = (
        NrSource(Pdsch(50, 1), 4, modulation="QPSK"),
        NrChannel(snr_db=0, response=np.ones((1, 1))),
    )
    Flowgraph().connect(source, channel, PerfectCsi(), SoftDemapper(), probe, sink).run("zmq")
    assert probe.bits_per_symbol == pytest.approx(2 * 0.486, abs=0.015)  # BPSK at an amplitude of one sigma
    assert sink.frames[0].meta["llr"].dtype == np.float32


def test_the_error_map_wins_bits_where_the_error_is_uneven():
    pdsch = Pdsch(24, 2, dmrs_symbols=(2, 5))
    received = slot(pdsch, "64QAM", snr_db=30, doppler_hz=700, rx=4)
    result = estimate_pdsch(received.samples, pdsch, method="single")
    mean = PerfectCsi().work(received).replace(samples=result.channel, error_var=result.error_var)
    mapped = mean.replace(meta={**mean.meta, "error_map": result.error_map.astype(np.float32)})
    probe, bits = BitsProbe(), []
    for frame in (mean, mapped, PerfectCsi().work(received)):
        probe.work(SoftDemapper().work(frame))
        bits.append(probe.last["bits_per_symbol"])
    assert bits[0] + 0.2 < bits[1] < bits[2] <= 6


def test_no_noise_gives_every_bit_and_no_channel_gives_none():
    estimate = PerfectCsi().work(slot(snr_db=np.inf))
    for frame, bits in ((estimate, 4), (estimate.replace(samples=0 * estimate.samples), 0)):
        probe = BitsProbe()
        probe.work(SoftDemapper().work(frame))
        assert probe.bits_per_symbol == pytest.approx(bits, abs=1e-4)


def test_what_is_missing_is_named():
    estimate = PerfectCsi().work(slot())
    with pytest.raises(InputError, match="does not name its modulation"):
        SoftDemapper().work(estimate.replace(meta={}))
    for errors in (np.ones((2, 2)), -np.ones((14, 96)), np.full((14, 96), np.nan)):
        with pytest.raises(InputError, match="error_map"):
            SoftDemapper("QPSK").work(estimate.replace(meta={"error_map": errors}))
    with pytest.raises(InputError, match="put a SoftDemapper"):
        BitsProbe().work(Equalizer().work(estimate))
    with pytest.raises(InputError, match="TransportDecoder"):
        BlerProbe().work(SoftDemapper().work(estimate))


def test_throughput_counts_a_shared_slot_once_and_idle_slots_too():
    probe, sent = BlerProbe(), np.ones(100, np.uint8)
    for index, decoded, crc_ok in ((5, sent, True), (5, sent, True), (6, 0 * sent, True), (8, sent, False)):
        meta = {"slot_index": index, "sent_blocks": [sent], "decoded_blocks": [decoded], "crc_ok": [crc_ok]}
        probe.work(Frame(np.ones((14, 12, 1)), pdsch=Pdsch(1, 1), kind="equalized", meta=meta))
    assert (probe.bler, probe.throughput_mbps) == pytest.approx((0.5, 1600 / 2e-3 / 1e6))
