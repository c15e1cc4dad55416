import csv

import numpy as np
import pytest

from prgsync import (
    BlockError,
    CollectSink,
    CsvSink,
    Flowgraph,
    Frame,
    InputError,
    NrSource,
    PaperChannel,
    PaperSource,
    Pdsch,
)


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write(sink, *metas):
    sink.start()
    for seq, meta in enumerate(metas):
        sink.work(Frame(np.ones((1, 1, 1, 1)), prg=(1, 1), seq=seq, meta=meta))
    rows = read(sink.path)  # before stop: a killed run keeps its rows
    sink.stop()
    return rows


def test_collect_sink_can_keep_only_the_latest():
    sink = CollectSink(keep=2)
    Flowgraph().connect(PaperSource(frames=5), sink).run()
    assert [frame.seq for frame in sink.frames] == [3, 4]


def test_csv_rows_hold_each_frames_error(tmp_path):
    channel, frames = PaperChannel(), CollectSink()
    graph = Flowgraph().connect(PaperSource(frames=3), channel, CsvSink(tmp_path / "a.csv"))
    graph.connect(channel, frames).run(processes=True)
    for row, frame in zip(read(tmp_path / "a.csv"), frames.frames, strict=True):
        nmse = np.sum((frame.samples - frame.truth) ** 2) / np.sum(frame.truth**2)
        assert (int(row["seq"]), row["group"]) == (frame.seq, "SO")
        assert float(row["nmse_db"]) == pytest.approx(10 * np.log10(nmse), abs=1e-4)


def test_a_cells_rows_name_their_slot_and_allocation(tmp_path):
    Flowgraph().connect(NrSource(Pdsch(4, 2), 2, tdd="DUS"), CsvSink(tmp_path / "a.csv")).run()
    found = [(row["slot_index"], row["n_symbols"], row["dmrs_symbols"]) for row in read(tmp_path / "a.csv")]
    assert found == [("0", "14", "2,11"), ("2", "10", "2,9")]


def test_text_stays_text(tmp_path):
    (row,) = write(CsvSink(tmp_path / "a.csv"), {"=key": "@SUM(A1)", "note": 'a,"b"\né', "level": -3.5})
    assert (row["'=key"], row["note"], row["level"]) == ("'@SUM(A1)", 'a,"b"\né', "-3.5")


def test_a_late_key_is_reported_unless_it_has_a_column(tmp_path, caplog):
    assert write(CsvSink(tmp_path / "a.csv"), {}, {"late": 1}, {"late": 2})[1].get("late") is None
    assert caplog.text.count("frame 1 adds ['late']") == len(caplog.records) == 1
    rows = write(CsvSink(tmp_path / "b.csv", columns=("late",)), {"other": 0}, {"late": 1})
    assert rows == [{"late": ""}, {"late": "1"}]


def test_an_earlier_result_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("precious")
    with pytest.raises(BlockError, match=r"csv_sink: .*exists"):
        Flowgraph().connect(PaperSource(frames=1), CsvSink(path)).run()
    source = PaperSource(frames=1)
    twice = Flowgraph().connect(source, CsvSink(path, overwrite=True))
    with pytest.raises(InputError, match=r"a\.csv"):
        twice.connect(source, CsvSink(path, overwrite=True)).run()
    assert path.read_text() == "precious"
    Flowgraph().connect(source, CsvSink(path, overwrite=True)).run()
    assert len(read(path)) == 1
