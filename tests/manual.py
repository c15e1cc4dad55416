import re
from pathlib import Path


def examples(page):
    """Run each Python example of a page in turn, and yield its variables."""
    text = (Path(__file__).parents[1] / page).read_text(encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        names = {}
        exec(code, names)
        yield names
