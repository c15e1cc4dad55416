"""Change a flowgraph that a script has built: its methods, its parameters and its seeds."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, get_origin

from prgsync.errors import InputError, ranges
from prgsync.nr.pdsch import Pdsch
from prgsync.runtime.block import BlockBase, Sink
from prgsync.runtime.flowgraph import Flowgraph
from prgsync.runtime.params import Param
from prgsync.runtime.pdsch_params import PDSCH_PARAMS
from prgsync.runtime.text import format_value, parse_value
from prgsync.storage.config.notation import format_reserved
from prgsync.synchronizer import Synchronizer

BASELINE = "single"


def method_of(block: BlockBase) -> str | None:
    """The method of a block that estimates, which is one with the parameters `method` and `trust`."""
    return vars(block)["method"] if block.params.keys() >= {"method", "trust"} else None


def copy_of(graph: Flowgraph) -> Flowgraph:
    """The same flowgraph of fresh blocks, without the sinks that measure nothing."""
    copy = Flowgraph()
    for block in graph.blocks:
        if graph.upstream(block) is None:
            _copy_branch(graph, block, copy)
    return copy


def set_methods(graph: Flowgraph, methods: Sequence[str]) -> None:
    """Give the graph one branch for each method, wherever it has synchronizers.

    A lone synchronizer is switched to the first method. Where there are several, all but the baseline
    are removed unless their method is wanted. Each missing method gets a copy of the last branch.
    """
    groups: dict[BlockBase | None, list[BlockBase]] = {}
    for block in filter(method_of, graph.blocks):
        groups.setdefault(graph.upstream(block), []).append(block)
    if not groups:
        raise InputError("the flowgraph has no synchronizer whose method could be set")
    for feeder, group in groups.items():
        if len(group) == 1 and method_of(group[0]) not in methods:
            _switch(group[0], methods[0])
        template = next((block for block in group[::-1] if method_of(block) != BASELINE), group[-1])
        for method in dict.fromkeys(methods):
            if feeder and method not in map(method_of, group):
                twin = _copy_branch(graph, template, graph, feeder)
                twin.name = twin.id
                _switch(twin, method)
        for block in group:
            if method_of(block) not in (*methods, BASELINE):
                graph.disconnect(block)


def _switch(block: Any, method: str) -> None:
    """Give a block another method, and drop the options of the one that it had."""
    block.method = method
    if isinstance(block, Synchronizer):
        block.options = None


def set_parameters(graph: Flowgraph, settings: Mapping[str, str]) -> dict[str, str]:
    """Set parameters from text, and return the settings with each value in its one standard spelling.

    A key "name" means that parameter, or that field of a `Pdsch`, in every block that has it. A key
    "block.name" means only the blocks with that name, id or method. What the baseline is told, and
    its options, are changed only by the second form.
    """
    standard: dict[str, str] = {}
    allocations: dict[tuple[BlockBase, str], dict[str, Any]] = {}
    for key, text in settings.items():
        for block, holder, declared in _targets(graph, key):
            value = parse_value(key, declared.annotation, text)
            standard[key] = _spelling(declared, value)
            if holder:
                allocations.setdefault((block, holder), {})[declared.name] = value
            else:
                setattr(block, declared.name, value)
    for (block, holder), changes in allocations.items():  # together, since the fields constrain each other
        setattr(block, holder, getattr(block, holder).replace(**changes))
    return standard


def listed_methods(graph: Flowgraph, words: Sequence[str]) -> tuple[str, ...]:
    """The methods that these words list, each once."""
    declared = [block.params["method"] for block in filter(method_of, graph.blocks)]
    return tuple(dict.fromkeys(split_words(words, [name for one in declared for name in one.options])))


def listed_values(graph: Flowgraph, key: str, words: Sequence[str]) -> list[str]:
    """The values that these words list for a key of `set_parameters`.

    A word stays whole if it is a value as it stands, as "2,11" is of `dmrs_symbols`.
    """
    declared = [target[2] for target in _targets(graph, key)]
    return split_words(words, [word for word in words if all(_is_value(one, word) for one in declared)])


def split_words(words: Sequence[str], whole: Collection[str] = ()) -> list[str]:
    """The items of a list with commas or spaces between them. The words in `whole` are one item each."""
    items: list[str] = []
    for word in words:
        items += [word] if word in whole else word.replace(",", " ").split() or [word]
    return items


def set_seed(graph: Flowgraph, seed: int) -> None:
    """Replace the k different seeds in the graph by k * seed, k * seed + 1, and so on.

    No two values of `seed` then share a random stream, and blocks that shared a seed still do.
    """
    seeded: list[Any] = [block for block in graph.blocks if "seed" in block.params]
    if not seeded:
        raise InputError("no block of the flowgraph has a seed")
    if seed < 0:
        raise InputError(f"seed must be at least 0, not {seed}")
    given = [block if block.seed is None else block.seed for block in seeded]
    different = list(dict.fromkeys(given))
    for block, old in zip(seeded, given, strict=True):
        block.seed = len(different) * seed + different.index(old)


def _is_value(declared: Param, text: str) -> bool:
    """Whether `text` is one value. A faulty list counts as one, so that its error quotes all of it."""
    if any(get_origin(kind) in (tuple, list, Sequence) for kind in declared.types):
        return True
    try:
        declared.check(parse_value(declared.name, declared.annotation, text))
    except InputError:
        return False
    return True


def _spelling(declared: Param, value: Any) -> str:
    """Stored sweeps know their points by this text, so that of a released parameter must not change."""
    if declared is PDSCH_PARAMS["skip_rb"]:
        return ranges(sorted(set(value))) or "none"
    return format_reserved(value) if declared is PDSCH_PARAMS["reserved"] else format_value(value)


def _targets(graph: Flowgraph, key: str) -> list[tuple[BlockBase, str | None, Param]]:
    """Each block that `key` means, its `Pdsch` parameter if the key is a field, and the declaration."""
    owner, _, name = key.rpartition(".")
    if key in ("method", "seed"):
        raise InputError(f"{key} has an option of its own; or name one block, as in BLOCK.{key}")
    blocks = [block for block in graph.blocks if owner in ("", block.name, block.id, method_of(block))]
    if not blocks:
        names = dict.fromkeys(block.name for block in graph.blocks)
        raise InputError(f"the flowgraph has no block {owner!r}; it has {', '.join(names)}")
    known: dict[str, list[tuple[BlockBase, str | None, Param]]] = {}
    for block in blocks:
        for declared in block.params.values():
            if isinstance(getattr(block, declared.name), Pdsch):
                for field in PDSCH_PARAMS.values():
                    known.setdefault(field.name, []).append((block, declared.name, field))
            else:
                known.setdefault(declared.name, []).append((block, None, declared))
    if name not in known:
        where = f"{owner} has no" if owner else "no block of the flowgraph has a"
        raise InputError(f"{where} parameter {name!r}; choose from {', '.join(sorted(known))}")
    if not owner and name in ("trust", "noise_var", "options"):
        return [target for target in known[name] if method_of(target[0]) != BASELINE] or known[name]
    return known[name]


def _copy_branch(graph: Flowgraph, block: BlockBase, into: Flowgraph, *feeder: BlockBase) -> BlockBase:
    twin = block.clone()
    into.connect(*feeder, twin)
    for other in graph.downstream(block):
        if not isinstance(other, Sink) or hasattr(other, "summary"):
            _copy_branch(graph, other, into, twin)
    return twin
