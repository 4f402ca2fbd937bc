"""What one process stored, as a fresh one finds it."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxwage as jw
from jaxwage.programs import loaded
from tests.frames.calls import CALLS, TABLES, table_of
from tests.release.calls import caveats_ignored

ROOT = Path(__file__).parents[2]
START = """
import pickle, sys, warnings
import tests.conftest
from tests.programs.watching import watched
warnings.simplefilter("ignore")
"""
EVERY_FUNCTION = """
from tests.frames.calls import CALLS, TABLES, table_of
found = {}
for name, call in CALLS.items():
    with watched() as counts:
        found[name] = table_of(call.run(TABLES[call.table])), counts["compiled"]
sys.stdout.buffer.write(pickle.dumps(found))
"""
LAPACK = """
import jax, numpy as np
from jaxwage.programs import compiling
lower = lambda: jax.jit(jax.numpy.linalg.solve).lower(np.eye(2), np.ones(2))
with watched() as counts:
    solve = compiling.obtain("solve", "1", lower, jax.devices()[0], {})
    print(np.asarray(solve(2 * np.eye(2), np.ones(2)))[0], counts["compiled"] > 0)
"""
EDITED = """
import numpy as np, pathlib
from jaxwage.numerics import sorting
from jaxwage.programs.running import run
if sys.argv[1:]:
    source = pathlib.Path(sorting.__file__)
    source.write_text(source.read_text().replace("is_stable=True)[1]", "is_stable=True)[1] + 1"))
with watched() as counts:
    print(run(sorting.argsort, np.array([2.0, 1])).tolist(), counts["lowered"])
"""


def fresh(script, store, *arguments, folder=ROOT):
    settings = {"JAXWAGE_CACHE": str(store), "PYTHONDONTWRITEBYTECODE": "1"}
    environment = os.environ | settings | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    command = [sys.executable, "-c", START + script, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_every_function_runs_again_without_compiling_and_with_the_same_bits():
    # A program that this process loaded or made while the store was off would not be stored.
    loaded.release()
    with caveats_ignored():
        own = {name: table_of(call.run(TABLES[call.table])) for name, call in CALLS.items()}
    found = pickle.loads(fresh(EVERY_FUNCTION, os.environ["JAXWAGE_CACHE"]))
    assert {name: count for name, (_, count) in found.items() if count} == {}
    for name, (table, _) in found.items():
        pd.testing.assert_frame_equal(table, own[name], check_exact=True)


def test_a_loaded_program_can_call_lapack(tmp_path):
    assert [fresh(LAPACK, tmp_path).split() for _ in range(2)] == [
        [b"0.5", b"True"],
        [b"0.5", b"False"],
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="The clock of its files is coarse")
@pytest.mark.slow
def test_an_edit_of_the_source_is_seen_even_while_a_process_runs(tmp_path):
    shutil.copytree(Path(jw.__file__).parent, tmp_path / "jaxwage")

    def answer(*arguments):
        return fresh(EDITED, tmp_path / "store", *arguments, folder=tmp_path).decode().strip()

    assert answer() == "[1, 0] 1"
    # This process runs the old code, which must not be stored as the new code's program.
    assert answer("edit") == "[1, 0] 1"
    assert answer() == "[2, 1] 1"
    assert answer() == "[2, 1] 0"
