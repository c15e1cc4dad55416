import numpy as np
import pytest

from peers import need
from prgsync import InputError, Pdsch
from prgsync.nr.waveform import Carrier, demodulate, modulate
from signals import nmse_db, noise

T_C = 1 / (480e3 * 4096)


def standard_waveform(grid, pdsch, rate, carrier_rb, f0):
    """TS 38.211 5.3.1 and 5.4 in seconds, one exponential per cell, mixed down from f0 again."""
    mu = round(np.log2(pdsch.scs_hz / 15e3))
    useful = 2048 * 64 / 2**mu * T_C
    prefixes = [(144 * 64 / 2**mu + 16 * 64 * (n in (0, 7 * 2**mu))) * T_C for n in range(14 * 2**mu)]
    k = 12 * pdsch.first_rb + np.arange(pdsch.subcarriers) - 12 * carrier_rb / 2
    pieces = []
    for symbol, cells in enumerate(grid):
        n = 14 * (pdsch.slot % 2**mu) + symbol
        start = sum(prefixes[:n]) + n * useful
        t = start + np.arange(round((prefixes[n] + useful) * rate)) / rate
        baseband = np.exp(2j * np.pi * pdsch.scs_hz * np.outer(t - prefixes[n] - start, k)) @ cells
        radio = baseband * np.exp(2j * np.pi * f0 * (t - start - prefixes[n]))[:, None]
        pieces.append(radio * np.exp(-2j * np.pi * f0 * t)[:, None])
    return np.concatenate(pieces) / np.sqrt(rate / pdsch.scs_hz)


@pytest.mark.parametrize(
    ("scs_hz", "slot", "size"),
    [
        (15e3, 0, 256),
        (15e3, 9, 384),
        (30e3, 0, 256),
        (30e3, 13, 768),
        *((60e3, n, 256) for n in (4, 5, 6, 39)),
        *((120e3, n, 256) for n in (0, 3, 4, 79)),
    ],
)
def test_both_directions_match_the_standard(scs_hz, slot, size):
    pdsch = Pdsch(5, 2, first_rb=3, scs_hz=scs_hz, slot=slot)
    carrier = Carrier.around(pdsch, size * scs_hz, 11, 0, 3_619_215e3)
    grid = noise(np.random.default_rng(slot), 14, 60, 2)
    expected = standard_waveform(grid, pdsch, size * scs_hz, 11, 3_619_215e3)
    assert len(expected) == carrier.length(slot)
    assert [carrier.slot_at(carrier.length(0, slot) + n) for n in (-1, 0)] == [slot - 1, slot]
    np.testing.assert_allclose(modulate(grid, carrier, pdsch), expected, atol=1e-6)
    for advance in (0, carrier.prefix // 3, carrier.prefix):
        np.testing.assert_allclose(demodulate(expected, carrier, pdsch, advance), grid, atol=1e-6)


@pytest.mark.parametrize(
    ("scs_hz", "slot", "long", "length"),
    [
        (15e3, 3, {0: 80, 7: 80}, 15360),
        (30e3, 1, {0: 88}, 15360),
        (60e3, 2, {0: 104}, 15376),
        (60e3, 3, {}, 15344),
    ],
)
def test_prefix_lengths(scs_hz, slot, long, length):
    carrier = Carrier(scs_hz, 1024, 51)
    assert list(np.diff(carrier.bodies(slot), prepend=-1024) - 1024) == [long.get(n, 72) for n in range(14)]
    assert carrier.length(slot) == length


@pytest.mark.parametrize(("n_rb", "size"), [(1, 128), (24, 512), (51, 1024), (106, 2048), (275, 4096)])
def test_default_fft_size(n_rb, size):
    assert Carrier.around(Pdsch(n_rb, 1)).fft_size == size


def test_an_advanced_window_takes_in_early_paths():
    pdsch = Pdsch(8, 1)
    carrier, grid = Carrier.around(pdsch, 256 * 30e3), noise(np.random.default_rng(0), 14, 96, 1)
    early = np.roll(modulate(grid, carrier, pdsch), -6, axis=0)
    expected = grid * np.exp(2j * np.pi * 6 * np.arange(-48, 48) / 256)[:, None]
    assert nmse_db(demodulate(early, carrier, pdsch, advance=6), expected) < -200
    assert nmse_db(demodulate(early, carrier, pdsch, advance=5), expected) > -40


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((20e6,), r"multiple of 3\.84e6 from 19\.2e6"),
        ((15.36e6,), "from 19.2e6"),
        ((float("nan"),), "sample_rate_hz"),
        ((None, 51, 3), "leaves the carrier, RB 3 to 53"),
        ((None, 49), "RB 2 to 49"),
        ((None, None, 2), "needs carrier_rb"),
    ],
)
def test_a_carrier_that_cannot_hold_the_slot_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Carrier.around(Pdsch(48, 1, first_rb=2), *arguments)


def test_sionna_gives_the_same_samples_and_cells():
    torch, ofdm = need("torch"), need("sionna.phy.ofdm")
    pdsch, prefixes = Pdsch(16, 2, scs_hz=15e3), np.array(2 * [20, *[18] * 6])
    carrier, grid = Carrier.around(pdsch), noise(np.random.default_rng(0), 14, 192, 2).astype(np.complex64)
    padded = np.pad(grid, ((0, 0), (32, 32), (0, 0))).transpose(2, 0, 1)
    theirs = ofdm.OFDMModulator(prefixes)(torch.from_numpy(padded)).numpy().T
    np.testing.assert_allclose(modulate(grid, carrier, pdsch), theirs, atol=1e-5)

    # Their stream begins at the most negative lag, which is our window advance.
    heard = noise(np.random.default_rng(1), len(theirs), 2).astype(np.complex64)
    cells = ofdm.OFDMDemodulator(256, -5, prefixes)(torch.from_numpy(np.roll(heard, 5, axis=0).T.copy()))
    ours = demodulate(heard, carrier, pdsch, advance=5)
    np.testing.assert_allclose(ours, np.moveaxis(cells.numpy(), 0, 2)[:, 32:-32], atol=1e-4)
