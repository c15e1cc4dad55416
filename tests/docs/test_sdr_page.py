"""The command of docs/sdr.md and its stand-in gNB, run as a user would."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from prgsync import (
    CollectSink,
    FileSource,
    Flowgraph,
    Grant,
    NrChannel,
    NrSource,
    OfdmModulator,
    Pdsch,
    SampleSink,
    Schedule,
)
from signals import nmse_db

PAGE = (Path(__file__).parents[2] / "docs" / "sdr.md").read_text(encoding="utf-8")


def on_socket_files(text, folder):
    """They cannot collide with another run's ports."""
    return re.sub(r"\b(200\d)\b", rf"ipc://{folder}/\1", text)


def live_cell(folder, *changes):
    command = on_socket_files(re.search(r"prgsync run live_cell.*", PAGE)[0], folder)
    for old, new in changes:
        command = command.replace(old, new)
    return subprocess.Popen(
        [sys.executable, "-m", "prgsync.cli.main", *command.split()[1:]],
        cwd=folder,
        stdout=subprocess.PIPE,
        text=True,
    )


def test_the_receiver_and_its_stand_in_gnb(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdr")
    with live_cell(folder) as receiver:
        try:
            exec(on_socket_files(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], folder), {})
            printed = receiver.communicate(timeout=120)[0]
        finally:
            receiver.kill()
    shown = re.search(r"```text\n(.*?)```", PAGE, re.DOTALL)[1]
    assert re.sub(r"-\d+ dB", "", printed).startswith(re.sub(r"-\d+ dB", "", shown))
    assert receiver.returncode == 0
    assert (folder / "cell.npz").is_file()


def test_a_scheduled_tdd_cell_is_estimated_live(tmp_path_factory):
    folder, usual = tmp_path_factory.mktemp("sdr"), {"n_id": 1, "first_symbol": 2, "dmrs_symbols": (2, 7, 11)}
    grants = [
        Grant(0, Pdsch(20, 2, cdm_groups=1, **usual)),
        Grant(0, Pdsch(31, 1, first_rb=20, **usual)),
        Grant(1, Pdsch(6, 1, first_rb=40, **usual)),
        Grant(2, Pdsch(51, 2, **usual | {"dmrs_symbols": (2, 11)})),
        Grant(3, Pdsch(25, 2, n_symbols=6, **usual | {"dmrs_symbols": (2, 7)})),
    ]
    channel, sent = NrChannel("TDL-A", delay_spread_s=30e-9, doppler_hz=10, snr_db=25), CollectSink()
    graph = Flowgraph().connect(
        NrSource(schedule=Schedule(grants, period=5), frames=25),
        channel,
        OfdmModulator(23.04e6, 3489.42e6, 51),
        SampleSink(on_socket_files("2000,2002", folder)),
    )
    with live_cell(folder, ("cell.npz", "cell.prgs")) as receiver:
        try:
            graph.connect(channel, sent).run()
            printed = receiver.communicate(timeout=120)[0].splitlines()
        finally:
            receiver.kill()
    Flowgraph().connect(FileSource(folder / "cell.prgs"), got := CollectSink()).run()
    assert [(f.meta["slot_index"], f.pdsch) for f in got.frames] == [
        (f.meta["slot_index"], f.pdsch) for f in sent.frames
    ]
    assert len(printed) == 25
    assert printed[2].startswith("slot 1: 6 RB from 40, symbols 2-13, DM-RS on 2,7,11, rank 1, error -")
    for estimate, slot in zip(got.frames, sent.frames, strict=True):
        # The demodulator moves the mean delay and Doppler shift to zero, which changes only phases.
        found, true = (abs(x[list(slot.pdsch.symbols)]) for x in (estimate.samples, slot.truth))
        assert nmse_db(found, true) < -25
    assert np.diff([f.meta["first_sample"] for f in got.frames[::5]]).tolist() == [5 * 11520] * 4
