import numpy as np
import pytest

from downlinks import Downlink, db, run
from manual import examples, listings
from prgsync import Pdsch
from prgsync.sync import combine, hypotheses


def test_the_readmes_example_beats_per_prg_lmmse(capsys):
    (example,) = examples("README.md")
    probe = example["probe"]
    assert (probe.frames, capsys.readouterr().out) == (50, f"NMSE {probe.nmse_db:.1f} dB\n")
    assert -26 < probe.nmse_db < -23  # Per-PRG LMMSE gives about -20.5 dB.


def test_the_example_of_the_estimator_page():
    (calls,) = examples("docs/estimator.md")
    result, truth = calls["result"], calls["slot"].truth
    assert result.error_var == pytest.approx(np.mean(abs(result.channel - truth) ** 2), rel=0.3)


def test_the_added_hypothesis_wins_where_it_is_true(monkeypatch):
    ladders = list(hypotheses.LADDERS)
    for module in hypotheses, combine:
        monkeypatch.setattr(module, "LADDERS", ladders)
    link = Downlink(span_rb=12)
    slots = [link.slot(n, Pdsch(48, 2)) for n in range(12)]
    before = run(slots, track=False)[1]
    exec(listings("docs/architecture.md", "python")[0], {})
    out, after, _ = run(slots, track=False)
    assert out[-1].meta["report"]["runs"] == [0, 6, 12, 18]
    assert db(before, after) > 0.5
