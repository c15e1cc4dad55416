import json

import pytest

from prgsync import InputError, Pdsch
from prgsync.nr.reserved import Reserved
from prgsync.storage.config.settings import read_settings
from prgsync.storage.formats.documents import parse_json

WANTED = Pdsch(51, 2, prg_rb=4, scs_hz=15e3, dmrs_symbols=(2, 7, 11))
TOML = "# Zelle für Tests\nn_rb = 51\nlayers = 2\nprg_rb = 4\nscs_hz = 15e3\ndmrs_symbols = [2, 7, 11]\n"
JSON = '{"n_rb": 51,\n"layers": 2, "prg_rb": 4, "scs_hz": 15000, "dmrs_symbols": [2, 7, 11]}\n'


def load(tmp_path, text, encoding="utf-8", **changes):
    (path := tmp_path / "cell.txt").write_bytes(text.encode(encoding))
    return read_settings(path, **changes).pdsch


@pytest.mark.parametrize("text", [TOML, JSON, "[pdsch]\n" + TOML, f'{{"note": 1, "pdsch": {JSON}}}'])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_every_encoding_and_line_end_gives_the_same_slot(tmp_path, text, encoding, line_end):
    assert load(tmp_path, text.replace("\n", line_end), encoding) == WANTED


def test_values_as_other_programs_write_them(tmp_path):
    text = '{"N_RB": 51.0, "layers": "2", "prg-rb": "Wideband", "dmrs_symbols": 2}'
    assert load(tmp_path, text) == Pdsch(51, 2, "wideband", dmrs_symbols=(2,))
    assert load(tmp_path, 'n_rb =\xa01\nlayers = 1\ndmrs_symbols = "2, 9"').dmrs_symbols == (2, 9)


@pytest.mark.parametrize(
    "text",
    [
        'n_rb = 6\nfirst_rb = 2\nskip_rb = "3-5"\nports = "1002,1000"\nreserved = "4,8:1,5/5-7::2"',
        'rb = [2, "6-7"]\nports = [2, 0]\n[[reserved]]\nsymbols = [4, 8]\nsubcarriers = "1,5"\n'
        '[[reserved]]\nsymbols = "5-7"\nrb = 2',
        '{"rb": "2,6,7", "ports": [2.0, 0.0], "n_symbols": null, "dmrs_boost_db": [], "reserved": '
        '["4,8:1,5", {"symbols": [5, 6, 7], "rb": [2]}]}',
    ],
)
def test_lists_ranges_and_reserved_cells(tmp_path, text):
    reserved = [Reserved((4, 8), (1, 5)), Reserved((5, 6, 7), rb=(2,))]
    wanted = Pdsch(6, 2, first_rb=2, skip_rb=(3, 4, 5), ports=(2, 0), reserved=reserved)
    assert load(tmp_path, text, layers=2) == wanted


def test_changes_take_precedence_and_fill_gaps(tmp_path):
    assert load(tmp_path, "n_rb = 4\nslot = 1", slot=7, layers=2) == Pdsch(4, 2, slot=7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n_rb = 4\nlayer = 2", "unknown key 'layer'; did you mean layers"),
        ("n_rb = 4", "does not give layers"),
        ("n_rb = 4.5\nlayers = 1", "n_rb must be a whole number"),
        ('n_rb = 4\nlayers = 1\nn_id = "1.000"', "n_id must be a whole number"),
        ("n_rb = 4\nlayers = true", "layers must be a whole number"),
        ("n_rb = 4\nlayers = 1\nscs_hz = 30", "scs_hz must be 15e3"),
        ('{"n_rb": 4, "layers": 1, "n_rb": 5}', "'n_rb' is given twice"),
        ('{"n_rb": 4,\n"layers": 1,}', "not valid JSON.*line 2"),
        ('{"n_rb": 4, "layers": 1, "scs_hz": NaN}', "scs_hz must be 15e3"),
        ('rb = "0-3"\nn_rb = 4', "either rb or n_rb"),
        ('skip_rb = "9-3"', "skip_rb: '9-3' is neither"),
        ('skip_rb = "0-999999999"', "skip_rb: '0-999999999' is neither"),
        ('reserved = "4:12"', "reserved subcarriers must be .* to 11"),
        ("n_rb: 4", "not valid TOML.*line 1"),
        ("slot = 3\n[pdsch]\nn_rb = 4\nlayers = 1", "slot stands outside"),
        ('{"a":' * 5000, "not valid JSON"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_name_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"cell.txt: .*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize("comment", ['// a "cell', "# für {", "% MATLAB's", "/* 50 % // of\n it, */"])
def test_json_may_have_comments(tmp_path, comment):
    text = JSON.replace("\n", f" {comment}\n")
    assert load(tmp_path, f"{comment}\n{text}") == WANTED


def test_comments_change_neither_text_nor_the_place_of_a_fault(tmp_path):
    texts = {"a": 'x\\" // /* # % ,]', "b": "*/"}
    assert parse_json(json.dumps(texts) + " // end") == texts
    for text, message in [
        ('{/* one\ntwo */ "n_rb": ?}', "line 2 column 16"),
        ('{"n_rb": 1,\n/* "layers": 1}', r"begins in line 2 has no closing \*/"),
        ('{"n_rb": 1,\n// "layers": 1\n}', "a comma stands before the closing bracket in line 3"),
    ]:
        with pytest.raises(InputError, match=message):
            load(tmp_path, text)
