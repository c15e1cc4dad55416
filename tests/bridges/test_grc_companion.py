"""Block files and examples, compiled by the real `grcc` and run."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from peers import need
from prgsync import CollectSink, Flowgraph, MseProbe, NrChannel, NrSource, Pdsch, Synchronizer
from prgsync.catalog import block_classes
from prgsync.runtime.params import REQUIRED
from prgsync.runtime.scripts import shipped_folder
from prgsync.wire.transport import Receiver, Sender
from radio import grcc, python, user_environment
from stored_files import read

yaml = need("yaml")

EXAMPLES = shipped_folder("flowgraphs")
PRGSYNC = "-m", "prgsync.cli.main"


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    """The environment of a user who has run `prgsync grc install`."""
    environment = user_environment(tmp_path_factory.mktemp("home"))
    python(environment, *PRGSYNC, "grc", "install")
    return environment


def write_flowgraph(path, blocks, connections):
    """`blocks` maps a name to its id and parameters."""
    options = {"id": "made", "generate_options": "no_gui", "run_options": "run"}
    states = {"coordinate": [0, 0], "rotation": 0, "state": "enabled"}
    listed = [
        {"name": n, "id": kind, "parameters": given, "states": states} for n, (kind, given) in blocks.items()
    ]
    links = [[first, "out", second, "in"] for first, second in connections]
    data = {"options": {"parameters": options, "states": states}, "blocks": listed, "connections": links}
    path.write_text(yaml.safe_dump(data | {"metadata": {"file_format": 1}}))
    return path


def link(frames, snr_db):
    return NrSource(Pdsch(48, 4), frames=frames, seed=1), NrChannel(snr_db=snr_db, seed=2)


def direct_nmse_db(method, frames, snr_db):
    probe = MseProbe()
    Flowgraph().connect(*link(frames, snr_db), Synchronizer(method=method), probe).run("direct")
    return probe.nmse_db


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.grc")), ids=lambda path: path.stem)
def test_examples_name_only_fields_that_exist(example):
    """`grcc` gives a misspelt field its default without a word."""
    for block in yaml.safe_load(example.read_text())["blocks"]:
        if block["id"].startswith("prgsync_"):
            described = yaml.safe_load((shipped_folder("grc") / f"{block['id']}.block.yml").read_text())
            assert block["parameters"].keys() <= {field["id"] for field in described["parameters"]}


def test_the_nr_link_gives_the_numbers_of_direct_calls(user, tmp_path):
    script = grcc(user, EXAMPLES / "nr_link.grc", tmp_path)
    said = python(user, script, "--frames", 6, "--snr-db", 5, "--method", "triplet")
    found = {name: float(x) for name, x in re.findall(r"(\w+): frames=6 nmse_db=(\S+)", said)}
    wanted = {"synchronized": direct_nmse_db("triplet", 6, 5), "per_prg": direct_nmse_db("single", 6, 5)}
    assert found == pytest.approx(wanted, abs=0.01) and found["synchronized"] < found["per_prg"] < -5


def test_the_synchronizer_between_stock_zeromq_blocks(user, tmp_path):
    script = grcc(user, EXAMPLES / "zmq_synchronizer.grc", tmp_path)
    slots, probe, output = CollectSink(), MseProbe(), f"ipc://{tmp_path}/out"
    Flowgraph().connect(*link(4, 10), slots).run("direct")
    with Sender("tcp://127.0.0.1:*", timeout_s=400) as sender, Receiver(output, timeout_s=400) as receiver:
        command = [sys.executable, script, "--input-address", sender.address, "--output-address", output]
        with subprocess.Popen(command, env=user) as peer:
            try:
                for frame in slots.frames:
                    sender.put(frame)
                sender.end()
                for frame in receiver:
                    probe.work(frame)
                assert peer.wait(100) == 0
            finally:
                peer.kill()
    assert probe.frames == 4 and probe.nmse_db == pytest.approx(direct_nmse_db("auto", 4, 10), abs=0.01)


DRIVE_WINDOW = """
import json, sys, threading
import numpy as np
from PyQt5 import Qt
from gnuradio import gr
from live_nmse_grc import live_nmse_grc, snippets_main_after_init

class Tap(gr.sync_block):
    def __init__(self, length):
        super().__init__("tap", [np.float32] * 2, None)
        self.set_output_multiple(length)
        self.length, self.values = length, []

    def work(self, plotted, _):
        count = min(map(len, plotted))
        self.values += np.stack([line[self.length - 1 : count : self.length] for line in plotted], 1).tolist()
        return count

