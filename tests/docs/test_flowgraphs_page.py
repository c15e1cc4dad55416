import json
import re
from pathlib import Path

import numpy as np
import pytest

from prgsync import Frame
from prgsync.cli.main import main


def test_the_examples_of_the_flowgraph_page_run(capsys):
    page = (Path(__file__).parents[2] / "docs" / "flowgraphs.md").read_text()
    link, block = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {"__name__": __name__}
    exec(link + block, names)
    single, auto = capsys.readouterr().out.splitlines()[2:4]
    assert single.split()[:2] == ["single", "told"]
    assert float(auto.split()[-1]) > 1
    assert names["Gain"](20).work(Frame(np.ones((1, 1, 1, 1)), prg=(1, 1))).samples == pytest.approx(10)


def test_auto_gains_on_the_downlink_with_32_antennas(capsys):
    assert main(["run", "nr_downlink", "--frames", "8", "--set", "n_rb=12", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["gain_db"]["auto"] > 0
