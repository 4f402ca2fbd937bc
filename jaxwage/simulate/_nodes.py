"""The wage distribution as weighted points, on which a sum is an integral."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxwage.simulate._market import Market


def wage_nodes(market: Market, steps: int = 513) -> tuple[Array, Array, Array]:
    """Wages, their masses, and which lie in the farthest tails; each (quarter, market, point).

    The ranks are cut at every kink, and each smooth piece gets a tanh-sinh rule. Moments need few
    steps; the Gini, which is not smooth in the points, needs the default.
    """
    effects, bite, floored = market.effects, market.bite, market.floored
    (top, _), whole = market.ranks(market.top), jnp.ones_like(bite)
    raised = market.complying * floored
    # Those raised past the minimum are paid like the lifted, whose density they scale up.
    scale_up = 1 + (1 - effects.spike) * raised / market.lifted_up_to(whole)
    # The lowest rank, highest rank and density of each piece. The first is paid its free wage.
    pieces = [
        (0 * bite, bite, (1 - effects.job_loss) * effects.non_compliance),
        (floored, bite, market.complying * scale_up),
        (bite, top, scale_up),
        (top, whole, scale_up),
    ]
    places, shares = (jnp.asarray(each[None, None], bite.dtype) for each in _tanh_sinh(steps))
    ranks = jnp.concatenate([low + (high - low) * places for low, high, _ in pieces], axis=-1)
    masses = [(high - low) * density * shares for low, high, density in pieces]
    free = market.free_wage(ranks)
    spike = jnp.where(market.minimum > 0, market.minimum, free[..., -steps // 2, None])
    wages = jnp.concatenate([free[..., :steps], market.lift(free[..., steps:]), spike], axis=-1)
    far = jnp.finfo(bite.dtype).eps ** 0.8
    extreme = jnp.pad((ranks < far) | (ranks > 1 - far), ((0, 0), (0, 0), (0, 1)))
    return wages, jnp.concatenate([*masses, effects.spike * raised], axis=-1), extreme


def _tanh_sinh(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes 1 / (1 + exp(-pi sinh t)) in (0, 1) for even steps in t, and their weights."""
    grid = np.linspace(-3.15, 3.15, steps)
    logit = np.pi * np.sinh(grid)
    weights = np.cosh(grid) / np.cosh(logit / 2) ** 2
    return 1 / (1 + np.exp(-logit)), weights / weights.sum()
