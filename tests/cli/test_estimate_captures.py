import json
import re
import shlex
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import resample_poly

import prgsync
from busy_cell import CARRIER_RB, N_ID, random_grants, receive
from prgsync import Frame, Pdsch
from prgsync.cli.main import main
from prgsync.errors import ModelWarning
from prgsync.nr.dmrs import allocated_cells
from prgsync.nr.schedule import Grant
from prgsync.storage.config.schedule_files import read_schedule
from signals import nmse_db
from stored_files import read

# Neighbours differ in rank, since a search takes those that look alike for one.
GRANTS = [replace(g, pdsch=g.pdsch.replace(layers=1 + n % 2)) for n, g in enumerate(random_grants(6))]
SLOTS = range(32, 38)
SENT = [grant for grant in GRANTS if grant.slot_index in SLOTS]
CELL = f"--n-id {N_ID} --scs-hz 15e3"
RADIO = f"{CELL} --sample-rate-hz 7.68e6 --carrier-rb {CARRIER_RB} --carrier-hz 2.1401e9"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def grids():
    return np.array([receive(GRANTS, index)[0] for index in SLOTS])


@pytest.fixture(scope="module")
def samples(grids):
    """The slots as (sample, antenna), after 300 samples of silence."""
    modulator = prgsync.OfdmModulator(7.68e6, 2.1401e9, CARRIER_RB)
    slots = (
        Frame(grid, pdsch=Pdsch(CARRIER_RB, 1, scs_hz=15e3, slot=index % 10))
        for grid, index in zip(grids, SLOTS, strict=True)
    )
    waves = [wave.samples for slot in slots for wave in modulator.work(slot)]
    return np.pad(np.concatenate(waves), ((300, 300), (0, 0)))


def estimate(words):
    return main(["estimate", *shlex.split(words)])


def write_sc16(name, samples):
    np.rint(4000 * np.stack([samples.real, samples.imag], -1)).astype("<i2").tofile(name)


def write_log(name):
    """The whole schedule as an OAI gNB logs it, with its SFN wrapping."""
    lines = (
        f"[NR_MAC] {(1022 + g.slot_index // 10) % 1024:4}.{g.pdsch.slot:2} [DLSCH/PDSCH/PUCCH] "
        f"RNTI {g.rnti:04x} DCI L 2 start {g.pdsch.first_rb:3} RBs {g.pdsch.n_rb:3} startSymbol  1 "
        f"nb_symbol {g.pdsch.n_symbols:2} dmrspos {sum(1 << n for n in g.pdsch.dmrs_symbols):x} "
        f"MCS  2 nrOfLayers {g.pdsch.layers} TBS   99\n"
        for g in GRANTS
    )
    Path(name).write_text("".join(lines))


def check_estimates(name, exact_channel=False):
    """Every allocation is there, and its estimate separates the QPSK layers of the stored received grid."""
    frames = read(name)
    assert [frame.pdsch.replace(prg_rb="wideband") for frame in frames] == [grant.pdsch for grant in SENT]
    if exact_channel:
        truths = [truth for index in SLOTS for truth in receive(GRANTS, index)[1]]
        for frame, truth in zip(frames, truths, strict=True):
            cells = allocated_cells(frame.pdsch)
            assert nmse_db(frame.samples[cells], truth[cells]) < -25
        return frames
    for frame in frames:
        layers = (np.linalg.pinv(frame.samples[4]) @ frame.received[4, ..., None])[..., 0]
        assert nmse_db(layers, (np.sign(layers.real) + 1j * np.sign(layers.imag)) / 2**0.5) < -22
    return frames


def test_find_prints_and_estimates_the_allocations_of_interleaved_antennas(samples, capsys):
    write_sc16("air.sc16", samples)
    assert estimate(f"air.sc16 -o out.npz --find --received {RADIO}") == 0
    out, err = capsys.readouterr()
    frames, lines, first = check_estimates("out.npz"), out.splitlines(), SENT[0].pdsch
    start = frames[0].meta["first_sample"]
    assert abs(start - 300) < 8 and lines[0] == (
        f"slot 2 at sample {start}: RB {first.rb[0]}-{first.rb[-1]}, symbols 1-13, DM-RS type 1 on 2,11, "
        "port 0, 1 CDM group"
    )
    assert len(lines) == 11 and re.search(
        "10 estimates of up to .*; skipped 1 slot without an allocation$", lines[-1]
    )
    assert "taking 2 interleaved antennas" in err and "warning: slot" not in err


def test_a_log_is_aligned_with_one_file_for_each_antenna_at_another_rate(samples, capsys):
    for antenna in (0, 1):
        resample_poly(samples[:, antenna], 125, 96).astype(np.complex64).tofile(f"rx{antenna}.dat")
    write_log("gnb.log")
    flags = RADIO.replace("7.68e6", "10e6")
    assert (
        estimate(f"rx0.dat rx1.dat -o out.mat --sample-type fc32 --schedule gnb.log --received {flags}") == 0
    )
    assert [frame.meta["rnti"] for frame in check_estimates("out.mat")] == [grant.rnti for grant in SENT]
    out, err = capsys.readouterr()
    assert "in SFN 1\n" in err and f"{len(GRANTS) - len(SENT)} grants outside the capture" in out


@pytest.mark.parametrize("how", ["--find", "--schedule gnb.log", "--schedule gnb.log --sfn 1"])
def test_a_whole_carrier_grid_needs_no_demodulator(grids, how):
    savemat("grid.mat", {"rxGrid": np.concatenate(grids).swapaxes(0, 1)})
    write_log("gnb.log")
    assert estimate(f"grid.mat -o out.npz --axes subcarrier symbol rx --slot 2 {how} {CELL}") == 0
    check_estimates("out.npz", exact_channel=True)


