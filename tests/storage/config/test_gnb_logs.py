import pytest

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.reserved import Reserved
from prgsync.storage.config.schedule_files import read_schedule

STAMP = "2031-04-09T08:15:30.000400"
USER = {"prg_rb": "wideband", "dmrs_symbols": (2, 7, 11), "cdm_groups": 1, "n_id": 77, "first_symbol": 2}


def phy(when, prb="[6, 18)", symb="[2, 14)", who="rnti=0x4711 h_id=2 k1=5", level="I"):
    fields = f"{who} prb={prb} symb={symb} mod=64QAM rv=0 tbs=640 t=9us"
    return f"{STAMP} [PHY     ] [{level}] [{when:>8}] PDSCH: {fields}\n"


def phy_debug(when, prb="[6, 18)", **changes):
    fields = {
        "rnti": "0x4711",
        "bwp": "[10, 62)",
        "prb": prb,
        "n_id": 5,
        "ref_point": "CRB0",
        "dmrs_type": 1,
        "dmrs_mask": "{2, 11}",
        "n_scidid": 77,
        "n_scid": "false",
        "ncgwd": 1,
        "power_dmrs": "-0.0dB",
        "power_data": "+0.0dB",
        "precoding": "prg_size=275 prg0=[+0.50+0.00j,+0.00+0.50j;+0.50+0.00j,-0.00-0.50j]",
    } | changes
    return phy(when, prb, level="D") + "".join(f"  {key}={value}\n" for key, value in fields.items())


def sched(when, *grants, pci=77):
    counts = f"({len(grants)} PDSCHs, 1 PUSCH, 0 PUCCHs)"
    listed = ", ".join([*grants, "UL: ue=1 rnti=0x4712 h_id=0 ss_id=2 rb=[1..9) newtx=true rv=0 tbs=50 k2=4"])
    return f"{STAMP} [SCHED   ] [I] [{when:>8}] Slot decisions pci={pci} t=12us {counts}: {listed}\n"


def user(rb="[6..18)", ri=2, h_id=2, rnti=0x4711, ss_id=2):
    state = f"newtx=true rv=0 tbs=640 ri={ri} dl_bo=9" if ri else "newtx=false rv=2 tbs=640"
    return f"DL: ue=0 c-rnti={rnti:#x} h_id={h_id} ss_id={ss_id} rb={rb} k1=5 cw[0]: {state}"


def oai(sfn, slot, start=3, layers=2, lead="[NR_MAC]   "):
    return (
        f"{lead}{sfn:4}.{slot:2} [DLSCH/PDSCH/PUCCH] RNTI a1b2 DCI L 4 start {start:3} RBs  17 startSymbol "
        f" 1 nb_symbol 11 dmrspos 204 MCS 20 nrOfLayers {layers} TBS 2100 HARQ PID  1 round 0 RV 0 NDI 1 "
        f"dl_data_to_ULACK 5 ({sfn}.9) PUCCH allocation 0 TPC 1\n"
    )


@pytest.fixture
def read(tmp_path):
    def read(*lines, encoding="utf-8", **settings):
        (tmp_path / "gnb.log").write_text("".join(lines), encoding)
        return read_schedule(tmp_path / "gnb.log", **settings)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_srsrans_debug_level_gives_every_field(read, encoding, caplog):
    reserved = "[symb=5 9 rb=[10, 62) re=0 4 8,  symb=[12, 14) rb=16 18 re=[6, 8)]"
    schedule = read(
        "Built in Release mode\n",
        phy_debug("700.4", reserved=reserved),
        f"{STAMP} [PHY     ] [D] [   700.4] PUSCH: rnti=0x4711 prb=[0, 4) symb=[0, 14) mod=QPSK\n  n_id=9\n",
        phy_debug("701.0", "{[0, 4), 6, [8, 10)}", dmrs_type=2, dmrs_mask="{[2, 4)}", n_scid="true", ncgwd=3,
                  power_dmrs="+1.8dB", power_data="+3.0dB", precoding="prg_size=4 prg0=[+1+0j] prg1=[+1+0j]"),
        phy_debug("701.1", ref_point="PRB0", ncgwd=2, power_dmrs="-1.0dB", dmrs_mask="00100010000100"),
        encoding=encoding,
        n_id=1,
    )  # fmt: skip
    common = USER | {"dmrs_symbols": (2, 11), "first_rb": 16}
    patterns = Reserved((5, 9), (0, 4, 8), range(10, 62)), Reserved((12, 13), (6, 7), (16, 18))
    split = {"first_rb": 10, "skip_rb": (14, 15, 17), "prg_rb": 4, "dmrs_symbols": (2, 3), "cdm_groups": 3}
    sib1 = {"first_rb": 16, "reference_rb": 10, "cdm_groups": 2, "dmrs_boost_db": -1.0}
    assert [(grant.slot_index, grant.pdsch) for grant in schedule.grants] == [
        (4, Pdsch(12, 2, slot=4, reserved=patterns, **common)),
        (20, Pdsch(10, 1, dmrs_type=2, n_scid=1, **common | split)),
        (21, Pdsch(12, 2, slot=1, **USER | sib1)),
    ]
    assert (schedule.first_sfn, schedule.grants[0].rnti, schedule.grants[0].modulation) == (
        700,
        0x4711,
        "64QAM",
    )
    assert not caplog.text


