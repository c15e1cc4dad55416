import shutil

import pytest
import zmq
import zmq.auth

from linked import ANY_PORT, PATIENCE_S, background, bare, frame, logged, send_all
from prgsync import InputError, LinkError
from prgsync.cli.main import main
from prgsync.wire import codec
from prgsync.wire.transport import PATTERNS, Receiver, Sender


@pytest.fixture
def keys(tmp_path):
    for name in "server", "friend", "stranger":
        assert main(["keys", str(tmp_path / name)]) == 0
    (tmp_path / "allowed").mkdir()
    shutil.copy(tmp_path / "friend.key", tmp_path / "allowed")
    return lambda own, peers: {
        "key": f"{tmp_path}/{own}.key_secret",
        "allow": f"{tmp_path}/{peers}",
        "timeout_s": PATIENCE_S,
    }


def test_keys_are_private_and_never_replaced(keys, tmp_path, capsys):
    secret = tmp_path / "server.key_secret"
    before = secret.read_text()
    assert secret.stat().st_mode & 0o077 == 0 and "secret" not in (tmp_path / "server.key").read_text()
    assert main(["keys", str(tmp_path / "server")]) == 2
    assert "never replaced" in capsys.readouterr().err and secret.read_text() == before


@pytest.mark.parametrize("pattern", PATTERNS)
def test_an_allowed_peer_gets_the_stream(keys, pattern):
    sender = Sender(ANY_PORT, pattern, awaited=1, **keys("server", "allowed"))
    sending = background(send_all, sender, map(frame, range(20)))
    with Receiver(sender.address, pattern, **keys("friend", "server.key")) as receiver:
        assert [item.seq for item in receiver] == list(range(20))
    sending.result(PATIENCE_S)


def test_a_stranger_and_a_peer_with_no_key_get_nothing(keys):
    sender = Sender(ANY_PORT, **keys("server", "allowed"))
    with logged("key is not allowed") as refused:
        sending = background(send_all, sender, map(frame, range(20)))
        with (
            Receiver(sender.address, **keys("stranger", "server.key")) as stranger,
            pytest.raises(LinkError, match="refused our key"),
        ):
            list(stranger)
        assert refused.wait(PATIENCE_S)
    with Receiver(sender.address, timeout_s=PATIENCE_S) as plain:
        plain.wait(lambda: plain._mismatch, "the handshake")
        with Receiver(sender.address, **keys("friend", "server.key")) as friend:
            assert [item.seq for item in friend] == list(range(20))
        assert not plain.readable()
    sending.result(PATIENCE_S)


def test_only_an_allowed_outside_sender_gets_in(keys, tmp_path):
    with (
        Receiver("@" + ANY_PORT, **keys("server", "friend.key")) as receiver,
        logged("not allowed") as refused,
    ):
        receiving = background(receiver.take)
        for seq, name in enumerate(["stranger", "friend"]):
            with bare(zmq.PUSH, "inproc://unused") as (push, _):
                push.curve_publickey, push.curve_secretkey = zmq.auth.load_certificate(
                    tmp_path / f"{name}.key_secret"
                )
                push.curve_serverkey = zmq.auth.load_certificate(tmp_path / "server.key")[0]
                push.connect(receiver.address)
                push.send(codec.encode(frame(seq)))
                assert receiving.result(PATIENCE_S).content.seq == 1 if seq else refused.wait(PATIENCE_S)


def test_wrong_key_files_are_explained(keys, tmp_path):
    (tmp_path / "bad.key").write_text('curve\n    public-key = "short"\n')
    (tmp_path / "empty").mkdir()
    good = keys("server", "allowed")
    for change, cause in [
        ({"allow": None}, "needs both"),
        ({"key": f"{tmp_path}/server.key"}, "holds no secret"),
        ({"key": f"{tmp_path}/absent"}, "no key file"),
        ({"allow": f"{tmp_path}/bad.key"}, "damaged"),
        ({"allow": f"{tmp_path}/empty"}, "at least one"),
    ]:
        with pytest.raises(InputError, match=cause):
            Sender(ANY_PORT, **good | change)
    (tmp_path / "bad.key").unlink()
    with pytest.raises(InputError, match="holds 3 keys"):
        Receiver("5555", **keys("friend", "."))
