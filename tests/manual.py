import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]


def listings(page, language):
    """The text of each of a page's listings in this language."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    """The arguments of each `prgsync` command in a page's listings."""
    lines = "".join(listings(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line.rstrip("&"))[1:] for line in lines if line.startswith("prgsync ")]


def examples(page):
    """Run each Python example of a page in turn, and yield its variables."""
    for code in listings(page, "python"):
        names = {}
        exec(code, names)
        yield names
