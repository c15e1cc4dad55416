"""The default `Synchronizer` on ordinary streams that are drawn at random. Each test holds for any seed."""

import threading
import warnings

import numpy as np
import pytest

from downlinks import Downlink, db, run
from prgsync import ModelWarning, NrChannel, NrSource, Pdsch, Synchronizer, estimate_pdsch
from prgsync.blas import one_blas_thread
from prgsync.sync.learning.learner import Learner

SEED = 0
SETTLING, SCORED = 20, 30  # Slots.


@pytest.fixture(autouse=True)
def without_blas_threads():
    """On busy cores they make the simulation several times slower."""
    with one_blas_thread:
        yield


def drawn(seed):
    """An allocation at 30 kHz, and the parameters of an `NrChannel` for it."""
    rng = np.random.default_rng(seed)

    def one_of(*values):
        return values[rng.integers(len(values))]

    rx, dmrs_type = one_of(1, 2, 4), one_of(1, 2)
    layers = int(rng.integers(1, rx + 1))
    pdsch = Pdsch(
        int(rng.integers(4, 53)),
        layers,
        prg_rb=one_of(2, 4),
        first_rb=int(rng.integers(8)),
        dmrs_type=dmrs_type,
        dmrs_symbols=one_of((2, 11), (2, 7, 11)),
    )
    channel = {
        "profile": one_of("TDL-A", "TDL-B", "TDL-C"),
        "delay_spread_s": int(rng.integers(10, 301 if dmrs_type == 1 else 101)) / 1e9,
        "doppler_hz": int(rng.integers(101)),
        "snr_db": int(rng.integers(31)),
        "rx": rx,
        "tx": one_of(layers, 4, 8),
        "precoder": one_of("random", "svd"),
        "hold_slots": one_of(1, 1, 10, 100),
        "seed": int(rng.integers(2**31)),
    }
    return pdsch, channel


def stream(pdsch, parameters, count):
    channel = NrChannel(**parameters)
    frames = [channel.work(frame) for frame in NrSource(pdsch, frames=count, seed=parameters["seed"]).work()]
    return [(frame, frame.truth) for frame in frames]


@pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")
@pytest.mark.parametrize("case", range(16))
def test_a_settled_stream_is_no_worse_than_single_and_knows_its_error(case):
    pdsch, parameters = drawn([SEED, case])
    slots = stream(pdsch, parameters, SETTLING + SCORED)
    (_, errors, stated), (_, single, _) = run(slots), run(slots, method="single")
    assert db(errors[SETTLING:], single[SETTLING:]) < 0.5, f"{pdsch}, {parameters}"
    assert abs(db(stated[SETTLING:], errors[SETTLING:])) < 3, f"{pdsch}, {parameters}"


@pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")
def test_the_numbers_do_not_depend_on_how_long_a_fit_takes(monkeypatch):
    link, pdsch = Downlink(SEED), Pdsch(12, 2)
    frames = [link.slot(n, pdsch)[0] for n in range(260)]
    refit, submit, caller = Learner._refit, Learner.submit, threading.current_thread()
    due, delayed = threading.Event(), []

    def numbers():
        block = Synchronizer(trust="none")
        return [(out.samples.tobytes(), out.error_var, out.noise_var) for out in map(block.work, frames)]

    def submit_and_wait(learner, *arguments):
        submit(learner, *arguments)
        if learner._job:
            learner._job[1].result()

    def late_refit(learner, *arguments):
        if threading.current_thread() is not caller:
            delayed.append(due.wait(60))
        return refit(learner, *arguments)

    def submit_and_release(learner, *arguments):
        if learner._job and learner._slots + 1 == learner._job[0]:
            due.set()
        submit(learner, *arguments)

    # The two extremes: a fit that ends in the slot where it begins, and one that waits until it is due.
    monkeypatch.setattr(Learner, "submit", submit_and_wait)
    prompt = numbers()
    monkeypatch.setattr(Learner, "submit", submit_and_release)
    monkeypatch.setattr(Learner, "_refit", late_refit)
    try:
        late = numbers()
        assert due.is_set() and delayed and all(delayed)
    finally:
        due.set()
    assert [n for n in range(len(frames)) if prompt[n] != late[n]] == []


def warned(function, *arguments):
    """The result of a call, and whether it gave a `ModelWarning`."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments)
    return result, any(issubclass(each.category, ModelWarning) for each in caught)


@pytest.mark.parametrize(("snr_db", "stretch"), [(20, 0.3), (30, 1.0)])
def test_each_slot_that_a_dead_subcarrier_harms_carries_a_warning(snr_db, stretch):
    """So does each of which a lone call warns. Harm is twice the usual error on the other subcarriers."""
    link, pdsch, onset = Downlink(SEED, rx=4, snr_db=snr_db, stretch=stretch), Pdsch(12, 2), 24
    tone = 2 * int(link.rng.integers(pdsch.subcarriers // 2))  # One that holds DM-RS.
    alive = np.arange(pdsch.subcarriers) != tone
    block, healthy = Synchronizer(trust="none"), Synchronizer(trust="none")
    due, unwarned = 0, []
    for n in range(onset + 24):
        frame, truth = link.slot(n, pdsch)
        spoiled = frame if n < onset else frame.replace(samples=frame.samples * alive[:, None])
        (usual, _), (out, warning) = warned(healthy.work, frame), warned(block.work, spoiled)
        harm = db(*(abs(each.samples - truth)[:, alive] ** 2 for each in (out, usual)))
        if n >= onset and (harm > 3 or warned(estimate_pdsch, spoiled.samples, frame.pdsch)[1]):
            due += 1
            if not (warning and out.meta["report"].get("warnings")):
                unwarned.append((n, round(float(harm), 1)))
    assert due and not unwarned, f"subcarrier {tone}: (slot, harm in dB) {unwarned}"
