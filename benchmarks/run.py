"""Print each measured figure beside its target: python benchmarks/run.py [SECTION ...]. Needs gcc."""

from __future__ import annotations

import subprocess
import sys

import auto
import commands
import components
import constraints
import families
import files
import iterations
import limits
import networks
import opengm_interface
import paper
import regressions
import scale
import scheduler
import specialists
import text_formats
from common import COMMAND, MissingData, machine

SECTIONS = {
    **iterations.SECTIONS,
    **auto.SECTIONS,
    **components.SECTIONS,
    **families.SECTIONS,
    **specialists.SECTIONS,
    **constraints.SECTIONS,
    **networks.SECTIONS,
    **opengm_interface.SECTIONS,
    **files.SECTIONS,
    **text_formats.SECTIONS,
    **commands.SECTIONS,
    **regressions.SECTIONS,
    **scheduler.SECTIONS,
    **scale.SECTIONS,
    **limits.SECTIONS,
    **paper.SECTIONS,
}


def main(names: list[str]) -> None:
    if not set(names) <= SECTIONS.keys():
        sys.exit(f"the sections are: {', '.join(SECTIONS)}")
    print(machine(), flush=True)
    subprocess.run([*COMMAND, "compile"], check=True)
    for name in names or SECTIONS:
        print(f"\n[{name}]")
        for benchmark in SECTIONS[name]:
            try:
                benchmark()
            except MissingData as missing:
                print(f"skipped: {missing}")


if __name__ == "__main__":
    main(sys.argv[1:])
