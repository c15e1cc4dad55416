"""What a user's method is given, and what it may give back."""

import warnings
from dataclasses import dataclass
from functools import wraps
from unittest import mock

import numpy as np
import pytest

from prgsync import (
    Frame,
    InputError,
    ModelWarning,
    NrChannel,
    NrSource,
    Pdsch,
    Synchronizer,
    estimate,
    estimate_pdsch,
    register_method,
)
from prgsync.sync import method_names

PDSCH = Pdsch(12, 2)
GRID = Frame(1 + 0.1 * np.random.default_rng(0).standard_normal((2, 8, 1, 2)), (1, 4), noise_var=0.01)


@pytest.fixture(autouse=True)
def only_built_in_methods():
    with mock.patch.dict(method_names.registered, clear=True):
        yield


def slots(pdsch=PDSCH, count=1):
    return list(map(NrChannel(snr_db=25, doppler_hz=10).work, NrSource(pdsch, frames=count).work()))


def plain(problem):
    return problem.solve("single").channel


def on_grid(method, **options):
    return estimate(GRID.samples, GRID.prg, method=method, noise_var=0.01, **options)


@pytest.mark.parametrize("give", [lambda h: h, lambda h: (h, None), tuple, np.ndarray.tolist])
def test_a_channel_alone_has_the_error_of_single(give):
    register_method("mine", lambda problem: give(plain(problem)))
    mine, single = on_grid("mine"), on_grid("single")
    assert np.array_equal(mine.channel, single.channel) and mine.error_var == single.error_var


@pytest.mark.parametrize("error", [0, 0.25, np.float32(0.5)])
def test_a_variance_holds_on_every_cell(error):
    register_method("mine", lambda problem: (plain(problem), error))
    result = on_grid("mine", stride=(1, 2))
    assert result.error_var == error and np.array_equal(result.error_map, np.full((2, 4), error))


def test_an_error_map_follows_the_stride_and_leaves_out_what_is_not_allocated():
    errors = 1 + np.arange(14 * 144).reshape(14, 144)
    register_method("mine", lambda problem: (plain(problem), errors))
    block = Synchronizer("mine", symbol_stride=2, subcarrier_stride=12, error_map=True)
    found = block.work(slots(PDSCH.replace(skip_rb=[4], first_symbol=2))[0])
    held = np.arange(12) != 4
    assert np.array_equal(found.meta["error_map"], errors[::2, ::12] * held)
    assert found.error_var == pytest.approx(errors[2::2, ::12][:, held].mean())


def test_a_repair_is_undone_on_the_result_and_not_on_what_the_method_keeps():
    kept = []

    def mine(problem):
        single = problem.solve("single")
        kept.extend([single.channel, single.channel.copy()])
        return single.channel, 2 * single.error_map

    register_method("mine", mine)
    register_method("exact", lambda problem: (plain(problem), 0))
    grid = slots()[0].samples * np.where(np.arange(14) < 7, 1, 3)[:, None, None]
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as raised:
        own, exact, single = (estimate_pdsch(grid, PDSCH, method=m) for m in ("mine", "exact", "single"))
    assert raised and np.array_equal(*kept) and not np.allclose(own.channel, kept[0])
    np.testing.assert_allclose(own.channel, single.channel)
    np.testing.assert_allclose(own.error_map, 2 * single.error_map - exact.error_map)


@pytest.mark.parametrize(
    ("give", "message"),
    [
        (lambda h: (h, -1.0), "error of method 'mine' must be finite and at least 0, not -1.0"),
        (lambda h: (h, np.nan), "at least 0, not nan"),
        (lambda h: (h, np.full((2, 8), np.inf)), "at least 0, not inf"),
        (lambda h: (h, np.ones(8)), r"in the shape \(2, 8\), not float64 of shape \(8,\)"),
        (lambda h: (h, 1j), "must be a real variance"),
        (lambda h: (h, "small"), "must be a real variance"),
        (lambda h: (h, [[1], [1, 2]]), "must be a real variance"),
        (lambda h: (0.1, h), "'mine' must return"),
        (lambda h: (h[0], 0.1), "'mine' must return"),
        (lambda h: (h, 0.1, 0.1), r"alone or as \(channel, error\)"),
        (lambda h: None, "'mine' must return"),
    ],
)
def test_a_wrong_result_is_explained(give, message):
    register_method("mine", lambda problem: give(plain(problem)))
    with pytest.raises(InputError, match=message):
        on_grid("mine")


