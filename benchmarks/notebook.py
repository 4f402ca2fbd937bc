"""The wait in a sitting of twelve questions on real data, beside that for the peers.

Each sitting is a fresh process, and imports are left out. The questions are in `_sitting.py`.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import agree, case, main, report

# statsmodels has an approximate start and its own search; the others solve the same problems.
TOLERANCES = {"trend": 5e-3, "Proposition": 1e-2, "Backdated": 1e-2}


def sit(side: str, questions: str, folder: str, store: str = "store") -> dict:
    file = Path(folder, f"{questions}.pickle")
    environment = os.environ | {"JAXWAGE_CACHE": "off" if store == "off" else f"{folder}/{store}"}
    command = [sys.executable, "-m", "benchmarks._sitting", side, questions, str(file)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return pickle.loads(file.read_bytes())


def compare_sittings(label: str, ours: dict, peers: dict, target: float) -> None:
    for name, own, theirs in zip(ours["seconds"], ours["answers"], peers["answers"], strict=True):
        tolerance = next((each for word, each in TOLERANCES.items() if word in name), 1e-5)
        agree(np.ravel(own[0]), np.ravel(theirs[0]), atol=tolerance)
    wait, peers_wait = (sum(side["seconds"].values()) for side in (ours, peers))
    verdict = f"target {target:g}: {'met' if wait <= target * peers_wait else 'MISSED'}"
    times = (
        f"jaxwage {wait:.2f} s with {ours['compilations']} compilations, peers {peers_wait:.2f} s"
    )
    report(label, f"{times}, {wait / peers_wait:.2f} times their wait ({verdict})")


@case(cores=(2,))
def sittings() -> None:
    if not os.environ.get("JAXWAGE_DATA"):
        report("Skipped", "JAXWAGE_DATA is not set")
        return
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = sit("ours", "first", folder), sit("ours", "first", folder)
        unstored, peers = sit("ours", "first", folder, "off"), sit("peers", "first", folder)
        other, other_peers = sit("ours", "other", folder), sit("peers", "other", folder)
    for answers in zip(cold["answers"], warm["answers"], unstored["answers"], strict=True):
        for later in answers[1:]:
            pd.testing.assert_frame_equal(answers[0][1], later[1], check_exact=True)
    compare_sittings("The first, with an empty store", cold, peers, 5)
    compare_sittings("The same in a new process", warm, peers, 1)
    compare_sittings("Other subsamples, windows and covariates", other, other_peers, 1.5)
    sides = {"empty": cold, "stored": warm, "peers": peers, "other": other, "theirs": other_peers}
    print(pd.DataFrame({name: side["seconds"] for name, side in sides.items()}).round(2))


if __name__ == "__main__":
    main()
