import subprocess
import sys

import pytest

from prgsync.cli.main import COMMANDS, main


def test_help_is_light_and_lists_every_command():
    code = (
        "import sys; from prgsync.cli.main import main\n"
        "try: main(['--help'])\n"
        "except SystemExit: print({'scipy', 'matplotlib', 'numpy', 'zmq'} & sys.modules.keys())"
    )
    text = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert text.endswith("set()\n")
    assert all(f"\n    {name} " in text for name in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: prgsync {command}" in capsys.readouterr().out


@pytest.mark.parametrize("words", [["fly"], ["run"], ["run", "nr_link", "--sner", "3"], ["run", "absent.py"]])
def test_a_mistake_gives_one_line_and_status_2(words, capsys):
    assert main(words) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert err.startswith("prgsync: error: ")
    assert err.count("\n") == 1
