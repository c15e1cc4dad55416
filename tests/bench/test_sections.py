"""The benchmark's logic on tiny inputs. No test asserts how long anything takes."""

import json
from importlib.util import find_spec

import numpy as np
import pytest

from peers import need
from prgsync import Frame, bench
from prgsync.bench import timing, workload
from prgsync.bench.busy_cell import busy_slots
from prgsync.bench.estimators import BASELINE, SIONNA_LS
from prgsync.bench.real_time import widest
from prgsync.bench.results import Effort, Section
from prgsync.bench.scaling import peak_mb
from prgsync.bench.streams import stock_route
from prgsync.wire import codec

TINY = Effort(seconds=0.002, rounds=2, widths=(4,), stream_frames=30, thorough=False, timed_slots=3)


def rows(section):
    return {row["name"]: row for row in section.rows}


def test_only_the_call_is_timed_and_each_turn_starts_with_an_uncounted_one(monkeypatch):
    now, order = [0.0], []
    monkeypatch.setattr(timing, "perf_counter", lambda: now[0])

    def contestant(name, seconds):
        def prepare(n):
            now[0] += 0.01
            return n

        def run(n):
            order.append(name)
            now[0] += 0.1 if n % 3 == 0 else seconds

        return timing.Contestant(run, prepare)

    found = timing.race(
        {"a": contestant("a", 0.02), "b": contestant("b", 0.03)}, Effort(seconds=0.1, rounds=2)
    )
    assert "".join(order) == "aaabbbaaabbb"
    assert found["a"] == pytest.approx({"median_ms": 20, "p99_ms": 20, "per_s": 50, "calls": 4})
    assert found["b"]["median_ms"] == pytest.approx(30)


def test_latency_figures():
    found = timing.latency([0.001] * 196 + [0.101] * 4)
    assert found == pytest.approx({"median_ms": 1, "p99_ms": 101, "per_s": 1000 / 3, "calls": 200})


@pytest.mark.parametrize("limit", [0, 1, 137, 274, 275])
def test_bisection_finds_the_widest(limit):
    assert widest(lambda n_rb: n_rb <= limit, 275) == limit


def test_verdicts():
    section = Section("")
    for value in (3.99, 4.0, 4.01, None, float("nan")):
        section.at_least("", value, 4)
        section.at_most("", value, 4)
    assert [each["met"] for each in section.targets[::2]] == [False, True, True, None, False]
    assert [each["met"] for each in section.targets[1::2]] == [True, True, False, None, False]


def test_peak_memory_counts_what_a_call_frees_again():
    assert peak_mb(lambda: np.ones(10**6).sum()) == pytest.approx(8, rel=0.01)


def test_methods_are_scored_on_the_same_slots_and_judged_by_their_ratio(monkeypatch):
    monkeypatch.setattr("prgsync.bench.estimators.SPEEDUPS", {4: {"triplet, told": 4.0}})
    section = bench.measure("methods", TINY)
    found = rows(section)
    assert found["single, told"]["gain_db"] == pytest.approx(0, abs=0.1)  # The same estimator.
    assert all(row["nmse_db"] < -8 for row in section.rows)
    (target,) = section.targets
    assert target["value"] == found[BASELINE]["median_ms"] / found["triplet, told"]["median_ms"]


def test_the_block_beside_sionna():
    found = rows(bench.measure("block", TINY))
    assert (SIONNA_LS in found) == bool(find_spec("sionna"))
    assert all(row["nmse_db"] < -4 for row in found.values())
    assert found["auto, blind"]["nmse_db"] < found.get(SIONNA_LS, {"nmse_db": -8})["nmse_db"]


def test_downlinks_show_where_more_slots_help():
    section = bench.measure("downlinks", TINY)
    json.dumps(section.rows, allow_nan=False)
    for name, row in rows(section).items():
        assert row["baseline_db"] < -15
        assert row["slots_gain_db"] == 0 if name.endswith("1 slot") else row["slots_gain_db"] > 0.5
    square = rows(section)["4 of 4, random, 1 slot"]
    assert square["previous_gain_db"] > square["triplet_gain_db"] + 0.2


