import re
import runpy
from pathlib import Path

from manual import examples
from peers import need


def test_the_examples_of_the_simulation_page():
    link, given = examples("docs/simulation.md")
    assert link["estimated"].frames == 20
    assert link["perfect"].evm_db < link["estimated"].evm_db < link["perfect"].evm_db + 1.5
    assert 0 < link["perfect"].ber < link["estimated"].ber
    assert given["probe"].nmse_db < -17


def test_the_examples_of_the_allocations_page(capsys):
    _, played = examples("docs/allocations.md")
    assert played["probe"].frames == 12 and played["probe"].nmse_db < -12
    page = (Path(__file__).parents[2] / "docs" / "allocations.md").read_text(encoding="utf-8")
    assert f"```text\n{capsys.readouterr().out}```" in page


def test_the_shipped_cell_is_estimated_as_well_as_by_a_told_baseline():
    graph = runpy.run_path(str(Path(__file__).parents[2] / "flowgraphs" / "nr_cell.py"))["graph"]
    single, auto = (block for block in graph.blocks if block.id == "mse_probe")
    assert auto.frames >= 100 and auto.nmse_db < single.nmse_db < -20


def test_the_examples_of_the_sionna_page(capsys):
    need("sionna.phy")
    cdl, _ = examples("docs/sionna.md")
    assert cdl["probe"].nmse_db < -17
    theirs, ours = map(float, re.findall(r"BLER (\S+)", capsys.readouterr().out))
    assert ours < theirs
