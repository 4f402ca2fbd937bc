import jax
import pytest


@pytest.fixture(autouse=True, scope="package")
def _free_compiled_programs():
    """These modules share shapes, so their programs are kept until the last has run."""
    yield
    jax.clear_caches()
