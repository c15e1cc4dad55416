import dataclasses
import json

import pytest

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.reserved import Reserved
from prgsync.nr.schedule import Grant
from prgsync.storage.config.schedule_files import read_schedule

WANTED = (
    Grant(3, Pdsch(8, 2, first_rb=4, dmrs_symbols=(2, 7), n_id=9), "64QAM", 0x4601),
    Grant(5, Pdsch(6, 1, first_rb=1, skip_rb=(3, 4), n_id=9, ports=(2,), reserved=Reserved((4,), (1, 5)))),
)
FORMS = {
    "pairs": """# two users
        slot=3 first_rb=4 n_rb=8 layers=2 dmrs_symbols=2,7 modulation=64qam rnti=0x4601  # the first

        Slot = 5, rb = 1-2 5-6, layers = 1, ports = [1002], reserved = 4:1,5
        """,
    "json": """{"slot": 3, "first_rb": 4, "n_rb": 8.0, "layers": 2, "dmrs_symbols": [2, 7], "modulation": "64QAM", "rnti": 17921}
        {"slot": 5, "rb": [1, 2, 5, 6], "layers": 1, "ports": 2, "rnti": null, "reserved": [{"symbols": [4], "subcarriers": [1, 5]}]}
        """,  # noqa: E501
    "csv": """slot,first_rb,n_rb,layers,dmrs_symbols,modulation,rnti,skip_rb,ports,reserved
        3,4,8,2,"2,7",64QAM,17921,,,
        5,1,6,1,,,,3 4,2,"4:1,5"
        """,
    "spreadsheet": """sep=;\r\nSlot;RB;Layers;DMRS symbols;Modulation;RNTI;Ports;Reserved;\r
        3;4-11;2;2,7;64QAM;0x4601;;;\r\n;;;;;;;;\r\n5;1,2,5,6;1;;;;2;4:1,5;\r\n""",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **defaults):
        (tmp_path / "plan").write_bytes(text.encode(encoding))
        return read_schedule(tmp_path / "plan", **defaults)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_grants(read, form, encoding):
    assert read(FORMS[form], encoding, n_id=9, layers=4).grants == WANTED


@pytest.mark.parametrize("indent", [None, 2])
def test_allocations_written_as_a_json_array_come_back(read, indent):
    text = json.dumps([dataclasses.asdict(grant.pdsch) for grant in WANTED], indent=indent)
    assert [grant.pdsch for grant in read(text).grants] == [grant.pdsch for grant in WANTED]


@pytest.mark.parametrize(
    ("lines", "indices"),
    [
        (["slot=18", "slot=19", "slot=0", "slot=0 first_rb=4"], [18, 19, 20, 20]),
        (["slot=45", "slot=2", "slot=2"], [2, 45]),
        (["sfn=0 slot=1", "sfn=1023 slot=19", "sfn=2 slot=0"], [19, 21, 60]),
    ],
)
def test_slots_count_on_across_radio_frames(read, lines, indices):
    assert [grant.slot_index for grant in read("\n".join(lines), n_rb=4, layers=1).grants] == indices


def test_a_period_repeats_the_grants_with_their_slot_numbers(read):
    schedule = read("period=5\nslot=2 n_rb=4\nslot=0 n_rb=6", layers=1)
    assert [grant.pdsch for slot in range(30, 35) for grant in schedule.at(slot)] == [
        Pdsch(6, 1, slot=10),
        Pdsch(4, 1, slot=12),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no allocation"),
        ("slot=0\n\nslot=1 layer=2", "line 3: unknown key 'layer'; did you mean layers"),
        ("slot=0\nn_rb=4", "line 2: it does not give slot"),
        ("slot=0 slot=1", "line 1: slot is given twice"),
        ("slot=0 sfn=3\nslot=1", "line 2: it does not give sfn"),
        ("slot=20 sfn=3", "line 1: slot must be .* 0 to 19"),
        ("slot=0 n_rb=1.000", "line 1: n_rb must be"),
        ("slot=0 rb=1-4 n_rb=4", "either rb"),
        ("slot=0 modulation=8PSK", "modulation must be"),
        ('{"slot": 0}\n{"slot": 1, "n_', "line 2: not valid JSON"),
        ("slot,dmrs_symbols\n0,2,11", "line 2: it has 3 cells"),
        ("period=2\nslot=3", "period must be"),
        ("period=4\nperiod=5\nslot=3", "several periods"),
        ("Dear reader", "line 1: expected key=value"),
        ("ab\0\0\0c", "not text"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, message):
    with pytest.raises(InputError, match=f"plan: .*{message}"):
        read(text, n_rb=4, layers=1)


def test_json_may_have_comments(tmp_path):
    first, second = FORMS["json"].strip().splitlines()
    (path := tmp_path / "a.json").write_text(f"/* at 50 % load */ [{first},// one\n{second}, /* {{\n}} */]")
    assert read_schedule(path, n_id=9).grants == WANTED
