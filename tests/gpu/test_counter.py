"""The count of serial steps, against counts worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.gpu.steps import count_steps

POWERS = np.array([2.0, 4.0, 64.0])


@jax.jit
def shrink(x):
    """Halves x until it is 1, with a scan of four steps in each pass."""

    def halve(y):
        return lax.scan(lambda z, _: (z - y / 8, None), y, length=4)[0]

    return lax.while_loop(lambda y: y > 1, halve, x)


def test_a_batch_takes_the_steps_of_its_slowest_lane():
    found = count_steps(jax.vmap(shrink), POWERS)
    assert found.total == 6 * 5
    np.testing.assert_array_equal(found.outputs[0], 1)


def test_a_loop_takes_the_steps_of_all():
    assert count_steps(lambda x: lax.map(shrink, x), POWERS).total == 3 + (1 + 2 + 6) * 5


def test_only_the_branch_taken_counts_and_unused_work_does_not():
    def either(x):
        shrink(64 * x)
        return lax.cond(x > 10, shrink, jnp.sqrt, x)

    assert [count_steps(either, x).total for x in (4.0, 16.0)] == [0, 20]
