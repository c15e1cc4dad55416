import numpy as np
import pytest

from manual import examples
from prgsync import estimate
from prgsync.sync import method_names


def test_the_readmes_example_beats_per_prg_lmmse(capsys):
    (example,) = examples("README.md")
    probe = example["probe"]
    assert (probe.frames, capsys.readouterr().out) == (50, f"NMSE {probe.nmse_db:.1f} dB\n")
    assert -26 < probe.nmse_db < -23  # Per-PRG LMMSE gives about -20.5 dB.


def test_the_examples_of_the_estimator_page(monkeypatch):
    monkeypatch.setattr(method_names, "registered", {})
    calls, _ = examples("docs/estimator.md")
    result, truth = calls["result"], calls["slot"].truth
    assert result.error_var == pytest.approx(np.mean(abs(result.channel - truth) ** 2), rel=0.3)
    halfway = estimate(calls["observed"], (1, 24), method="halfway").channel
    single = estimate(calls["observed"], (1, 24), method="single").channel
    np.testing.assert_allclose(2 * halfway - single, calls["direct"].channel, atol=1e-5)