def settled():
    start = len(tap.values)
    while len(tap.values) < start + 32:  # more than all queues hold
        app.processEvents(Qt.QEventLoop.WaitForMoreEvents)
    return np.mean(tap.values[-6:], 0).tolist()

app, timer = Qt.QApplication([]), Qt.QTimer()
timer.start(20)
window = live_nmse_grc()
snippets_main_after_init(window)
tap = Tap(window.history)
window.connect(window.synchronized_trace, (tap, 0))
window.connect(window.per_prg_trace, (tap, 1))
window.start()
window.show()
figures = [settled()]
plot = window._plot_win
assert window.rect().contains(plot.mapTo(window, plot.rect().bottomRight())), "the axis is cut off"
window.set_snr_db(-1000)
slider = window.findChild(Qt.QSlider)
slider.setValue(slider.maximum())
window.findChild(Qt.QComboBox).setCurrentText("single")
figures.append(settled())
window.close()
print("figures", json.dumps([tap.values[0], *figures]))
"""


def test_the_live_plot_follows_the_slider_and_the_chooser(user, tmp_path):
    grcc(user, EXAMPLES / "live_nmse.grc", tmp_path)
    said = python(user, "-c", DRIVE_WINDOW, cwd=tmp_path)
    first, (chosen, baseline), (single, at_30_db) = json.loads(re.search("figures (.*)", said)[1])
    assert first == pytest.approx([direct_nmse_db(method, 1, 10) for method in ("auto", "single")], abs=0.01)
    assert chosen < baseline and at_30_db < baseline - 6 and single == pytest.approx(at_30_db, abs=0.5)
    assert "snr_db must be at least" in said  # logged, since an exception would abort Qt


COMPARE_DEFAULTS = """
from made import made
for adapter in vars(made()).values():
    if block := getattr(adapter, "__dict__", {}).get("block"):
        changed = [name for name, param in block.params.items() if getattr(block, name) != param.default]
        print("made", block.id, *changed)
"""


def test_every_block_compiles_to_its_declared_defaults(user, tmp_path):
    classes, blocks, connections, wanted = block_classes(), {}, [], set()
    for name, cls in classes.items():
        required = [key for key, declared in cls.params.items() if declared.default is REQUIRED]
        given = {key: "print" if key == "callback" else "tcp://127.0.0.1:1" for key in required}
        blocks[f"my_{name}"] = f"prgsync_{name}", given
        wanted.add(" ".join([name, *required]))
        ports = yaml.safe_load((shipped_folder("grc") / f"prgsync_{name}.block.yml").read_text())
        connections += [("my_nr_source", f"my_{name}")] * ("inputs" in ports)
        connections += [(f"my_{name}", "my_null_sink")] * ("outputs" in ports)
    grcc(user, write_flowgraph(tmp_path / "all.grc", blocks, sorted(set(connections))), tmp_path)
    assert set(re.findall("made (.*)", python(user, "-c", COMPARE_DEFAULTS, cwd=tmp_path))) == wanted


def test_any_allocation_and_any_input_can_be_typed(user, tmp_path):
    fields = {"first_symbol": "2", "skip_rb": "range(3, 6)", "ports": "3, 2, 1, 0", "dmrs_boost_db": "-1.5"}
    fields["reserved"] = "[dict(symbols=[4, 8], subcarriers=[1])]"
    given = {f"pdsch_{name}": text for name, text in fields.items()} | {"frames": "1"}
    blocks = {
        "source": ("prgsync_nr_source", given),
        "sink": ("prgsync_file_sink", {"path": "a.npz"}),
        "antennas": (
            "prgsync_file_source",
            {"path": "0.dat", "more_paths": "['1.dat']", "sample_type": "'sc16'"},
        ),
        "joined": ("prgsync_file_sink", {"path": "both.sc16"}),
    }
    (tmp_path / "0.dat").write_bytes(b"aaaaAAAA")
    (tmp_path / "1.dat").write_bytes(b"bbbbBBBB")
    flowgraph = write_flowgraph(tmp_path / "any.grc", blocks, [("source", "sink"), ("antennas", "joined")])
    python(user, grcc(user, flowgraph, tmp_path), cwd=tmp_path)
    reserved = {"symbols": (4, 8), "subcarriers": (1,)}
    wanted = Pdsch(48, 4, first_symbol=2, skip_rb=(3, 4, 5), ports=(3, 2, 1, 0), dmrs_boost_db=-1.5)
    assert [frame.pdsch for frame in read(tmp_path / "a.npz")] == [wanted.replace(reserved=reserved)]
    assert (tmp_path / "both.sc16").read_bytes() == b"aaaabbbbAAAABBBB"


def test_values_out_of_range_fail_to_compile(user, tmp_path):
    given = {"pdsch_n_rb": "276", "modulation": "17QAM", "frames": "-1"}
    blocks = {"source": ("prgsync_nr_source", given), "sink": ("prgsync_csv_sink", {})}
    with pytest.raises(AssertionError) as caught:
        grcc(user, write_flowgraph(tmp_path / "bad.grc", blocks, [("source", "sink")]), tmp_path)
    for check in ("1 <= pdsch_n_rb <= 275", "modulation in [", "0 <= frames", "path != ''"):
        assert check in str(caught.value)


TEXT = """it's "${1/0}" <% 1/0 %> \\n # é"""
OWN_BLOCK = f'''
import json
from prgsync import Block, Pdsch, param

class Note(Block):
    """Write ${{1/0}} down: all of it."""

    text: str = param("", "${{ 1/0 }}")
    preset: str = param({TEXT!r}, "Preset", choices=({TEXT!r}, "other"))
    comment: str | None = param(None, "Has a name that Companion uses")
    taps: tuple[int, ...] = param((1,), "Taps")
    scale: object = param(abs, "Has a default that is no literal")
    pdsch: Pdsch | None = param(None, "Optional")

    def work(self, frame):
        if frame.seq == 2:
            raise KeyError("third frame")
        values = self.text, self.preset, self.comment, self.taps, self.scale(-3), self.pdsch.dmrs_symbols
        print("note", json.dumps(values))
        return frame
'''


