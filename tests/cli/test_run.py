import json
import os
import re
import signal
import subprocess
import sys

import pytest
from matplotlib.image import imread

import prgsync
from prgsync.cli.main import main
from prgsync.runtime.scripts import shipped_folder, shipped_scripts
from prgsync.sync import method_names
from toy_link import PATH as TOY
from toy_link import gain_db

PLAIN = """
from prgsync import Flowgraph, MseProbe, NrChannel, NrSource, Pdsch, Synchronizer

probe = MseProbe()
Flowgraph().connect(
    NrSource(Pdsch(n_rb=8, layers=4), frames=200, seed=1),
    NrChannel("TDL-C", delay_spread_s=300e-9, snr_db=10, seed=2),
    Synchronizer(method="triplet"),
    probe,
).run()
print(f"NMSE {probe.nmse_db:.1f} dB in {probe.frames} frames")
"""

SHORT = """
from prgsync import Flowgraph, MseProbe, PaperChannel, PaperSource

graph = Flowgraph().connect(PaperSource(frames=2), PaperChannel(), MseProbe(name={name!r}))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(*words):
        assert main(["run", *words, "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def test_the_table_shows_gain_and_what_each_method_knew(capsys):
    assert main(["run", TOY]) == 0
    out, err = capsys.readouterr()
    single, half = (line.split() for line in out.splitlines()[2:])
    assert (single[:3], single[-1]) == (["single", "told", "6"], "0.00")
    assert (half[:3], half[-1]) == (["half", "learned", "6"], "+6.02")
    assert "6/6 frames" in err


def test_flags_change_the_flowgraph(run):
    report = run(TOY, "--frames", "40", "--snr", "-1e1", "--method", "tenth", "--trust", "noise")
    assert report["frames"] == 40
    assert report["mse_db"] == {"tenth": pytest.approx(10 - gain_db("tenth"), abs=0.15)}
    assert report["gain_db"] == {"tenth": pytest.approx(gain_db("tenth"), abs=1e-3)}
    assert [row["statistics"] for row in report["results"]] == ["told", "told the noise"]


def test_the_seed_decides_the_numbers(run):
    default, zero, one = (run(TOY, *words)["nmse_db"] for words in ([], ["--seed", "0"], ["--seed", "1"]))
    assert default == zero != one


def test_no_frames_give_null_figures(run):
    assert run(TOY, "--frames", "0")["nmse_db"] == {"single": None, "half": None}


@pytest.mark.parametrize("name", ["nr_link", "custom_block"])
def test_every_mode_gives_the_same_numbers(run, name):
    modes = (["--transport", "direct"], ["--transport", "zmq"], ["--processes"])
    direct, threads, processes = (run(name, "--frames", "4", "--set", "n_rb=12", *mode) for mode in modes)
    assert direct == threads == processes
    assert len(direct["nmse_db"]) == 3
    assert min(direct["gain_db"].values()) == 0 < direct["gain_db"]["triplet"]


def test_workers_give_the_same_numbers_in_every_mode(run):
    words = ["nr_link", "--frames", "6", "--method", "auto", "--set", "n_rb=12", "auto.workers=2"]
    assert run(*words, "--transport", "direct") == run(*words) == run(*words, "--processes")


def test_the_papers_methods_rank_as_in_the_paper(run):
    nmse = run("paper_grid", "--frames", "8", "--snr", "20")["nmse_db"]
    assert nmse["single"] > nmse["pairwise"] > nmse["triplet"] > nmse["iterative"] > nmse["global"]


def test_a_better_estimate_gives_fewer_bit_errors(run):
    report = run("nr_equalizer", "--frames", "4", "--set", "n_rb=24")
    for figure in (report["evm_db"], report["ber"]):
        assert figure["perfect_csi"] < figure["auto"] < figure["single"]


def test_a_shipped_flowgraph_runs_as_a_plain_script():
    text = subprocess.check_output([sys.executable, shipped_scripts()["custom_block"]], text=True)
    assert [line.split()[0] for line in text.splitlines()[2:]] == ["single", "triplet", "blend"]


def test_a_plain_script_gets_its_results_and_further_methods(folder, capsys):
    (folder / "mine.py").write_text(PLAIN)
    assert main(["run", "mine.py", "--frames", "3", "--method", "triplet", "single", "--json"]) == 0
    out, err = capsys.readouterr()
    nmse = json.loads(out)["nmse_db"]
    assert list(nmse) == ["triplet", "single"]
    assert f"NMSE {nmse['triplet']:.1f} dB in 3 frames" in err


def test_scripts_that_run_twice_or_only_build(folder, run):
    head = SHORT.format(name=None)
    (folder / "twice.py").write_text(head + "graph.run()\ngraph.blocks[0].frames = 3\ngraph.run('direct')")
    (folder / "built.py").write_text(head)
    assert [report["frames"] for report in run("twice.py")["runs"]] == [2, 3]
    assert run("built.py")["frames"] == 2


def test_a_repeated_plot_neither_litters_nor_replaces(folder, run):
    for snr in ("10", "10", "20"):
        run(TOY, "--snr", snr, "--plot", "out/toy.png")
        if snr == "10":
            first = (folder / "out/toy.png").read_bytes()
    assert (folder / "out/toy.1.png").read_bytes() == first != (folder / "out/toy.png").read_bytes()
    run(TOY, "--plot", "out/toy.png", "--overwrite")
    assert sorted(os.listdir("out")) == ["toy.1.png", "toy.png"]
    assert imread("out/toy.png").std() > 0.05


def test_names_stay_text_in_tables_and_plots(folder, capsys):
    name = r"_[bold]$\broken{$"
    (folder / "odd.py").write_text(SHORT.format(name=name))
    assert main(["run", "odd.py", "--plot", "odd.svg"]) == 0
    assert name in capsys.readouterr().out
    assert (folder / "odd.svg").read_text().count(name) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([TOY, "--snr", "loud"], "snr_db must be a number"),
        ([TOY, "--snr", "nan"], "snr_db must be"),
        ([TOY, "--frames", "-1"], "frames must be at least 0"),
        ([TOY, "--seed", "-1"], "seed must be at least 0"),
        ([TOY, "--method", "magic"], "method must be one of single, half, tenth"),
        ([TOY, "--set", "lenght=3"], "'lenght'; choose from"),
        ([TOY, "--set", "ghost.d=3"], "no block 'ghost'"),
        ([TOY, "--set", "d"], "NAME=VALUE"),
        ([TOY, "--snr", "1", "--set", "snr_db=2"], "set twice"),
        ([TOY, "--plot", "toy.py"], "must end in .png"),
        ([TOY, "--transport", "direct", "--processes"], "need the transport 'zmq'"),
        (["nr_link", "--set", "layers=8"], "double-symbol"),
        (["pipeline", "--seed", "0"], "takes no options"),
        (["empty.py"], "builds no Flowgraph"),
        (["typo.py"], "typo.py: NameError: name 'prnt' is not defined (typo.py, line 2)"),
        (["syntax.py"], "syntax.py: SyntaxError"),
    ],
)
def test_mistakes_are_named(folder, capsys, words, message):
    for name, text in {"empty.py": "", "typo.py": "\nprnt(1)", "syntax.py": "def"}.items():
        (folder / name).write_text(text)
    assert main(["run", *words]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert message in err
    assert err.count("\n") == 1


def endless(folder, *words):
    """`prgsync run` in a process group of its own, once frames flow."""
    process = subprocess.Popen(
        [sys.executable, "-m", "prgsync.cli.main", "run", TOY, "--frames", "none", "--json", *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        env=os.environ | {"TMPDIR": str(folder)},
    )
    assert process.stderr.readline() == "toy_link: 0 frames\n"
    assert process.stderr.readline().endswith(" frames\n")
    return process


@pytest.mark.parametrize("words", [["--transport", "direct"], ["--processes"]], ids=["direct", "processes"])
def test_ctrl_c_prints_the_results_so_far(folder, words):
    with endless(folder, *words) as process:
        os.killpg(process.pid, signal.SIGINT)
        out, err = process.communicate()
    report = json.loads(out)
    assert (process.returncode, report["interrupted"]) == (130, True)
    assert report["mse_db"]["single"] == pytest.approx(-10, abs=1)
    assert "Traceback" not in err


def test_killing_the_command_leaves_no_process_or_socket(folder):
    with endless(folder, "--processes") as process:
        process.kill()
        out, _ = process.communicate(timeout=60)  # the pipes close when the last child has ended
    assert out == ""
    assert not list(folder.iterdir())


def test_print_results_prints_one_row_per_probe(capsys):
    channel, graph = prgsync.PaperChannel(), prgsync.Flowgraph()
    graph.connect(prgsync.PaperSource(frames=2), channel, prgsync.MseProbe(), prgsync.MseProbe())
    prgsync.print_results(graph.run())
    first, second = capsys.readouterr().out.splitlines()[2:]
    assert first.split() == ["mse_probe", "2", f"{graph.blocks[2].nmse_db:.2f}"]
    assert second.startswith("mse_probe #2")


def test_scripts_that_companion_writes_are_no_shipped_flowgraphs(tmp_path, monkeypatch):
    for example in shipped_folder("flowgraphs").glob("*.grc"):
        (tmp_path / (re.search(r"^    id: (\w+)", example.read_text(), re.M)[1] + ".py")).touch()
    (tmp_path / "link.py").touch()
    monkeypatch.setattr("prgsync.runtime.scripts.shipped_folder", lambda name: tmp_path)
    assert len(list(tmp_path.iterdir())) > 3 and list(shipped_scripts()) == ["link"]


def test_methods_take_commas_unless_a_name_holds_one(capsys, monkeypatch):
    monkeypatch.setattr(method_names, "registered", {})
    prgsync.register_method("a,b", lambda problem: problem.solve("single").channel)
    flags = ["--method", "single,pairwise", "a,b", "--frames", "1", "--set", "n_rb=4", "--json"]
    assert main(["run", "nr_link", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["nmse_db"].keys() == {"single", "pairwise", "a,b"}


def test_several_snrs_are_sent_to_sweep(capsys):
    assert main(["run", TOY, "--snr", "0,10"]) == 2
    assert "prgsync sweep" in capsys.readouterr().err
