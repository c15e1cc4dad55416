"""The two programs of docs/sdr.md, run as a user would."""

import re
import subprocess
import sys
from pathlib import Path

import pytest


def test_the_receiver_and_its_stand_in_gnb(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "sdr.md").read_text(encoding="utf-8")
    for name, code in re.findall(r"```python\n# (\S+)\n(.*?)```", page, re.DOTALL):
        # Socket files cannot collide with another run's.
        code = re.sub(r"\b(200\d)\b", r"ipc://\1", code)
        (tmp_path / name).write_text(code)
    with subprocess.Popen([sys.executable, "transmit.py"], cwd=tmp_path) as transmitter:
        try:
            printed = subprocess.check_output([sys.executable, "receive.py"], cwd=tmp_path, text=True)
            assert transmitter.wait(60) == 0
        finally:
            transmitter.kill()
    rows = [re.fullmatch(r"(\d+) \(14, 288, 2, 2\) (\S+)", line) for line in printed.splitlines()]
    assert [int(row[1]) for row in rows] == list(range(5, 15))
    assert [float(row[2]) for row in rows] == pytest.approx([1e-4] * 10, rel=0.4)
    assert {path.name for path in tmp_path.iterdir()} == {"receive.py", "transmit.py"}