def test_a_method_sees_the_allocation():
    seen = []
    register_method("mine", lambda problem: seen.append(problem.pdsch) or plain(problem))
    frames, block = slots(count=2), Synchronizer("mine")
    estimate_pdsch(frames[0].samples, PDSCH, method="mine")
    block.work(frames[1])
    block.work(GRID)
    assert seen == [PDSCH, PDSCH.advance(1), None]


def counting(problem):
    """Gives the number of its calls as its error."""
    problem.state["calls"] = problem.state.get("calls", 0) + 1
    return plain(problem), problem.state["calls"]


@pytest.mark.parametrize("frame", [GRID, *slots()], ids=["grid", "slot"])
def test_state_lasts_for_one_stream_and_one_method(frame):
    register_method("one", counting)
    register_method("other", counting)
    block, found = Synchronizer("one"), []
    for block.method in ("one", "one", "other", "one"):
        found.append(block.work(frame).error_var)
    assert found == [1, 2, 1, 3] and block.clone().work(frame).error_var == 1
    block.reset()
    assert block.work(frame).error_var == 1
    assert on_grid("one").error_var == on_grid("one").error_var == 1


def test_a_method_that_calls_another_keeps_its_own_state():
    register_method("inner", counting)
    register_method("outer", lambda problem: problem.solve("inner") and counting(problem))
    block = Synchronizer("outer")
    assert [block.work(GRID).error_var for _ in range(2)] == [1, 2]


def options_seen(options):
    seen = []
    register_method("mine", lambda problem, **given: seen.append(given) or plain(problem))
    Synchronizer("mine", options=options).work(GRID)
    return seen[0]


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        (None, {}),
        (" ", {}),
        ({"a": [1], "b": "2"}, {"a": [1], "b": "2"}),
        ("a=1,b=-2.5e-3, c=hann d = none", {"a": 1, "b": -2.5e-3, "c": "hann", "d": None}),
        ("a=True,b=false,", {"a": True, "b": False}),
        ("a=1,2.5,b=[x],c=(),d=(1, 2)", {"a": (1, 2.5), "b": ("x",), "c": (), "d": (1, 2)}),
        ("a=1+1,b=exit(),c=runs/lr=3.npy", {"a": "1+1", "b": "exit()", "c": "runs/lr=3.npy"}),
    ],
)
def test_options_arrive_as_data(options, wanted):
    assert repr(options_seen(options)) == repr(wanted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("weight", "NAME=VALUE.* not 'weight'"),
        ('{"a": 1}', "NAME=VALUE"),
        ("a=,b=1", "'a' has no value"),
        ("a=1,a=2", "'a' is set twice"),
        ("stride=2", "option named 'stride'"),
        ({1: 2}, "must be text, not 1"),
        (3, "options must be dict or str"),
    ],
)
def test_faulty_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        options_seen(options)


def test_an_unknown_or_missing_option_is_named():
    register_method("mine", lambda problem, weight, *, bias=0: plain(problem))
    for make in (
        lambda: Synchronizer("mine", options="wieght=1"),
        lambda: on_grid("mine", weight=1, wieght=1),
    ):
        with pytest.raises(InputError, match="'mine' has no option 'wieght'; it has weight, bias"):
            make()
    with pytest.raises(InputError, match="'auto' has no option 'sweeps'; it has refinements"):
        Synchronizer(options="sweeps=1")
    block = Synchronizer("mine")
    with pytest.raises(InputError, match="'mine' needs the option 'weight'"):
        block.work(GRID)
    block.options = "weight=1"
    block.work(GRID)


def test_a_method_may_be_any_callable():
    @dataclass
    class Unhashable:
        def __call__(self, problem, error=1):
            return plain(problem), error

    @wraps(Unhashable.__call__)
    def decorated(problem, doubled):
        return Unhashable()(problem, 2 * doubled)

    register_method("object", Unhashable())
    register_method("decorated", decorated)
    assert on_grid("object", error=4).error_var == on_grid("decorated", doubled=2).error_var == 4


@pytest.mark.parametrize("previous_slot", [False, True])
def test_built_in_methods_take_options_too(previous_slot):
    block = Synchronizer("iterative", steps=1, options="steps=2,sweeps=1", previous_slot=previous_slot)
    for frame in slots(count=2):
        report = block.work(frame).meta["report"]
        assert (report["steps"], report["sweeps"]) == (2, 1)
