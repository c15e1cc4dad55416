import os

import pytest

from prgsync import InputError
from prgsync.storage.formats.outputs import check_output, open_output, whole_output


@pytest.fixture
def result(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("earlier")
    return path


def test_an_earlier_result_is_replaced_only_on_request(result):
    with pytest.raises(InputError, match=r"exists.*--overwrite"):
        open_output(result)
    assert result.read_text() == "earlier"
    with open_output(result, overwrite=True) as file:
        file.write("new")
    assert result.read_text() == "new"


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_never_replaced_under_any_name(result, link):
    link(result, alias := result.with_name("alias.csv"))
    with pytest.raises(InputError, match="also an input"):
        check_output(alias, overwrite=True, inputs=[result])


def test_a_failed_write_keeps_the_earlier_result_and_leaves_nothing_else(result):
    with pytest.raises(OSError, match="full"), whole_output(result, overwrite=True) as scratch:
        scratch.write_text("half")
        raise OSError("full")
    assert result.read_text() == "earlier"
    assert list(result.parent.iterdir()) == [result]


def test_a_result_that_appears_during_the_write_is_kept(tmp_path):
    path = tmp_path / "plot.png"
    with pytest.raises(InputError, match="exists"), whole_output(path) as scratch:
        assert scratch.suffix == ".png"
        scratch.write_text("ours")
        path.write_text("theirs")
    assert path.read_text() == "theirs"


def test_an_empty_file_holds_no_result(tmp_path):
    (path := tmp_path / "made-by-mktemp").touch()
    with whole_output(path) as scratch:
        scratch.write_text("new")
    assert path.read_text() == "new"


def test_folders_are_explained(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        check_output(tmp_path)
    with pytest.raises(InputError, match="no folder"):
        check_output(tmp_path / "absent" / "out.npy")
