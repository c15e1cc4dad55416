import argparse
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pytest

from prgsync import Block, FileSource, InputError, Pdsch, param
from prgsync.cli.options import add_block_arguments, block_values
from prgsync.nr.reserved import Reserved
from prgsync.runtime.text import format_value, parse_value


class Knobs(Block):
    pdsch: Pdsch = param(Pdsch(10, 2), "Allocation")
    share: float | None = param(0.5, "Share, 100% at most")
    loud: bool = param(True, "Loud")
    array: np.ndarray | None = param(None, "Only from Python")


def values(*words):
    parser = argparse.ArgumentParser()
    add_block_arguments(parser, Knobs)
    assert "100% at most (default: 0.5)" in parser.format_help()
    assert "--array" not in parser.format_help()
    return block_values(Knobs, parser.parse_args(words))


def test_flags_become_parameters():
    assert values() == {"pdsch": Pdsch(10, 2)}
    assert values("--share", "none", "--no-loud", "--layers", "8", "--dmrs-symbols", "2,3") == {
        "pdsch": Pdsch(10, 8, dmrs_symbols=(2, 3)),
        "share": None,
        "loud": False,
    }


def test_flags_state_any_allocation():
    flags = "--first-symbol 1 --skip-rb 2-4,7 --ports 1002-1003 --dmrs-boost-db -3 --reserved 4,8:1/5-7::0-1"
    reserved = [Reserved((4, 8), (1,)), Reserved((5, 6, 7), rb=(0, 1))]
    wanted = Pdsch(
        10, 2, first_symbol=1, skip_rb=(2, 3, 4, 7), ports=(2, 3), dmrs_boost_db=-3, reserved=reserved
    )
    assert values(*flags.split()) == {"pdsch": wanted}


@pytest.mark.parametrize("symbols", [["2,7,11"], ["2", "7", "11"], ["2 7 11"], ["2,", "7,11"]])
def test_lists_take_commas_or_spaces(symbols):
    pdsch = values("--dmrs-symbols", *symbols, "--reserved", "4:1", "5::0")["pdsch"]
    assert pdsch.dmrs_symbols == (2, 7, 11) and pdsch.reserved == (
        Reserved((4,), (1,)),
        Reserved((5,), rb=(0,)),
    )


def test_a_parameter_named_like_a_field_shares_its_flag():
    parser = argparse.ArgumentParser()
    add_block_arguments(parser, FileSource, skip=["path"])
    assert block_values(FileSource, parser.parse_args(["--slot", "3"])) == {"slot": 3}
    given = block_values(FileSource, parser.parse_args(["--slot", "3", "--n-rb", "4", "--layers", "1"]))
    assert given == {"slot": 3, "pdsch": Pdsch(4, 1, slot=3)}


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (float, 0.1 + 0.2),
        (float, -3e-7),
        (float, float("inf")),
        (int | None, None),
        (str, "none"),
        (str, "__import__('os')"),
        (bool, False),
        (int | Literal["wideband"], "wideband"),
        (int | Literal["wideband"], 4),
        (tuple[int, ...], (2, 11)),
        (tuple[int, ...], (-1, 14)),
        (tuple[Reserved, ...], (Reserved((1, 2, 3)), Reserved((), (), ()), Reserved((4,), rb=(7, 9)))),
        (tuple[int, float] | None, (1, 2.5)),
        (Path, Path("a b.csv")),
        (Any, 7),
    ],
)
def test_text_round_trip(annotation, value):
    parsed = parse_value("x", annotation, format_value(value))
    assert (parsed, type(parsed)) == (value, type(value))


@pytest.mark.parametrize(
    ("annotation", "text", "message"),
    [
        (int, "2.5", "x must be a whole number, not '2.5'"),
        (bool, "maybe", "true or false"),
        (tuple[int, int], "1,2,3", "2 values"),
        (np.ndarray | None, "1", "only be set from Python"),
    ],
)
def test_wrong_text_is_explained(annotation, text, message):
    with pytest.raises(InputError, match=message):
        parse_value("x", annotation, text)
