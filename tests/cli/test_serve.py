import re
import signal
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import zmq

import prgsync
from linked import ANY_PORT, PATIENCE_S, Program, background, bare, command, free_port, pdu, send_all
from prgsync import Frame, LinkError
from prgsync.cli.main import main
from prgsync.wire import codec, pmt
from prgsync.wire.transport import Receiver, Sender

ROOT = Path(__file__).parents[2]
WAIT = {"timeout_s": PATIENCE_S}
SINGLE = "--method", "single"
PRG = (3, 4)


def observed(seed, dtype=np.complex64):
    rng = np.random.default_rng(seed)
    noisy = rng.standard_normal((2, 1, 1, 2, 2)) + 0.1 * rng.standard_normal((2, 6, 12, 2, 2))
    return (noisy[0] + 1j * noisy[1] if np.dtype(dtype).kind == "c" else noisy[0]).astype(dtype)


def stream(seqs):
    return [Frame(observed(seq), PRG, seq=seq) for seq in seqs]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_outside_program_is_answered_through_bad_frames_until_a_signal(stop, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "out"
    with ExitStack() as stack:
        push, address = stack.enter_context(bare(zmq.PUSH))
        pull, _ = stack.enter_context(bare(zmq.PULL, f"ipc://{path}", bind=False))
        server = stack.enter_context(command("serve", "--input", address, "--output", f"ipc://{path}"))
        for dtype in ("c8", "c16", "f4", "f8") if stop == signal.SIGINT else ("c8",):
            samples = observed(1, dtype)
            for data in b"hello", pdu(samples * np.nan, PRG), pdu(samples, PRG, tag=pmt.UInt64(7)):
                push.send(data)
            keys, vector = pmt.loads(pull.recv())
            assert vector.dtype == dtype and keys["prg"].tolist() == [3, 4] and keys["method"] == "auto"
            assert type(keys["tag"]) is pmt.UInt64 and keys["shape"].dtype == np.int32
            expected = prgsync.estimate(samples, PRG).channel
            np.testing.assert_allclose(vector.reshape(keys["shape"]), expected, atol=0.03)
            push.send(codec.encode_end(2))
            assert codec.decode(pull.recv()) == codec.End(2)
        server.process.send_signal(stop)
        assert server.ends() == 0
    assert "text, not a PMT" in server.log and "finite" in server.log and "Traceback" not in server.log
    assert not path.exists()


def servers(stack, count, sender, receiver, *flags):
    words = "serve", "--input", sender.address, "--output", ">" + receiver.address, *SINGLE, *flags
    return [stack.enter_context(command(*words)) for _ in range(count)]


def test_servers_share_a_stream_with_the_order_restored_and_refusals_counted(caplog):
    frames = stream(range(60))
    frames[17] = frames[17].replace(samples=np.full_like(frames[17].samples, np.inf))
    with ExitStack() as stack:
        sender = Sender(ANY_PORT, awaited=2, **WAIT)
        receiver = stack.enter_context(Receiver("@" + ANY_PORT, reorder_s=PATIENCE_S, **WAIT))
        programs = servers(stack, 2, sender, receiver, "--once")
        background(send_all, sender, frames)
        answers = list(receiver)
        assert [program.ends() for program in programs] == [0, 0]
    assert [answer.seq for answer in answers] == [seq for seq in range(60) if seq != 17]
    for answer in answers:
        assert np.abs(answer.samples - frames[answer.seq].samples).max() < 0.6
    shares = [int(re.search(r"answered (\d+) of a stream of 60", program.log)[1]) for program in programs]
    assert sum(shares) == 59 and min(shares) > 0
    assert (receiver.order.refused, receiver.order.lost) == (1, 0) and "refused frame 17" in caplog.text


def test_a_killed_servers_frames_are_reported():
    with ExitStack() as stack:
        sender = stack.enter_context(Sender(ANY_PORT, awaited=2, **WAIT))
        receiver = stack.enter_context(Receiver("@" + ANY_PORT, reorder_s=PATIENCE_S, **WAIT))
        survivor, victim = servers(stack, 2, sender, receiver)
        sender.wait(lambda: sender.peers == 2, "the servers")
        victim.process.send_signal(signal.SIGSTOP)
        for item in stream(range(6)):
            sender.put(item)
        victim.process.kill()
        sender.wait(lambda: sender.departures, "the kill")
        for item in stream(range(6, 10)):
            sender.put(item)
        sender.end()
        assert "answered 7 " in survivor.says("of a stream of 10")
        receiver.order.reorder_s, seqs = 0.2, []
        with pytest.raises(LinkError, match="stream of 10 frames is incomplete: 7 frames received, 3 lost"):
            seqs.extend(answer.seq for answer in receiver)
    assert seqs in ([0, 2, 4, 6, 7, 8, 9], [1, 3, 5, 6, 7, 8, 9])


def test_other_patterns_and_an_encrypted_side(tmp_path):
    for name in "ab":
        main(["keys", str(tmp_path / name)])
    sender = Sender(
        ANY_PORT, "pubsub", awaited=1, key=f"{tmp_path}/a.key_secret", allow=f"{tmp_path}/b.key", **WAIT
    )
    output = free_port()
    words = [
        "--input",
        sender.address,
        "--input-pattern",
        "pubsub",
        "--output",
        output,
        "--output-pattern",
        "reqrep",
    ]
    words += ["--key", tmp_path / "b.key_secret", "--input-allow", tmp_path / "a.key"]
    with (
        command("serve", *words, *SINGLE, "--once") as server,
        Receiver(output, "reqrep", **WAIT) as receiver,
    ):
        background(send_all, sender, stream(range(5)))
        assert [(answer.seq, answer.kind) for answer in receiver] == [(seq, "estimate") for seq in range(5)]
        assert server.ends() == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--input", "nowhere"], "no endpoint"), (["--method", "best"], "best"), (["--key", "k"], "--allow")],
)
def test_mistakes_get_one_line(flags, cause, capsys):
    assert main(["serve", "--input", free_port(), "--output", "*", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_the_outside_client_imports_nothing_of_ours_and_gains():
    script, ports = ROOT / "flowgraphs" / "outside_client.py", (free_port(), free_port())
    barred = "import runpy, sys; sys.modules['prgsync'] = None; del sys.argv[0]; "
    barred += "runpy.run_path(sys.argv[0], None, '__main__')"
    server = command("serve", "--input", ports[0], "--output", ports[1])
    with server, Program("-c", barred, script, *ports) as client:
        assert client.ends() == 0, client.log
    before, after = map(float, re.findall(r"NMSE (\S+) dB", client.out))
    assert after < before - 15 and "iq_check" not in server.log


def test_a_short_soak():
    with Program(ROOT / "tests" / "benchmarks" / "soak.py", "--frames", 2000, "--transport", "ipc") as soak:
        assert soak.ends() == 0 and soak.out.startswith("2000 frames in order")


def test_a_frame_without_a_channel_is_flagged_in_the_answer_and_in_one_line():
    with (
        bare(zmq.PUSH) as (push, address),
        bare(zmq.PULL) as (pull, back),
        command("serve", "--input", address, "--output", ">" + back, "--once") as server,
    ):
        reports = []
        for samples in observed(0, "f8"), 0 * observed(0, "f8"), 0 * observed(0, "f8"), observed(1, "f8"):
            push.send(pdu(samples, PRG))
            reports.append(pmt.loads(pull.recv())[0]["report"])
        push.send(codec.encode_end(4))
        assert server.ends() == 0
    assert [report["signal"] for report in reports] == [True, False, False, True]
    (line,) = [line for line in server.log.splitlines() if "no channel" in line]
    assert line.startswith(f"prgsync: warning: {address}: frame 1: ") and "ModelWarning" not in server.log