def test_the_lines_of_phy_and_scheduler_make_one_pdsch(read, caplog):
    schedule = read(
        sched("8.2", user(ri=4), user("[18..30)", ri=1, rnti=0x4712)),
        sched("8.3", user(ri=2, h_id=3)),
        phy("8.2"),
        phy("8.2", "[18, 30)", who="rnti=0x4712 h_id=2 k1=5"),
        sched("8.6", user(ri=None)),
        phy("8.3"),
        phy("8.6", symb="[2, 8)"),
    )
    assert [grant.pdsch for grant in schedule.grants] == [
        Pdsch(12, 4, first_rb=6, slot=2, **USER | {"cdm_groups": 2}),
        Pdsch(12, 1, first_rb=18, slot=2, **USER),
        Pdsch(12, 2, first_rb=6, slot=3, **USER),
        Pdsch(12, 4, first_rb=6, slot=6, n_symbols=6, **USER | {"cdm_groups": 2, "dmrs_symbols": (2, 7)}),
    ]
    assert not caplog.text


def test_the_schedulers_debug_level_has_a_line_for_each_grant(read):
    schedule = read(
        f"{STAMP} [SCHED   ] [D] [     3.1] Slot decisions pci=77 t=40us (2 PDSCHs, 0 PUSCHs, 0 PUCCHs):\n",
        "- DL PDCCH: rnti=0x4711 type=c-rnti cs_id=1 ss_id=2 format=1_1 cce=0 al=2\n",
        "- SIB1 PDSCH: rb=[0..5) symb=[2..14) tbs=90 mcs=5 rv=0\n",
        "- UE PDSCH: ue=0 c-rnti=0x4711 h_id=2 rb=[9..18) symb=[1..14) cw[0]: "
        "tbs=640 mcs=9 rv=0 nrtx=0 k1=5 ri=2\n",
        reference_rb=3,
    )
    assert [(grant.rnti, grant.pdsch) for grant in schedule.grants] == [
        (0xFFFF, Pdsch(5, 1, first_rb=3, slot=1, reference_rb=3, **USER | {"cdm_groups": 2})),
        (0x4711, Pdsch(9, 2, first_rb=9, slot=1, **USER | {"first_symbol": 1})),
    ]


def test_dci_1_0_has_one_layer_and_two_groups_and_counts_from_coreset_0(read):
    schedule = read(
        sched("0.1", "RAR: ra-rnti=0x39 rb=[0..3) tbs=9", user("[3..6)", ri=1, ss_id=1)),
        phy("0.1", "[0, 3)", who="rnti=0x0039"),
        f"{STAMP} [PHY     ] [I] [     0.2] PDCCH: rnti=0x4711 ss_id=2 format=1_0 cce=0 al=2 t=3us\n",
        phy("0.2"),
        reference_rb=4,
        layers=2,
    )
    found = [
        (g.pdsch.first_rb, g.pdsch.reference_rb, g.pdsch.layers, g.pdsch.cdm_groups) for g in schedule.grants
    ]
    assert found == [(4, 0, 1, 2), (7, 0, 1, 2), (6, 0, 1, 2)]


def test_a_guess_is_told_and_a_stated_value_replaces_it(read, caplog):
    assert read(phy("1.0"), n_id=77).grants[0].pdsch == Pdsch(12, 1, first_rb=6, **USER)
    assert read(sched("1.0", user("[0..273)"))).grants[0].pdsch.symbols == range(1, 14)
    assert "taking 1 layer" in caplog.text and "mixed slot" in caplog.text
    caplog.clear()
    assert read(phy("1.0"), n_id=77, layers=2, prg_rb=2).grants[0].pdsch.prg == (14, 24)
    assert not caplog.text


