import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from prgsync import NrChannel, NrSource, Pdsch
from prgsync.cli.main import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_new_user_gets_from_nothing_to_a_picture(capsys):
    assert main(["run", "sample_capture"]) == 0
    command = capsys.readouterr().out.splitlines()[-1]
    assert (
        f"prgsync run sample_capture\n{command}\n"
        in (Path(__file__).parents[2] / "docs/captures.md").read_text()
    )
    assert main(shlex.split(command)[1:]) == 0
    line = capsys.readouterr().out.splitlines()[-1]
    pattern = (
        r"SNR (\S+) dB, delay spread (\S+) ns, Doppler (\S+) Hz, EVM (\S+) dB against the nearest 16QAM p"
    )
    snr_db, spread_ns, doppler_hz, evm_db = map(float, re.search(pattern, line).groups())
    assert snr_db == pytest.approx(22, abs=1.5) and -22 < evm_db < -14
    assert (spread_ns, doppler_hz) == pytest.approx((300, 100), rel=0.4)
    shape = "x".join(map(str, np.load("channel.npz")["channel"].shape))
    assert f"stored as {shape} (frame, " in line and line.endswith("skipped 3 slots without an allocation")
    assert imread("channel.png").std() > 0.05


@pytest.fixture
def slots():
    channel = NrChannel(snr_db=20, response=np.eye(2))
    grids = [channel.work(layers).samples for layers in NrSource(Pdsch(6, 2), 3, modulation="QPSK").work()]
    np.save("in.npy", np.transpose(grids, (2, 1, 3, 0)))
    Path("cell.json").write_text(json.dumps({"n_rb": 6, "layers": 2}))
    return "--axes subcarrier symbol rx frame in.npy --pdsch cell.json"


@pytest.mark.parametrize("output", ["out.npy", "out.mat", "out.sigmf"])
def test_the_closing_line_has_the_shape_as_stored_and_the_evm_of_white_noise(slots, output, capsys):
    assert main(f"estimate {slots} -o {output}".split()) == 0
    line = capsys.readouterr().out
    assert "stored as 72x14x2x2x3 (subcarrier, symbol, rx, layer, frame)" in line
    assert float(re.search(r"EVM (\S+) dB against the nearest QPSK p", line)[1]) == pytest.approx(
        -23, abs=0.7
    )


def test_an_earlier_plot_is_kept(slots):
    Path("sheet.svg").write_text("earlier")
    assert main(f"estimate {slots} -o out.npy --plot sheet.svg".split()) == 0
    assert Path("sheet.1.svg").read_text() == "earlier" and "<svg" in Path("sheet.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--n-id 99999", "--n-id must"),
        ("--dmrs-symbols 2 22", "each of --dmrs-symbols must"),
        ("--noise-var -1", "--noise-var must"),
        ("--antennas 0", "--antennas must"),
        ("--pdsch n_id.json --slot 3", "n_id.json: n_id must"),
        ("--first-symbol 4", "cell.json: dmrs_symbols .* --first-symbol"),
        ("--prior small.npz", "small.npz: prior covers"),
    ],
)
def test_an_error_blames_where_the_value_came_from(slots, flags, message, capsys):
    Path("n_id.json").write_text(json.dumps({"n_rb": 6, "layers": 2, "n_id": 99999}))
    np.savez("small.npz", time_cov=np.eye(3), freq_cov=np.eye(3))
    assert main(f"estimate {slots} -o out.npy {flags}".split()) == 2
    assert re.match(f"prgsync: error: {message}", capsys.readouterr().err.splitlines()[-1])
