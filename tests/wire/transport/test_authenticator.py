import asyncio
import threading

from linked import ANY_PORT, PATIENCE_S, background, frame, send_all
from prgsync.cli.main import main
from prgsync.wire.transport import Receiver, Sender


def test_keys_are_checked_where_the_event_loop_cannot_watch_sockets(tmp_path, monkeypatch):
    """Such is asyncio's default loop on Windows."""

    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(asyncio.SelectorEventLoop, "add_reader", refuse)
    assert main(["keys", str(tmp_path / "a")]) == 0
    keys = {"key": f"{tmp_path}/a.key_secret", "allow": f"{tmp_path}/a.key", "timeout_s": PATIENCE_S}
    sender = Sender(ANY_PORT, **keys)
    sending = background(send_all, sender, map(frame, range(3)))
    with Receiver(sender.address, **keys) as receiver:
        assert [item.seq for item in receiver] == [0, 1, 2]
    sending.result(PATIENCE_S)
    assert "curve" not in [thread.name for thread in threading.enumerate()]
