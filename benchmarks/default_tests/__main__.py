"""Print the table of docs/defaults.md: `python -m benchmarks.default_tests [FAMILY ...]`."""

import argparse
import os
import sys
import time
from importlib import import_module

from benchmarks.default_tests.harness import HEADER, MOST_SIZE, rates, simulate, table_rows

FAMILIES = ("inequality", "quantiles", "synth", "statespace", "hazard")


def main() -> int:
    """Return 1 if a default rejects too many true nulls without a warning."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--samples", type=int, help="for each design, instead of its own number")
    parser.add_argument("--only", default="", help="the designs whose name holds this text")
    options = parser.parse_args()
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"no family {sorted(unknown)}")
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    failed = False
    for family in options.families or FAMILIES:
        for design in import_module(f"benchmarks.default_tests.{family}").DESIGNS:
            if options.only not in design.name:
                continue
            if design.real and not os.environ.get("JAXWAGE_DATA"):
                print(f"Skipped, as JAXWAGE_DATA is not set: {design.name}", file=sys.stderr)
                continue
            samples, start = options.samples or design.samples, time.perf_counter()
            found = rates(simulate(design, samples))
            print(*table_rows(design, found, samples), sep="\n", flush=True)
            print(f"{design.name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
            failed |= bool((found["unwarned"] > MOST_SIZE).any())
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