@pytest.mark.parametrize("n_rb", [1, 2, 4, 24, 106])
def test_the_busy_cells_users_fill_the_carrier_and_keep_their_ranks(n_rb):
    cell = list(busy_slots(n_rb, 6))
    for number, frames in enumerate(cell):
        assert [rb for frame in frames for rb in frame.pdsch.rb] == list(range(n_rb))
        assert len({frame.meta["rnti"] for frame in frames}) == min(n_rb, 3)
        assert all(f.meta["slot_index"] == f.pdsch.slot == number and f.truth is None for f in frames)
    users = {(f.meta["rnti"], f.pdsch.layers, f.samples.shape[2]) for frames in cell for f in frames}
    assert users <= {(0x4601, 1, 4), (0x4602, 2, 4), (0x4603, 4, 4)}
    assert len({tuple((f.meta["rnti"], f.pdsch.n_rb) for f in frames) for frames in cell}) > 1


def test_a_stream_is_timed_by_whole_slots_and_none_is_repeated(monkeypatch):
    seen = []
    monkeypatch.setattr(workload.Synchronizer, "work", lambda _, frame: seen.append(frame.seq))
    monkeypatch.setattr(timing, "perf_counter", lambda: len(seen))
    assert workload.slot_seconds(list(busy_slots(4, 22))) == [3, 3] and seen == list(range(66))


@pytest.mark.parametrize(("name", "enough"), [("realtime", 3), ("live", 4)])
def test_real_time_is_stated_for_a_steady_stream_and_a_busy_cell(name, enough, monkeypatch):
    monkeypatch.setattr("prgsync.bench.real_time.FEWEST_SLOTS", enough)
    section = bench.measure(name, TINY)
    json.dumps([section.rows, section.targets], allow_nan=False)
    assert {row["case"] for row in section.rows if "widest_rb" in row} >= {
        "Steady stream, rank 2",
        "Busy cell",
    }
    ours, plain = (row for row in section.rows if row["case"] == "Busy cell" and "speedup" in row)
    steady_tail, speed, busy_tail = (target["value"] for target in section.targets)
    assert speed == pytest.approx(plain["median_ms"] / (1e3 / ours["per_s"]))
    if enough > TINY.timed_slots:
        assert steady_tail is busy_tail is None
    else:
        assert steady_tail >= 1 and busy_tail == ours["p99_ms"] / ours["median_ms"]


def test_coarse_output_sizes():
    sizes = [row["output_mb"] for row in bench.measure("coarse", TINY).rows]
    assert sizes == pytest.approx([cells * 16 * 8 / 1e6 for cells in (14 * 48, 7 * 12, 2 * 4)])


@pytest.mark.parametrize(
    "name",
    [name for name in bench.SECTIONS if name not in ("methods", "block", "coarse", "downlinks", "realtime")],
)
def test_a_section_gives_plain_figures_that_back_its_verdicts(name):
    section = bench.measure(name, TINY)
    json.dumps([section.rows, section.targets], allow_nan=False)
    assert section.rows and (section.targets or name in ("steady", "workers"))
    assert all(row.get("per_s", 1) > 0 and row.get("nmse_db", -9) < -5 for row in section.rows)
    if name == "startup":
        assert [target["value"] for target in section.targets] == [0]


def test_gnu_radios_route_does_the_same_work_as_ours():
    need("gnuradio.gr")
    frame = Frame(np.arange(24, dtype=np.complex64).reshape(2, 3, 2, 2) * (1 + 2j), (1, 3))
    encode, decode = stock_route(frame)
    np.testing.assert_array_equal(codec.decode(encode(frame)).samples, frame.samples)
    np.testing.assert_array_equal(decode(bytes(codec.encode(frame))), frame.samples)
