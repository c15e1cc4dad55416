import math
import pickle

import numpy as np
import pytest

from prgsync import EvmProbe, Frame, InputError, MseProbe, NrSource, Pdsch, Reserved
from prgsync.nr.dmrs import data_mask

TRUTH = (np.random.default_rng(0).standard_normal((6, 8, 2, 2, 2)) @ [1, 1j]).astype(np.complex64)


def estimate(samples, truth=TRUTH, **fields):
    return Frame(samples, (3, 4), kind="estimate", truth=truth, **fields)


def test_nmse_is_a_ratio_of_sums_and_last_is_the_latest_frame():
    ones, probe = np.ones((6, 8, 1, 1)), MseProbe()
    first, second = estimate(1.1 * ones, ones, error_var=0.5), estimate(2 * ones, 3 * ones, error_var=1.5)
    assert probe.work(first) is first and probe.work(second) is second
    assert probe.frames == 2
    assert probe.nmse_db == pytest.approx(10 * math.log10(1.01 / 10))
    assert probe.summary() == pytest.approx(
        {"nmse_db": probe.nmse_db, "mse_db": 10 * math.log10(1.01 / 2), "error_var_db": 0}
    )
    assert probe.last["nmse_db"] == pytest.approx(10 * math.log10(1 / 9))
    probe.work(first.replace(error_var=None))
    assert "error_var_db" not in probe.summary()
    probe.reset()
    assert probe.frames == 0 and math.isnan(probe.nmse_db)


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1, 1e30])
def test_nmse_does_not_depend_on_scale(scale):
    probe, truth = MseProbe(), TRUTH * np.float32(scale)
    probe.work(estimate(truth * np.float32(1.01), truth))
    assert probe.nmse_db == pytest.approx(-40, abs=1e-3)


def test_a_coarse_estimate_is_held_against_its_own_cells():
    probe = MseProbe()
    probe.work(estimate(TRUTH[::4, ::3], stride=(4, 3)))
    assert probe.nmse_db == -math.inf


@pytest.mark.parametrize("stride", [(1, 1), (3, 5), (2, 12)])
def test_only_allocated_cells_count(stride):
    pdsch, truth = Pdsch(3, 1, first_symbol=2, n_symbols=10, skip_rb=[1]), np.ones((14, 36, 1, 1))
    samples = np.full(truth.shape, 99.0)
    samples[2:12, :12] = samples[2:12, 24:] = 1.1
    probe = MseProbe()
    probe.work(
        estimate(samples[:: stride[0], :: stride[1]], truth, pdsch=pdsch, stride=stride, error_var=0.1)
    )
    probe.work(estimate(samples[::14], truth, pdsch=pdsch, stride=(14, 1), error_var=5))
    assert math.isnan(probe.last["nmse_db"])
    assert probe.summary() == pytest.approx({"nmse_db": -20, "mse_db": -20, "error_var_db": -10})


def test_control_symbols_skipped_rbs_and_reserved_cells_are_not_data():
    pdsch = Pdsch(3, 1, first_symbol=2, skip_rb=[1], reserved=Reserved([5], [3]))
    frame, probe = next(NrSource(pdsch, modulation="QPSK").work()), EvmProbe()
    symbols = np.where(frame.samples == 0, 99, frame.samples)
    symbols[6, 0] *= -1
    probe.work(frame.replace(samples=symbols, kind="equalized", sent=frame.samples))
    assert probe.ber == pytest.approx(1 / (10 * 24 - 2))
    assert probe.evm_db == pytest.approx(10 * math.log10(4 / (10 * 24 - 2)), abs=1e-4)


def test_state_does_not_grow_with_the_stream():
    probe, sizes = MseProbe(), []
    for _ in range(2):
        for _ in range(300):
            probe.work(estimate(2 * TRUTH))
        sizes.append(len(pickle.dumps(probe)))
    assert sizes[1] <= sizes[0] + 8


def test_evm_and_bit_errors_count_data_cells_alone():
    frame = next(NrSource(Pdsch(1, 2), modulation="QPSK").work())
    symbols = np.where(data_mask(frame.pdsch)[..., None], frame.samples, 99)
    symbols[0, 0, 0] *= -1
    symbols[5, 3, 1] = symbols[5, 3, 1].conj()
    probe, equalized = EvmProbe(), frame.replace(samples=symbols, kind="equalized", sent=frame.samples)
    assert probe.work(equalized) is equalized
    assert probe.ber == pytest.approx(3 / (2 * 288))
    assert probe.evm_db == pytest.approx(10 * math.log10((4 + 2) / 288))
    probe.work(equalized.replace(meta={}))
    assert math.isnan(probe.last["ber"]) and probe.last["evm_db"] == pytest.approx(probe.evm_db)


def test_frames_that_cannot_be_measured_are_named_and_not_counted():
    layers = next(NrSource(Pdsch(1, 2)).work())
    equalized = layers.replace(kind="equalized", sent=layers.samples)
    for probe, frame, cause in [
        (MseProbe(), estimate(TRUTH, None), "no truth"),
        (MseProbe(), estimate(TRUTH[..., :1]), "shape"),
        (MseProbe(), estimate(TRUTH * np.nan), "not finite"),
        (MseProbe(), layers, "kind 'estimate'"),
        (EvmProbe(), layers, "kind 'equalized'"),
        (EvmProbe(), equalized.replace(sent=None), "no sent symbols"),
        (EvmProbe(), equalized.replace(sent=layers.samples[..., :1]), "shape"),
        (EvmProbe(), equalized.replace(meta={"modulation": "8PSK"}), "modulation must be"),
    ]:
        with pytest.raises(InputError, match=cause):
            probe.work(frame)
        assert probe.frames == 0
