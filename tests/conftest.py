import os
from pathlib import Path

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")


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
    # Each program maps memory pages, and a process may hold only so many mappings.
    yield
    jax.clear_caches()
