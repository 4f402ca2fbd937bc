"""The warm time of each default call, as a ratio to that of another checkout of jaxwage.

Run `python -m benchmarks.default_tests.cost FOLDER`. Each side runs in a process of its own on one
core, on the simulated survey of `benchmarks.waiting` with two in five wages rounded.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import waiting
from benchmarks.harness import duration

HAZARD = waiting.CALLS["fit_wage_hazard"]
CALLS = {name: each for name, each in waiting.CALLS.items() if "," not in name and each} | {
    "estimate_spillovers, covariates": f"{waiting.RISE}, covariates='raising'",
    "fit_trend, an intervention": "deciles[0.1] - deciles[0.5], interventions='2015Q1'",
    "fit_wage_hazard, no clusters": HAZARD.replace(", cluster='region'", ""),
    "fit_wage_hazard, a deflator": f"{HAZARD}, deflator='prices'",
}
SCRIPT = """
import os, pickle, statistics, timeit, warnings
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jaxwage as jw
assert os.path.samefile(os.path.dirname(jw.__file__), "jaxwage")
warnings.simplefilter("ignore")
globals().update(pickle.load(open({path!r}, "rb")))
for call in {calls!r}:
    print(statistics.median(timeit.repeat(call, number=1, repeat=6, globals=globals())[1:]))
"""


def tables() -> dict:
    made = waiting.tables()
    workers = made["workers"]
    rounds = np.random.default_rng(0).random(len(workers)) < 0.4
    rounds &= workers["wage"] > workers["minimum_wage"] + 1
    workers["wage"] = workers["wage"].mask(rounds, workers["wage"].round())
    workers["prices"] = 1.02 ** (workers["year"] - 2019)
    return made


def seconds(checkout: Path, path: Path, calls: list[str]) -> list[float]:
    command = [sys.executable, "-c", SCRIPT.format(path=str(path), calls=calls)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return list(map(float, done.stdout.split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, metavar="FOLDER")
    parser.add_argument("--only", default="", help="the calls whose name holds this text")
    options = parser.parse_args()
    print("| Default call | Now | Before | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tables.pickle")
        path.write_bytes(pickle.dumps(tables()))
        labels = sorted(name for name in CALLS if options.only in name)
        calls = [f"jw.{label.split(',')[0]}({CALLS[label]})" for label in labels]
        sides = [seconds(each, path, calls) for each in (Path(__file__).parents[2], options.other)]
    for label, now, before in zip(labels, *sides, strict=True):
        print(f"| {label} | {duration(now)} | {duration(before)} | {now / before:.1f} |")


if __name__ == "__main__":
    main()
