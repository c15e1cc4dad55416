"""What the installed prgsync offers its users, one line for each name.

To record a release, run this with the release's own Python, and commit what it adds to `RECORD`:

    RELEASE/.venv/bin/python tests/public_names.py RELEASE NAME

RELEASE is its checkout, and NAME its tag or commit. A line is a name and then words as in a signature: `a`
is required, `a=` is optional, and the order of those after `*` is free. Attributes, flags and the parameters
of Companion's blocks are all of the last kind. Lines that an earlier release has are not repeated.
"""

import contextlib
import inspect
import io
import re
import sys
from importlib import import_module
from pathlib import Path

import yaml

import prgsync
from prgsync.cli.main import main
from prgsync.runtime.params import REQUIRED

RECORD = Path(__file__).parent / "data" / "public_names.txt"
MODULES = ("prgsync.sync.poses", "prgsync.sync.bounds")
BRIDGES = ("prgsync.bridges.gnuradio", "prgsync.bridges.sionna")  # Their values need what may be absent.
BASES = (prgsync.Block, prgsync.Source, prgsync.Sink)


def offered(checkout):
    """The words of every public name."""
    return dict([*_python_names(), *_commands(()), *_commands(("block", "synchronizer")), *_blocks(checkout)])


def broken(then, now):
    """What code that was written for the words `then` would miss in `now`."""
    (placed, named, required), (now_placed, now_named, now_required) = _parts(then), _parts(now)
    return [
        *(f"{name} is gone" for name in sorted(named - now_named)),
        *(
            f"{name} has moved"
            for n, name in enumerate(placed)
            if name in now_named - {*now_placed[n : n + 1]}
        ),
        *(f"{name} is now required" for name in sorted(now_required - required)),
    ]


def _parts(words):
    """The names that have a position, all names, and the required ones."""
    names = [word.rstrip("=") for word in words]
    required = {word for word in words if not word.endswith("=")}
    return names[: [*names, "*"].index("*")], {*names} - {"*"}, required - {"*"}


def _unordered(names):
    return ["*", *(f"{name}=" for name in sorted(set(names)))]


def _signature(function):
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if (
            parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            and parameter.name != "self"
        ):
            words.append(parameter.name + "=" * (parameter.default is not parameter.empty))
    return words


def _declared(cls):
    """A block's parameters, which it takes by position in this order."""
    declared = cls.params if issubclass(cls, BASES) else {}
    return [name + "=" * (parameter.default is not REQUIRED) for name, parameter in declared.items()]


def _python_names():
    values = {f"prgsync.{name}": getattr(prgsync, name) for name in prgsync.__all__}
    for module in map(import_module, MODULES):
        for name, value in vars(module).items():
            if name[0] != "_" and getattr(value, "__module__", None) == module.__name__:
                values[f"{module.__name__}.{name}"] = value
    for bridge in map(import_module, BRIDGES):
        yield f"{bridge.__name__}.*", _unordered(bridge.__all__)
    for name, value in values.items():
        if not isinstance(value, type):
            yield name, _signature(value)
        elif issubclass(value, BaseException):
            yield name, _unordered(base.__name__ for base in value.__mro__[1:] if base is not object)
        else:
            yield name, [*_declared(value), *_signature(value)]
            yield from _members(name, value)


def _members(name, cls):
    """A class's attributes, also those that its methods set, and its methods' parameters."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("prgsync.")]
    source = "".join(map(inspect.getsource, own))
    members = {member for base in own for member in (*vars(base), *inspect.get_annotations(base))}
    members = {member for member in (*members, *re.findall(r"\bself\.(\w+)", source)) if member[0] != "_"}
    yield f"{name}.*", _unordered(members - {word.rstrip("=") for word in _declared(cls)})
    for member in sorted(members):
        if inspect.isroutine(method := getattr(cls, member, None)) and callable(method):
            yield f"{name}.{member}", _signature(method)


def _commands(words):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    options = re.findall(r"^  (-\S.*?)(?:  |$)", printed.getvalue(), re.MULTILINE)
    yield " ".join(("prgsync", *words)), _unordered(re.findall(r"(?:^|, )(--?[\w-]+)", ", ".join(options)))
    for command in re.findall(r"^    (\w+)(?:  |$)", printed.getvalue(), re.MULTILINE):
        yield from _commands((*words, command))


def _blocks(checkout):
    for path in sorted(Path(checkout, "grc").glob("*.block.yml")):
        block = yaml.safe_load(path.read_text(encoding="utf-8"))
        yield f"grc {block['id']}", _unordered(parameter["id"] for parameter in block.get("parameters", ()))


def _is_implied(name, names):
    """Whether the line of a method repeats that of the base class of its block."""
    owner, _, method = name.removeprefix("prgsync.").partition(".")
    cls = getattr(prgsync, owner) if owner in prgsync.__all__ else None
    if not cls or method in ("", "*"):
        return False
    inherited = (base for base in BASES if cls is not base and issubclass(cls, base))
    return any(names.get(f"prgsync.{base.__name__}.{method}") == names[name] for base in inherited)


if __name__ == "__main__":
    names, known = offered(sys.argv[1]), RECORD.read_text().splitlines() if RECORD.exists() else []
    lines = [" ".join((f"{name}:", *words)) for name, words in names.items() if not _is_implied(name, names)]
    RECORD.write_text(
        "\n".join([*known, f"# {sys.argv[2]}", *(new for new in lines if new not in known), ""])
    )
