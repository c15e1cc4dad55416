"""Find and execute flowgraph scripts, the shipped ones and users' own."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Self

from prgsync.errors import InputError, PrgsyncError
from prgsync.runtime.flowgraph import Flowgraph, Transport, driver
from prgsync.runtime.stage import describe

_executing = threading.RLock()


def shipped_folder(name: str) -> Path:
    """The folder "flowgraphs" or "grc". A wheel has it inside the package, a checkout beside its root."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parents[1] / name


def shipped_scripts() -> dict[str, Path]:
    """The shipped flowgraphs by name, without the scripts that Companion writes beside its examples."""
    paths = sorted(shipped_folder("flowgraphs").glob("*.py"))
    return {path.stem: path for path in paths if not path.stem.endswith("_grc")}


class _Reached(BaseException):
    """Unwinds a script that has come to its first `Flowgraph.run`."""


@dataclass(frozen=True)
class Script:
    """A script's path and text. It carries the text, so that it also runs where the file is absent."""

    path: str
    source: bytes

    @classmethod
    def find(cls, name: str) -> Self:
        """Read the script with this path or shipped name."""
        shipped = shipped_scripts()
        path = shipped.get(name, Path(name))
        if not path.is_file():
            raise InputError(f"{name!r} is neither a file nor a shipped flowgraph ({', '.join(shipped)})")
        if path.suffix == ".grc":
            raise InputError(f"{name} is for GNU Radio Companion: open it there, or compile it with grcc")
        return cls(str(path.resolve()), path.read_bytes())

    @property
    def name(self) -> str:
        """The file's name without its suffix."""
        return Path(self.path).stem

    def run(self, takeover: Callable[[Flowgraph, Transport, bool], object]) -> None:
        """Execute the script as the main program, with `takeover` in the place of `Flowgraph.run`.

        If the script runs nothing, the flowgraphs that it leaves in its variables are taken over.
        """
        calls = 0

        def counted(graph: Flowgraph, transport: Transport, processes: bool) -> None:
            nonlocal calls
            calls += 1
            takeover(graph, transport, processes)

        module = ModuleType("__main__")
        with self._entered(module, counted):
            self._execute(module)
            graphs = (
                [] if calls else [value for value in vars(module).values() if isinstance(value, Flowgraph)]
            )
            for graph in dict.fromkeys(graphs):
                graph.run()

    def flowgraph(self) -> Flowgraph:
        """The flowgraph that the script would run first. The script is executed up to that point."""
        try:
            self.run(_reach)
        except _Reached as reached:
            return reached.args[0]
        raise InputError(f"{self.path} builds no Flowgraph")

    def module(self) -> ModuleType:
        """The script as an imported module, executed up to its first `Flowgraph.run` if it has one."""
        module = ModuleType(f"prgsync_script_{self.name}")
        with suppress(_Reached), self._entered(module, _reach):
            self._execute(module)
        sys.modules[module.__name__] = module
        return module

    @contextmanager
    def _entered(self, module: ModuleType, takeover: Callable[..., object]) -> Iterator[None]:
        """Give the script what `python script.py` would: its name, its arguments and its folder's modules."""
        module.__file__ = self.path
        with _executing:
            argv, previous, token = sys.argv, sys.modules.get(module.__name__), driver.set(takeover)
            sys.argv, sys.modules[module.__name__] = [self.path], module
            if (folder := str(Path(self.path).parent)) not in sys.path:
                sys.path.append(folder)
            try:
                yield
            finally:
                driver.reset(token)
                sys.argv, sys.modules[module.__name__] = argv, previous or module

    def _execute(self, module: ModuleType) -> None:
        try:
            exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
        except (PrgsyncError, BrokenPipeError):
            raise
        except SystemExit as request:
            if request.code:
                raise
        except Exception as error:
            raise InputError(f"{Path(self.path).name}: {describe(error)}") from error


def _reach(graph: Flowgraph, *_: object) -> None:
    raise _Reached(graph)