def test_a_users_block_runs_and_their_text_stays_text(user, tmp_path):
    script = tmp_path / "my ${blocks} <%'.py"
    script.write_text(OWN_BLOCK, encoding="utf-8")
    python(user, *PRGSYNC, "grc", "install", script.name, cwd=tmp_path)
    given = {"text": TEXT, "taps": "2, 3", "pdsch": "True", "pdsch_dmrs_symbols": "2, 7, 11"}
    blocks = {"source": ("prgsync_paper_source", {"frames": ""}), "noter": ("prgsync_user_note", given)}
    blocks["sink"] = "prgsync_null_sink", {}
    flowgraph = write_flowgraph(tmp_path / "own.grc", blocks, [("source", "noter"), ("noter", "sink")])
    said = python(user, grcc(user, flowgraph, tmp_path), status=1)
    notes = [json.loads(line) for line in re.findall("note (.*)", said)]
    assert notes == [[TEXT, TEXT, None, [2, 3], 3, [2, 7, 11]]] * 2
    assert "BlockError: noter: KeyError: 'third frame'" in said


def test_install_keeps_the_users_configuration(tmp_path):
    user, config, older = user_environment(tmp_path), tmp_path / "dotfiles.conf", tmp_path / "older"
    older.mkdir()
    (older / "prgsync_synchronizer.block.yml").touch()
    text = (
        "# mine\r\n[grc]\r\nlocal_blocks_path = /my/blocks:{} # why\r\n\r\n[a]\r\nlocal_blocks_path = x\r\n"
    )
    config.write_bytes(text.format(older).encode())
    (tmp_path / ".gnuradio").mkdir()
    (tmp_path / ".gnuradio/config.conf").symlink_to(config)
    for _ in range(2):
        python(user, *PRGSYNC, "grc", "install")
        assert config.read_bytes().decode() == text.format(shipped_folder("grc"))
    config.write_text("[grc]\nnot an option\n")
    assert "so it is unchanged" in python(user, *PRGSYNC, "grc", "install", status=2)
    assert config.read_text() == "[grc]\nnot an option\n"


def test_open_starts_companion_under_this_python(user, tmp_path):
    stand_in = tmp_path / "gnuradio-companion"
    stand_in.write_text("#!/bin/false\nimport sys\nprint(sys.executable, *sys.argv[1:])")
    stand_in.chmod(0o755)
    said = python(user | {"PATH": str(tmp_path)}, *PRGSYNC, "grc", "open", "nr_link.grc", cwd=EXAMPLES)
    assert f"{sys.executable} {EXAMPLES / 'nr_link.grc'}" in said
    assert "there is no file absent.grc" in python(user, *PRGSYNC, "grc", "open", "absent.grc", status=2)


def test_the_manuals_python_flowgraph(user):
    page = (Path(__file__).parents[2] / "docs/gnuradio.md").read_text()
    said = python(user, "-c", re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    assert float(re.search(r"NMSE (\S+) dB", said)[1]) < -15
