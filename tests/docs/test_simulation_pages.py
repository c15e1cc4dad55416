import re
from pathlib import Path

from peers import need


def examples(page):
    """Run each Python example of a page in turn, and yield its variables."""
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        names = {}
        exec(code, names)
        yield names


def test_the_examples_of_the_simulation_page():
    link, direct, given, paper = examples("simulation.md")
    assert link["mse"].frames == 20 and link["mse"].nmse_db < -20
    assert link["perfect"].evm_db < link["estimated"].evm_db < link["perfect"].evm_db + 1.5
    assert 0 < link["perfect"].ber < link["estimated"].ber
    assert (abs(direct["error"]) ** 2).mean() < 0.03
    assert given["probe"].nmse_db < -17
    assert paper["probe"].nmse_db < -24


def test_the_examples_of_the_sionna_page(capsys):
    need("sionna.phy")
    cdl, custom, _ = examples("sionna.md")
    assert cdl["probe"].nmse_db < -17 and custom["probe"].nmse_db < -15
    theirs, ours = map(float, re.findall(r"BLER (\S+)", capsys.readouterr().out))
    assert ours < theirs
