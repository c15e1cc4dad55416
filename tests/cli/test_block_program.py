import json
import signal
from pathlib import Path

import numpy as np
import pytest
import zmq

from linked import PATIENCE_S, Program, background, bare, command, frame, free_port, pdu
from prgsync import Flowgraph, MseProbe, NrChannel, NrSource, Pdsch, Synchronizer
from prgsync.cli.main import main
from prgsync.wire import codec

GAIN = '''
from prgsync import Block, param

class Gain(Block):
    """Scale every sample."""

    db: float = param(0.0, "Gain", unit="dB")

    def work(self, frame):
        return frame.replace(samples=frame.samples * 10 ** (self.db / 20))
'''


def test_the_pipeline_of_programs_gives_the_numbers_of_one_flowgraph():
    probe = MseProbe()
    Flowgraph().connect(
        NrSource(Pdsch(24, 2), frames=40, seed=1),
        NrChannel("TDL-C", snr_db=10, seed=2),
        Synchronizer("triplet"),
        probe,
    ).run("direct")
    with Program(Path(__file__).parents[2] / "flowgraphs" / "pipeline.py") as pipeline:
        assert pipeline.ends() == 0, pipeline.log
    assert json.loads(pipeline.out) == pytest.approx({"frames": 40, **probe.summary()}, abs=1e-3)


def test_a_users_block_runs_between_outside_sockets(tmp_path):
    (tmp_path / "gain.py").write_text(GAIN)
    output = free_port()
    with bare(zmq.PUSH) as (push, address), bare(zmq.PULL, output, bind=False) as (pull, _):
        words = ["--db", "20", "--input", address, "--input-frames", "1", "--output", output]
        running = background(main, ["block", f"{tmp_path}/gain.py:Gain", *words])
        push.send(pdu(frame(2).samples))
        np.testing.assert_allclose(codec.decode(pull.recv()).samples, 20 + 10j)
        assert codec.decode(pull.recv()) == codec.End(1) and running.result(PATIENCE_S) == 0


def test_a_signal_ends_a_block_and_removes_its_socket_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "out"
    with (
        command("block", "paper_source", "--frames", "none", "--output", f"ipc://{path}") as source,
        bare(zmq.PULL, f"ipc://{path}", bind=False) as (pull, _),
    ):
        assert codec.decode(pull.recv()).kind == "field"
        source.process.send_signal(signal.SIGTERM)
        assert source.ends() == 130
    assert not path.exists() and "Traceback" not in source.log


def test_a_sender_without_a_peer_says_what_it_did_not_send(capsys):
    assert main(["block", "paper_source", "--output", "*", "--link-timeout-s", "0.05"]) == 2
    unsent, error = capsys.readouterr().err.splitlines()
    assert "1 frame was not sent" in unsent and "no peer has connected" in error


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("no_such", "no block"),
        ("zmq_sink", "--input and --output"),
        ("nr_source", "needs an --output"),
        ("nr_source --input 1 --output 2", "takes no --input"),
        ("nr_channel --output 2", "needs an --input"),
        ("null_sink --input 1 --output 2", "takes no --output"),
        ("nr_source --output 1 --n-rb 0", "n_rb"),
        ("nr_source --output 1 --colour red", "--colour"),
    ],
)
def test_mistakes_get_one_line(words, cause, capsys):
    assert main(["block", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
