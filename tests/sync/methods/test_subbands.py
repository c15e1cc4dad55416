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
