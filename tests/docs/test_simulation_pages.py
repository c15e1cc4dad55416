import re

from manual import examples
from peers import need


def test_the_examples_of_the_simulation_page():
    link, direct, given, paper = examples("docs/simulation.md")
    assert link["mse"].frames == 20 and link["mse"].nmse_db < -20
    assert link["perfect"].evm_db < link["estimated"].evm_db < link["perfect"].evm_db + 1.5
    assert 0 < link["perfect"].ber < link["estimated"].ber
    assert (abs(direct["error"]) ** 2).mean() < 0.03
    assert given["probe"].nmse_db < -17
    assert paper["probe"].nmse_db < -24


def test_the_examples_of_the_sionna_page(capsys):
    need("sionna.phy")
    cdl, custom, _ = examples("docs/sionna.md")
    assert cdl["probe"].nmse_db < -17 and custom["probe"].nmse_db < -15
    theirs, ours = map(float, re.findall(r"BLER (\S+)", capsys.readouterr().out))
    assert ours < theirs
