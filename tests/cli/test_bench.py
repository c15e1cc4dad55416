import json
import re
from pathlib import Path

import numpy as np
import pytest

from prgsync import bench
from prgsync.bench.results import QUICK, Section
from prgsync.cli.main import main


@pytest.fixture
def measured(monkeypatch):
    """Sections with known figures; `hop` is interrupted."""
    calls = []

    def measure(name, effort):
        if name == "hop":
            raise KeyboardInterrupt
        calls.append((name, effort))
        section = Section(f"About {name}", notes=["A note."])
        section.row("273 RB", "auto", median_ms=1.234, nmse_db=-15.5, speedup=None)
        section.at_least("Quick", 4.5, 4)
        section.at_most("Small", 512.0, 500)
        section.at_least("Absent", None, 8)
        return section

    monkeypatch.setattr(bench, "measure", measure)
    return calls


def test_the_tables_mark_each_target(measured, capsys):
    assert main(["bench", "methods", "--quick"]) == 0
    assert measured == [("methods", QUICK)]
    out = capsys.readouterr().out
    for line in (
        "auto +1.23 +-15.50",
        "Quick +4.50 +>= 4 +met",
        "Small +512 +<= 500 +MISSED",
        "Absent +>= 8 +not measured",
    ):
        assert re.search(line, out)
    assert "1 met, 1 missed, 1 not measured" in out and "A note." in out and np.__version__ in out


def test_json_holds_the_machine_and_the_sections_before_ctrl_c(measured, capsys, tmp_path):
    assert main(["bench", "--json", "-o", str(path := tmp_path / "figures.json")]) == 130
    report = json.loads(capsys.readouterr().out)
    assert report == json.loads(path.read_text())
    assert list(report["sections"]) == list(bench.SECTIONS)[: list(bench.SECTIONS).index("hop")]
    assert report["interrupted"] and report["hardware"]["cores"] >= 1
    assert report["versions"]["numpy"] == np.__version__
    assert [target["met"] for target in report["sections"]["codec"]["targets"]] == [True, False, None]


@pytest.mark.parametrize("names", [["live"], ["realtime"], ["live", "realtime"]])
def test_real_time_has_two_names_and_runs_once(names, measured, capsys):
    assert main(["bench", *names, "--json"]) == 0
    assert len(measured) == 1 and list(json.loads(capsys.readouterr().out)["sections"]) == names[-1:]


def test_mistakes_stop_it_before_any_measuring(measured, capsys, tmp_path):
    (path := tmp_path / "figures.json").write_text("earlier")
    assert main(["bench", "methods", "-o", str(path)]) == main(["bench", "methods", "speed"]) == 2
    assert "no section 'speed'; choose from methods" in capsys.readouterr().err
    assert not measured and path.read_text() == "earlier"


def test_the_manual_gives_the_method_of_every_section():
    page = (Path(__file__).parents[2] / "docs" / "speed.md").read_text()
    assert all(f"\n| `{name}` |" in page for name in bench.SECTIONS)
