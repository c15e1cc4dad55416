from pathlib import Path

import pytest

import prgsync
import toy_link
from prgsync.catalog import block_classes, block_named
from prgsync.cli.blocks import reference
from prgsync.cli.main import main


def test_the_reference_page_matches_the_declarations():
    page = Path(__file__).parents[2] / "docs" / "blocks.md"
    assert page.read_text() == reference(), "run: prgsync blocks --markdown > docs/blocks.md"


def test_the_list_names_every_block(capsys):
    assert main(["blocks"]) == 0
    listed = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line.strip()}
    assert listed >= block_classes().keys() >= {"nr_source", "synchronizer", "mse_probe", "csv_sink"}


def test_a_users_block_is_described_without_running_the_script(capsys):
    assert main(["blocks", "custom_block", "--markdown"]) == 0
    out = capsys.readouterr().out
    assert "| `bits` | `6` | int from 1 to 16 | Resolution of I and of Q, in bit |" in out
    assert "NMSE" not in out


def test_blocks_are_found_by_id_class_script_and_module():
    assert block_named("null_sink") is block_named("NullSink") is prgsync.NullSink
    assert block_named("toy_link:Oracle") is toy_link.Oracle
    assert block_named(f"{toy_link.PATH}:oracle").params.keys() == {"method", "trust"}
    assert block_classes(toy_link.PATH).keys() - block_classes().keys() == {"oracle", "trap"}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("frame", "no block 'frame'; choose from .*null_sink"),
        ("absent.py:Gain", "neither a file"),
        ("absent_module:Gain", "cannot be imported"),
        ("json:Gain", "defines no block"),
    ],
)
def test_unknown_blocks_are_explained(name, message):
    with pytest.raises(prgsync.InputError, match=message):
        block_named(name)
