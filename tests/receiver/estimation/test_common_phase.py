import numpy as np
import pytest

from downlinks import Downlink, db, run
from prgsync import InputError, ModelWarning, Pdsch, Synchronizer

pytestmark = pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")

PDSCH = Pdsch(n_rb=24, layers=2)
ONE_DMRS = PDSCH.replace(dmrs_symbols=(2,))
SETTLED = 20


def stream(pdsch, phases, **link):
    """The slots of a downlink that is turned by `phases` (slot, symbol)."""
    link = Downlink(rx=4, snr_db=25, span_rb=8, **link)
    return [link.slot(n, pdsch, np.exp(1j * row)[:, None, None, None]) for n, row in enumerate(phases)]


def phase_noise(first, count):
    steps = np.radians(2) * np.random.default_rng(1).standard_normal((count, 14))
    steps[:first] = 0
    return steps.cumsum().reshape(steps.shape)


def causes(frame):
    return frame.meta["report"].get("warnings", [])


@pytest.mark.parametrize("first", [0, SETTLED])
@pytest.mark.parametrize("pdsch", [PDSCH, ONE_DMRS])
def test_phase_noise_is_named_and_keeps_the_gain_of_tracking(pdsch, first):
    slots = stream(pdsch, phase_noise(first, 50))
    with pytest.warns(ModelWarning, match="phase noise"):
        out, errors, stated = run(slots)
    assert not any(map(causes, out[:first]))
    later = np.s_[SETTLED + 8 :]  # A walk that begins gently takes some slots to stand out.
    assert np.mean([causes(frame) == ["phase_noise"] for frame in out[later]]) > 0.9
    assert db(run(slots[later], track=False)[1], errors[later]) > 1
    unseen_doppler = 1 if pdsch is ONE_DMRS else 0
    assert -2 < db(stated[later], errors[later]) < 2 + unseen_doppler


@pytest.mark.parametrize("turned", [np.s_[:1], np.s_[12:]])
@pytest.mark.parametrize("angle", [0.3, np.pi / 4 - 0.05])
def test_a_step_beyond_the_dmrs_is_followed_in_its_own_slot(turned, angle):
    phases = np.zeros((SETTLED + 1, 14))
    phases[-1, turned] = angle
    slots = stream(PDSCH, phases)
    out, errors, stated = run(slots)
    assert causes(out[-1]) == ["gain_step"]
    assert db(errors[-1], run(stream(PDSCH, 0 * phases), track=False)[1][-1]) < 1
    assert abs(db(stated[-1], errors[-1])) < 1.5


@pytest.mark.parametrize("stride", [(1, 1), (7, 12)])
@pytest.mark.parametrize("symbols", [(2,), (2, 3)])
def test_a_carrier_offset_is_followed_with_one_dmrs_position(symbols, stride):
    slots = stream(PDSCH.replace(dmrs_symbols=symbols), np.zeros((90, 14)), offset_hz=200)
    slots = [(frame, truth[:: stride[0], :: stride[1]]) for frame, truth in slots]
    block = Synchronizer(symbol_stride=stride[0], subcarrier_stride=stride[1], error_map=True)
    out = [block.work(frame) for frame, _ in slots]
    errors = [np.mean(abs(o.samples - truth) ** 2) for o, (_, truth) in zip(out, slots, strict=True)]
    assert not any(map(causes, out))
    assert max(errors[SETTLED:]) < 10**-3.3  # Unfollowed, 200 Hz leave -10 dB.
    assert out[-1].meta["error_map"].mean() == pytest.approx(out[-1].error_var)


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_fade_is_followed_with_one_dmrs_position(seed):
    link = Downlink(seed, rx=1, tx=1, snr_db=35, doppler_hz=30, span_rb=4, stretch=0.03)
    slots = [link.slot(n, ONE_DMRS.replace(layers=1)) for n in range(100) if n % 5 < 3]
    out, errors, _ = run(slots)
    assert not any(map(causes, out))
    assert db(run(slots[10:], track=False)[1], errors[10:]) > 1


def test_without_checks_the_data_are_not_read():
    out, errors, _ = run(stream(PDSCH, phase_noise(0, 16)), check=False)
    assert not any(map(causes, out)) and errors.mean() > 10**-3.3


@pytest.mark.parametrize("pdsch", [PDSCH, ONE_DMRS])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_other_faults_are_still_named_under_phase_noise(pdsch):
    block, frames = Synchronizer(), [frame for frame, _ in stream(pdsch, phase_noise(0, 12))]
    assert [block.work(frame) for frame in frames][-1].meta["report"]["precoders"].strip("r")
    last = frames[-1]
    for fault in {"pdsch": last.pdsch.replace(n_id=5)}, {"samples": 0 * last.samples}:
        assert "signal" in causes(block.work(last.replace(**fault)))
    with pytest.raises(InputError, match="not finite"):
        block.work(last.replace(samples=last.samples * np.nan))
    for scale in 1e-18, 1e18:
        assert np.isfinite(block.work(last.replace(samples=last.samples * np.float32(scale))).samples).all()
    assert block.work(last.replace(samples=last.samples.astype(complex))).samples.dtype == complex