def test_interleaved_rbs_follow_the_standards_bundles(read):
    # Ten RB from RB 10 make five bundles. Virtual ones 0, 1 and 2 lie on physical ones 0, 2 and 1.
    grants = read(
        phy_debug("0.0", "[0, 4)", bwp="[10, 20)"), phy_debug("0.1", "[4, 6)", bwp="[10, 20)"), vrb_bundle=2
    ).grants
    assert [grant.pdsch.rb for grant in grants] == [(10, 11, 14, 15), (12, 13)]


@pytest.mark.parametrize("lead", ["[NR_MAC]   ", "\x1b[0m\x1b[32m81234.567890 [NR_MAC] D \x1b[0m", ""])
def test_oai_counts_from_the_bandwidth_part(read, lead, caplog):
    other = "[PHY]   [DLSCH/PDSCH/PUCCH] 5.7 HARQ value 0 with confidence level 0\n"
    schedule = read(oai(5, 3, lead=lead), other, oai(5, 14, 0, 4, lead), n_id=77, bwp_first_rb=20)
    common = USER | {"first_symbol": 1, "n_symbols": 11, "dmrs_symbols": (2, 9)}
    assert [(grant.rnti, grant.pdsch) for grant in schedule.grants] == [
        (0xA1B2, Pdsch(17, 2, first_rb=23, slot=3, **common)),
        (0xA1B2, Pdsch(17, 4, first_rb=20, slot=14, **common | {"cdm_groups": 2})),
    ]
    assert not caplog.text


def test_sfns_wrap_across_disorder_and_long_silence(read):
    times = [(0, 1), (1023, 9), (0, 0), (700, 2), (1023, 0), (3, 0)]
    schedule = read(*(oai(*time) for time in times), n_id=1, scs_hz=15e3)
    assert schedule.first_sfn == 1023
    assert [grant.slot_index for grant in schedule.grants] == [9, 10, 11, 7012, 10240, 10280]


@pytest.mark.parametrize(
    "record",
    [oai(2, 1), phy("2.1"), sched("2.1", user()), phy_debug("2.1", reserved="[symb=4 rb=[0, 51) re=10]")],
)
def test_a_line_that_is_cut_anywhere_is_read_whole_or_named(read, record, caplog):
    first, settings = phy_debug("2.0"), {"n_id": 77, "layers": 3, "first_symbol": 2}
    whole = read(first, record, **settings).grants[1].pdsch
    for end in range(record.index("PDSCH") + len("PDSCH/PUCCH] R"), len(record), 2):
        caplog.clear()
        _, *rest = read(first, record[:end], **settings).grants
        if not rest:
            assert "line 15 is not read" in caplog.text, record[:end]
        elif "\n" not in record[:-1]:
            assert rest[0].pdsch == whole
        elif "reserved=" in record[:end]:
            assert rest[0].pdsch.reserved == whole.reserved


def test_unreadable_lines_are_named_and_the_others_kept(read, caplog):
    lines = [
        phy("0.0")[60:],
        phy("0.1"),
        phy("0.2", "non-contiguous"),
        phy("0.3", symb="[2, 19)"),
        phy("0.4"),
    ]
    assert [grant.slot_index for grant in read(*lines, n_id=1, layers=1).grants] == [1, 4]
    assert "line 1 is not read" in caplog.text and "lines 3, 4" in caplog.text


@pytest.mark.parametrize(
    ("lines", "settings", "message"),
    [
        ([oai(0, 0)], {}, "give n_id"),
        ([oai(0, 12)], {"n_id": 1, "scs_hz": 15e3}, "slot 0.12.*scs_hz"),
        ([oai(0, 0)], {"n_id": 1, "vrb_bundle": 2}, "needs bwp_rb"),
        ([sched("0.0", user()), sched("0.0", user(), pci=78)], {}, "cells 77,78"),
        (["[NR_MAC]   Frame.Slot 128.0\n"], {}, "without a PDSCH.*debug"),
    ],
)
def test_a_log_that_cannot_be_used_says_why(read, lines, settings, message):
    with pytest.raises(InputError, match=f"gnb.log: .*{message}"):
        read(*lines, **settings)
