r"""The quasi-Newton direction of a round, whose first estimate of the inverse Hessian is $I$.

With a step $s$, the change $y$ of the gradient and $\rho = 1 / s'y$, the BFGS update is

$$B \leftarrow (I - \rho s y') B (I - \rho y s') + \rho s s' = B + s a' + a s', \qquad
  a = \tfrac{\rho}{2} (1 + \rho y'By) s - \rho By.$$

A CPU applies $B$ by optax's two loops over the pairs $(s, y)$. A round forgets no pair, so a GPU
keeps each $a$ instead, and applies $B = I + S'A + A'S$ by matrix products.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxwage.numerics.profile import is_wide


class _Updates(NamedTuple):
    """The latest point and gradient, under optax's names, and the rows of $S$ and $A$."""

    count: Int[Array, ""]  # pyright: ignore
    params: Float[Array, " coefficient"]
    updates: Float[Array, " coefficient"]
    steps: Float[Array, "pair coefficient"]
    corrections: Float[Array, "pair coefficient"]

    def times(self, vector: Array) -> Array:
        along_steps, along_corrections = self.steps @ vector, self.corrections @ vector
        return vector + along_corrections @ self.steps + along_steps @ self.corrections


def _by_products(pairs: int) -> optax.GradientTransformation:
    def init(params: Any) -> _Updates:
        zeros, rows = jnp.zeros_like(params), jnp.zeros((pairs, len(params)))
        return _Updates(jnp.int32(0), zeros, zeros, rows, rows)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Array, _Updates]:
        step, change = params - state.params, updates - state.updates
        curvature, moved = step @ change, state.times(change)
        rho = jnp.where(curvature == 0, 0, 1 / curvature)
        correction = rho * ((1 + rho * (change @ moved)) / 2 * step - moved)
        own = (jnp.arange(pairs) == state.count - 1)[:, None]
        steps = jnp.where(own, step[None], state.steps)
        corrections = jnp.where(own, correction[None], state.corrections)
        new = _Updates(state.count + 1, params, updates, steps, corrections)
        return new.times(updates), new

    return optax.GradientTransformation(init, update)  # pyright: ignore


def quasi_newton(pairs: int) -> optax.GradientTransformation:
    """From gradients to $B$ times the latest, for at most `pairs` steps."""
    if is_wide():
        return _by_products(pairs)
    return optax.scale_by_lbfgs(memory_size=pairs, scale_init_precond=False)
