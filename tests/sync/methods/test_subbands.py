import numpy as np
import pytest

from downlinks import Downlink
from prgsync import Pdsch, estimate_pdsch


@pytest.mark.parametrize(
    ("span_rb", "first_rb", "runs"), [(8, 0, [0, 4, 8, 12]), (8, 2, [0, 3, 7, 11, 15]), (2, 0, None)]
)
def test_auto_finds_the_subbands_and_gains_from_them(span_rb, first_rb, runs):
    frame, truth = Downlink(rx=4, tx=8, span_rb=span_rb).slot(0, Pdsch(n_rb=32, first_rb=first_rb, layers=2))
    auto, single = (estimate_pdsch(frame.samples, frame.pdsch, method=m) for m in ("auto", "single"))
    gain = 10 * np.log10(np.sum(abs(single.channel - truth) ** 2) / np.sum(abs(auto.channel - truth) ** 2))
    assert auto.report.get("runs") == runs
    assert gain > (1.5 if runs else -0.1)


def test_a_small_codebook_does_not_hide_the_poses():
    """Two precoders that differ by a pose make ragged runs, across which one channel goes on."""
    link, gains = Downlink(rx=4, tx=2, doppler_hz=100), []
    pair = link.precoders[:2].copy()
    for n in range(8):
        link.precoders = pair[link.rng.integers(2, size=len(link.precoders))]
        frame, truth = link.slot(9 * n, Pdsch(n_rb=48, layers=2))
        errors = [
            np.sum(abs(estimate_pdsch(frame.samples, frame.pdsch, method=m).channel - truth) ** 2)
            for m in ("single", "auto")
        ]
        gains.append(10 * np.log10(errors[0] / errors[1]))
    assert min(gains) > 3.5
