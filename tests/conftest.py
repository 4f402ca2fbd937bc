import gc
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest

from jaxwage.programs import loaded

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")

# Most of the suite's time goes into compiling, which these settings cut by more than half.
# JAXWAGE_OPTIMIZE=1 tests with the compiler that users have.
QUICK = not os.environ.get("JAXWAGE_OPTIMIZE")
FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
if QUICK and jax.__version_info__ < (0, 11):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
jax.config.update("jax_disable_most_optimizations", QUICK)
# Neither changes a program, and together they spare a quarter of tracing.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 20)


def pytest_configure(config):
    """The run has a store of its own, which its workers inherit."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        os.environ["JAXWAGE_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)


@pytest.fixture(autouse=True)
def _optimize_if_marked(request):
    marked = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", QUICK and not marked)
    yield
    jax.config.update("jax_disable_most_optimizations", QUICK)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real public files, which are not part of the project."""
    folder = os.environ.get("JAXWAGE_DATA")
    if not folder:
        pytest.skip("JAXWAGE_DATA is not set")
    return Path(folder)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    # Each program maps memory pages, and Linux allows a process 65,530 mappings. Until they run
    # short, files share their programs.
    yield
    mappings = Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_bytes().count(b"\n") > 25_000:
        loaded.release()
        jax.clear_caches()
