import subprocess
import sys

SCRIPT = """
import sys
import jax

before = dict(jax.config.values)
import jaxwage
from jaxwage import hazard, inequality, quantiles, simulate, statespace, synth

assert "pandas" not in sys.modules
for name in jaxwage.__all__:
    getattr(jaxwage, name)
assert not jax.live_arrays()
assert {name: jax.config.values[name] for name in before} == before
assert "matplotlib" not in sys.modules
"""


def test_importing_loads_no_pandas_changes_no_setting_and_makes_no_array():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
