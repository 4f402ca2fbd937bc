import jax
import pytest

_FLAG = "jax_disable_most_optimizations"


@pytest.fixture(scope="module")
def quick_compilation():
    """For modules that compile many programs and run them on little data."""
    if _FLAG not in jax.config.values:
        yield
        return
    jax.config.update(_FLAG, True)
    yield
    jax.config.update(_FLAG, False)
