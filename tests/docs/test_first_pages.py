import numpy as np
import pytest

from manual import examples


def test_the_readmes_example_beats_per_prg_lmmse(capsys):
    (example,) = examples("README.md")
    probe = example["probe"]
    assert (probe.frames, capsys.readouterr().out) == (50, f"NMSE {probe.nmse_db:.1f} dB\n")
    assert -26 < probe.nmse_db < -23  # Per-PRG LMMSE gives about -20.5 dB.


def test_the_example_of_the_estimator_page():
    (calls,) = examples("docs/estimator.md")
    result, truth = calls["result"], calls["slot"].truth
    assert result.error_var == pytest.approx(np.mean(abs(result.channel - truth) ** 2), rel=0.3)
