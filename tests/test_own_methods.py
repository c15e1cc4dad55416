"""What a user's method is given, and what it may give back."""

import warnings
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
