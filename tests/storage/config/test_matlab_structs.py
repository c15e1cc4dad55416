"""MATLAB's carrier and pdsch structs. The expected allocations are worked out by hand from the standard."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from peers import need
from prgsync import InputError, Pdsch
from prgsync.nr.dmrs import data_mask
from prgsync.nr.reserved import Reserved
from prgsync.storage.config.settings import read_settings, stored_settings
from stored_files import octave, read, samples, seeded

CARRIER = {"NCellID": 17.0, "SubcarrierSpacing": 30.0, "NSizeGrid": 12.0, "NStartGrid": 3.0, "NSlot": 41.0}
PLAIN = Pdsch(12, 1, first_rb=3, slot=1, dmrs_symbols=(2,), n_id=17)

# What the stored -v7.3 sample and the Octave script hold, beside a grid of two slots.
PDSCH = {
    "NumLayers": 2.0,
    "Modulation": "64QAM",
    "MappingType": "B",
    "SymbolAllocation": [4.0, 7.0],
    "PRBSet": [1.0, 2.0, 4.0],
    "NID": [],
    "RNTI": 70.0,
    "ReservedPRB": [{"PRBSet": rb, "SymbolSet": [5.0, 6.0], "Period": 1.0} for rb in (1.0, 4.0)],
    "DMRS": {"DMRSAdditionalPosition": 1.0, "DMRSPortSet": [2.0, 3.0], "NIDNSCID": []},
}
WANTED = Pdsch(
    *(4, 2),
    **{"first_rb": 4, "slot": 1, "dmrs_symbols": (4, 8), "n_id": 17, "first_symbol": 4, "n_symbols": 7},
    **{"skip_rb": [6], "ports": (2, 3), "reserved": [Reserved((5, 6), rb=(rb,)) for rb in (4, 7)]},
)
GRID = (np.arange(1, 144 * 28 + 1).reshape(28, 144).T + 1j).astype(np.complex64)


def settings(folder, pdsch, carrier=CARRIER, **changes):
    (path := folder / "a.json").write_text(json.dumps({"carrier": carrier, "pdsch": {"RNTI": 1} | pdsch}))
    return read_settings(path, **changes)


def check_workspace(path):
    frames = read(path)
    assert [frame.pdsch for frame in frames] == [WANTED, WANTED.advance(1)]
    assert frames[0].meta == {"modulation": "64QAM", "rnti": 70}
    np.testing.assert_array_equal([f.samples[..., 0] for f in frames], GRID.T.reshape(2, 14, 144)[..., 12:60])
    assert stored_settings(path, prg_rb=4).pdsch == WANTED.replace(prg_rb=4)


def test_json(tmp_path, caplog):
    pdsch, matlab = settings(tmp_path, PDSCH, prg_rb=4)
    assert pdsch == WANTED.replace(prg_rb=4) and pdsch.dmrs_boost_db is None
    assert (matlab.carrier.carrier_rb, matlab.carrier.carrier_first_rb, matlab.modulation) == (12, 3, "64QAM")
    assert not caplog.records


@pytest.mark.parametrize("version", ["-v6", "-v7"])
@pytest.mark.parametrize("patterns", ["", "pdsch.ReservedPRB = num2cell(pdsch.ReservedPRB);"])
def test_structs_saved_by_octave(tmp_path, version, patterns):
    script = f"carrier = jsondecode('{json.dumps(CARRIER)}'); pdsch = jsondecode('{json.dumps(PDSCH)}');"
    octave(
        f"{script} {patterns} rxGrid = reshape(1:144*28, 144, 28) + 1i; save('{version}', 'a.mat')", tmp_path
    )
    check_workspace(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ["cells", "struct-array"])
def test_structs_in_v73(name):
    need("h5py")
    check_workspace(Path(__file__).parents[2] / "data" / "files" / f"hdf5storage-{name}.mat")


def test_structs_inside_another_beside_a_waveform(tmp_path):
    wave = seeded(4000, 2)
    savemat(path := tmp_path / "a.mat", {"sim": {"Carrier": CARRIER, "PDSCH": {"NumLayers": 1}}, "rx": wave})
    (frame,) = read(path)
    np.testing.assert_array_equal(frame.samples, wave)
    assert (frame.kind, frame.meta["carrier_rb"], frame.meta["carrier_first_rb"]) == ("waveform", 12, 3)


def test_a_carrier_struct_alone_gives_whole_carriers(tmp_path):
    savemat(path := tmp_path / "a.mat", {"carrier": CARRIER, "rxGrid": GRID})
    meta = {"slot": 2, "slot_index": 2, "scs_hz": 30e3, "carrier_first_rb": 3, "n_id": 17}
    assert [(frame.kind, frame.meta) for frame in read(path)][1] == ("carrier", meta)


def test_a_grid_of_another_width_is_not_taken_for_a_waveform(tmp_path):
    savemat(path := tmp_path / "a.mat", {"carrier": CARRIER, "pdsch": PDSCH, "rxGrid": seeded(3276, 14)})
    with pytest.raises(InputError, match="3276 subcarriers, but a slot has 14 and 144"):
        read(path)


def test_an_object_is_explained_unless_the_allocation_is_stated(tmp_path):
    dmrs = MatlabObject(np.array([(2.0,)], [("DMRSLength", object)]), "nrPDSCHDMRSConfig")
    savemat(path := tmp_path / "a.mat", {"carrier": CARRIER, "pdsch": {"DMRS": dmrs}, "rxGrid": GRID})
    with pytest.raises(InputError, match=r"pdsch\.DMRS is a MATLAB object.*jsondecode\(jsonencode\(pdsch"):
        read(path)
    assert samples(path, pdsch=WANTED).shape == (2, 14, 48, 1)
    assert samples(path, kind="carrier").shape == (2, 14, 144, 1)


def test_a_huge_struct_is_refused(tmp_path):
    savemat(
        path := tmp_path / "a.mat",
        {"carrier": CARRIER, "pdsch": {"PRBSet": np.zeros(10**6)}},
        do_compression=True,
    )
    with pytest.raises(InputError, match="more than 262,144 values"):
        read(path)


PART = {"NStartBWP": 5, "NSizeBWP": 9}  # Bundles of 2: RB 5, 6-7, 8-9, 10-11, 12-13.
INTERLEAVED = PART | {"VRBToPRBInterleaving": True, "PRBSet": [0, 1, 2]}


@pytest.mark.parametrize(
    ("pdsch", "changes"),
    [
        ({}, {}),
        ({"PRBSet": list(range(52)), "NSizeBWP": [], "NStartBWP": []}, {}),
        (PART | {"PRBSet": 2}, {"first_rb": 7, "n_rb": 1}),
        (INTERLEAVED, {"first_rb": 5, "n_rb": 5, "skip_rb": (6, 7)}),
        (INTERLEAVED | {"PRBSetType": "PRB"}, {"first_rb": 5, "n_rb": 3}),
        (
            INTERLEAVED | {"DMRS": {"DMRSReferencePoint": "PRB0"}},
            {"first_rb": 5, "n_rb": 5, "skip_rb": (7, 8), "reference_rb": 5},
        ),
        (
            {"SymbolAllocation": [2, 10], "DMRS": {"DMRSAdditionalPosition": 2, "DMRSTypeAPosition": 3}},
            {"first_symbol": 2, "n_symbols": 10, "dmrs_symbols": (3, 6, 9)},
        ),
        (
            {
                "DMRS": {
                    "DMRSLength": 2,
                    "DMRSConfigurationType": 2,
                    "DMRSPortSet": 7,
                    "NSCID": 1,
                    "NIDNSCID": 0,
                }
            },
            {"dmrs_symbols": (2, 3), "dmrs_type": 2, "ports": [7], "n_scid": 1, "n_id": 0},
        ),
        ({"DMRS": {"CustomSymbolSet": [9, 1], "DMRSDownlinkR16": True}}, {"dmrs_symbols": (1, 9)}),
        ({"NumLayers": 3, "DMRS": {"NumCDMGroupsWithoutData": 1}}, {"layers": 3}),
        ({"PRGBundleSize": [], "DMRSPower": 3}, {"prg_rb": "wideband", "dmrs_boost_db": 3}),
        ({"ReservedPRB": {"PRBSet": [], "SymbolSet": [], "Period": []}, "ReservedRE": []}, {}),
        ({"ReservedPRB": {"PRBSet": [2, 3], "SymbolSet": list(range(14)), "Period": 1}}, {"skip_rb": (5, 6)}),
        (
            {"EnablePTRS": 1, "PTRS": {"TimeDensity": 4, "FrequencyDensity": 4, "REOffset": "10"}},
            {"reserved": Reserved((0, 6, 10), (6,), (4, 8, 12))},
        ),
    ],
)
def test_properties(tmp_path, caplog, pdsch, changes):
    assert settings(tmp_path, pdsch).pdsch == PLAIN.replace(**changes)
    assert not caplog.records


def test_reserved_elements_count_down_the_bandwidth_parts_grid(tmp_path):
    taken = np.zeros((108, 14, 2), bool)
    taken[1::4, [4, 8], 0] = taken[14:50:12, 5, 1] = taken[0, 4, 1] = True
    indices = np.flatnonzero(taken.ravel(order="F")).tolist()
    pdsch = settings(tmp_path, PART | {"ReservedRE": indices}).pdsch
    np.testing.assert_array_equal(data_mask(pdsch), data_mask(pdsch.replace(reserved=())) & ~taken.any(2).T)


def test_what_is_passed_over_gets_a_warning(tmp_path, caplog):
    pdsch = {"ReservedPRB": {"PRBSet": 0, "SymbolSet": [3, 19], "Period": 5}, "NumLayer": 2}
    assert settings(tmp_path, pdsch).pdsch.reserved == (Reserved((5,), rb=(3,)),)
    assert "changes from slot to slot" in caplog.text and "'NumLayer'" in caplog.text


@pytest.mark.parametrize(
    ("pdsch", "carrier", "message"),
    [
        ({}, None, "needs its carrier struct"),
        ({}, {"CyclicPrefix": "extended"}, "carrier.CyclicPrefix is 'extended'"),
        ({}, {"SubcarrierSpacing": 240}, "carrier.SubcarrierSpacing is 240"),
        ({}, {"SubcarrierSpacing": None}, "carrier.SubcarrierSpacing is empty"),
        ({"PRBSet": [11, 12]}, CARRIER, "PRBSet must name RBs of the bandwidth part, 0 to 11"),
        ({"NStartBWP": 5}, CARRIER, "NSizeBWP must be"),
        ({"SymbolAllocation": [2, 14]}, CARRIER, "SymbolAllocation"),
        ({"MappingType": "B"}, CARRIER, "no DM-RS for MappingType B"),
        ({"NumLayers": 2, "DMRS": {"DMRSPortSet": 0}}, CARRIER, "DMRSPortSet"),
        ({"NumLayers": 4, "DMRS": {"DMRSDownlinkR16": True}}, CARRIER, "DMRSDownlinkR16"),
        ({"DMRS": {"DMRSEnhancedR18": True}}, CARRIER, "DMRSEnhancedR18"),
        ({"ReservedPRB": {"PRBSet": 0, "SymbolSet": 2, "Period": 1}}, CARRIER, "ReservedPRB takes DM-RS"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(tmp_path, pdsch, carrier, message):
    with pytest.raises(InputError, match=f"a.json: .*{message}"):
        settings(tmp_path, pdsch, carrier)
