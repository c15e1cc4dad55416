"""`prgsync bench`: measure speed and accuracy beside the baselines, and judge each target."""

import argparse
import dataclasses
import json
import logging
from collections import Counter
from datetime import UTC, datetime
from time import perf_counter

from rich.console import Console

from prgsync import bench
from prgsync.bench import machine, tables
from prgsync.bench.results import QUICK, Effort, Section
from prgsync.cli.main import INTERRUPTED
from prgsync.errors import InputError
from prgsync.storage.formats.outputs import check_output, whole_output

VERSION = 1

log = logging.getLogger("prgsync")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"Any of {', '.join(bench.SECTIONS)}; by default all")
    add("--quick", action="store_true", help="Measure briefly; the figures are rough")
    add("--json", action="store_true", help="Print one JSON object in place of the tables")
    add("-o", "--output", metavar="FILE", help="Also write the JSON object to this file")
    add("--overwrite", action="store_true", help="Replace that file if it exists")


def run(args: argparse.Namespace) -> int:
    """Run the sections. A missed target is a result, not a fault, so the exit status stays 0."""
    for name in args.sections:
        if name not in bench.SECTIONS and name not in bench.OTHER_NAMES:
            raise InputError(f"there is no section {name!r}; choose from {', '.join(bench.SECTIONS)}")
    if args.output:
        check_output(args.output, overwrite=args.overwrite)
    console, hardware, start = Console(highlight=False, quiet=args.json), machine.hardware(), perf_counter()
    if hardware.get("load", 0) > hardware["cores"] / 2:
        log.warning("the machine is busy (load %s), so the figures will be unsteady", hardware["load"])
    # A section runs once, and its results keep a name that was asked for.
    asked = {bench.OTHER_NAMES.get(name, name): name for name in args.sections or bench.SECTIONS}
    names, status = list(asked.values()), 0
    sections: dict[str, Section] = {}
    try:
        for position, name in enumerate(names, 1):
            log.info("measuring %s (%d of %d)", name, position, len(names))
            sections[name] = bench.measure(name, QUICK if args.quick else Effort())
            console.print(tables.figures_table(sections[name]))
    except KeyboardInterrupt:
        log.warning("interrupted: the results cover only the sections so far")
        status = INTERRUPTED
    targets, versions = (
        [each for section in sections.values() for each in section.targets],
        machine.versions(),
    )
    verdicts = Counter(each["met"] for each in targets)
    if targets:
        console.print(tables.targets_table(targets))
        console.print(f"{verdicts[True]} met, {verdicts[False]} missed, {verdicts[None]} not measured")
    for facts in (hardware, versions):
        console.print(", ".join(f"{key} {value}" for key, value in facts.items()), markup=False)
    report = {
        "version": VERSION,
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": perf_counter() - start,
        "quick": args.quick,
        "interrupted": bool(status),
        "hardware": hardware,
        "versions": versions,
        "sections": {name: dataclasses.asdict(section) for name, section in sections.items()},
    }
    text = json.dumps(report, indent=1)
    if args.json:
        print(text)
    if args.output and sections:
        with whole_output(args.output, overwrite=args.overwrite) as scratch:
            scratch.write_text(text + "\n")
    return status