@pytest.mark.parametrize("how", ["", "--pdsch cell.json", "--dmrs-boost-db 0"])
def test_matlabs_structs_get_the_boost_that_the_first_slot_shows(how, capsys):
    pdsch = Pdsch(20, 2, first_rb=2, scs_hz=15e3, slot=3, n_id=N_ID, dmrs_boost_db=0)
    grid, (truth,) = receive([Grant(3, pdsch)], 3)
    structs = {
        "carrier": {"NCellID": N_ID, "SubcarrierSpacing": 15, "NSizeGrid": CARRIER_RB, "NSlot": 3},
        "pdsch": {"NumLayers": 2, "PRBSet": list(pdsch.rb), "DMRS": {"DMRSAdditionalPosition": 1}},
    }
    Path("cell.json").write_text(json.dumps(structs))
    savemat("rx.mat", {"rxGrid": grid.swapaxes(0, 1)} | ({} if "json" in how else structs))
    assert estimate(f"rx.mat -o out.npz {how}") == 0
    (frame,) = read("out.npz")
    assert frame.pdsch.dmrs_boost_db == 0 and nmse_db(frame.samples, truth) < -25
    assert ("the first slot shows 0 dB" in capsys.readouterr().err) == ("boost" not in how)


@pytest.mark.parametrize(
    "lists",
    [
        "--dmrs-symbols 2 7 11 --ports 2 3 --skip-rb 3-4 8 in.npy",
        "--dmrs-symbols 2,7,11 in.npy --ports '1002, 1003' --skip-rb 3,4,8",
    ],
)
def test_lists_take_commas_or_spaces(lists):
    pdsch = Pdsch(12, 2, dmrs_symbols=(2, 7, 11), ports=(2, 3), skip_rb=(3, 4, 8))
    np.save("in.npy", receive([Grant(0, pdsch)], 0)[0][:, :144])
    assert estimate(f"-o out.npz --n-rb 12 --layers 2 {lists}") == 0
    assert read("out.npz")[0].pdsch == pdsch


def test_warnings_of_one_kind_show_once_and_are_counted(grids, monkeypatch, capsys):
    work = prgsync.Synchronizer.work

    def warning(self, frame):
        estimate = work(self, frame)
        if frame.seq % 2:
            return estimate
        warnings.warn(f"{frame.seq + 1.5} dB too loud", ModelWarning, stacklevel=1)
        return estimate.replace(meta={**estimate.meta, "report": {"warnings": ["loud"]}})

    monkeypatch.setattr(prgsync.Synchronizer, "work", warning)
    np.save("grid.npy", grids)
    assert estimate(f"grid.npy -o out.npz --find --slot 2 {CELL}") == 0
    out, err = capsys.readouterr()
    assert err.count("too loud") == 1 and "warning: slot 2: 1.5 dB" in err
    assert out.endswith("a warning on 5 of 10 (loud 5)\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"air.sc16 --find {RADIO} --n-id 7", r"--n-id.*--sample-rate-hz.*--sample-type.*tried 1,2,4,8"),
        (f"air.sc16 --find {RADIO} --antennas 1", r"--antennas \(tried 1\)"),
        ("air.sc16 --find --carrier-rb 24", "give --n-id"),
        (f"grid.npy --find {CELL} --slot 5", "no PDSCH shows.*--slot"),
        (f"air.sc16 --find {CELL}", "--carrier-rb"),
        (f"air.sc16 {RADIO}", "give --find, --schedule"),
        (f"air.sc16 --find {RADIO} --layers 2", "leave out --layers"),
        (f"air.sc16 --find {RADIO} --sfn 2", "--sfn goes with --schedule"),
        (f"air.sc16 --find {RADIO} --schedule gnb.log", "not allowed with"),
        (f"air.sc16 {RADIO} --schedule absent.log", "absent.log: No such file"),
        (f"air.sc16 {RADIO} --schedule plan.npz -o plan.npz --overwrite", "also an input"),
        (f"air.sc16 {RADIO} --schedule plan.npz", "no allocation of the schedule shows"),
        ("--find", "required: INPUT"),
    ],
)
def test_a_capture_that_gives_nothing_names_the_settings(samples, grids, words, message, capsys):
    write_sc16("air.sc16", samples[:16000])
    np.save("grid.npy", grids[0])
    Path("plan.npz").write_text("slot=2 rb=0-23 layers=1 dmrs_symbols=3,9")
    assert estimate(f"-o out.npz {words}") == 2
    out, err = capsys.readouterr()
    assert not out and re.search(f"error: .*{message}", err.splitlines()[-1]) and not Path("out.npz").exists()


def test_the_commands_in_the_manual(samples, grids):
    write_sc16("air.sc16", samples)
    np.save("grid.npy", grids)
    write_log("gnb.log")
    page = (Path(__file__).parents[2] / "docs" / "captures.md").read_text()
    commands = re.findall(r"^prgsync estimate (?!sample)(.*)", page.replace("\\\n", ""), re.MULTILINE)
    for command in commands:
        assert estimate(command) == 0
        assert len(read(re.search(r"-o (\S+)", command)[1])) == len(SENT)
    assert len(commands) == 3
    Path("plan.txt").write_text(re.search(r"```ini\n(.*?)```", page, re.DOTALL)[1])
    assert [grant.pdsch.n_rb for grant in read_schedule("plan.txt").at(25)] == [12, 12]
