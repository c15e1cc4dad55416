"""Code that was written for a release still finds its names. `public_names.py` says how to add a release."""

from pathlib import Path

import pytest

from public_names import RECORD, broken, offered

RELEASES = {text.split()[0]: text.splitlines()[1:] for text in RECORD.read_text().split("# ")[1:]}


@pytest.fixture(scope="module")
def now():
    return offered(Path(__file__).parents[1])


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_keeps_its_names(release, now):
    faults = []
    for name, words in (line.split(":") for line in RELEASES[release]):
        faults += [
            f"{name}: {fault}" for fault in (broken(words.split(), now[name]) if name in now else ["gone"])
        ]
    assert RELEASES[release] and faults == []


@pytest.mark.parametrize(
    ("words", "faults"),
    [
        ("a b= * c=", []),
        ("a= b= c= d= * e=", []),
        ("a b=", ["c is gone"]),
        ("a d= b= * c=", ["b has moved"]),
        ("a * b= c=", ["b has moved"]),
        ("a b * c= d", ["b is now required", "d is now required"]),
    ],
)
def test_only_changes_that_break_a_call_count(words, faults):
    assert broken(["a", "b=", "*", "c="], words.split()) == faults
