r"""The t-ratios of coefficients under every trend that the data leave plausible.

A fit's t-ratios take its variances as known and its kind of trend as right. Here the level and,
if the model has one, the slope both move, with variances on a grid relative to the irregular's.
At each point the scale is concentrated out: for $n$ residuals with a sum of squares $S$, the
weight is the likelihood $L\, e^{S/2} S^{-n/2}$, and each t-ratio is divided by $\sqrt{S / n}$.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxwage.numerics.batching import map_chunks
from jaxwage.statespace._inputs import as_regressors
from jaxwage.statespace._model import Parameters, Structural
from jaxwage.statespace._recursions import estimate_diffuse, filter_forward, pass_elements

LEVEL_RATIOS = (0, *np.logspace(-2, 2, 9))
SLOPE_RATIOS = (0, *np.logspace(-4, 2, 13))
_SEARCHED = ("irregular", "level", "slope")


class OtherTrends(NamedTuple):
    """The t-ratios follow Student's law. The weights add up to one."""

    t_ratios: Float[Array, "point coefficient"]
    weights: Float[Array, " point"]
    degrees_of_freedom: Array


def other_trends(
    model: Structural, parameters: Parameters, y: Array, regressors: Array, interventions: Array
) -> OtherTrends:
    """For one series. The seasonal, the cycle and the AR(1) stay as they were fitted."""
    sloped, matrix = "slope" in model.states, as_regressors(len(y), regressors, interventions)
    wider = Structural(
        "local_linear" if sloped else "level",
        seasonal=model.seasonal,
        stochastic_seasonal=model.stochastic_seasonal,
        cycle=model.cycle,
        ar=model.ar,
    )
    fitted = jnp.array([parameters.variances.get(name, 0.0) for name in _SEARCHED])
    grid = np.array(list(itertools.product([1], LEVEL_RATIOS, SLOPE_RATIOS if sloped else [0])))
    points = jnp.vstack([fitted, jnp.sum(fitted) * grid / grid.sum(axis=1, keepdims=True)])
    count = jnp.sum(~jnp.isnan(y), dtype=y.dtype)
    degrees, first = count - wider.diffuse_states - matrix.shape[1], 1 + wider.diffuse_states
    shapes = {name: own for name, own in vars(parameters).items() if name != "variances"}

    def at(point: Array) -> tuple[Array, Array]:
        variances = dict(parameters.variances) | dict(zip(_SEARCHED, point, strict=True))
        own = Parameters({name: variances[name] for name in wider.components}, **shapes)
        forward = filter_forward(wider.state_space(own), y[:, None], matrix)
        found = estimate_diffuse(forward, count)
        squares = jnp.sum((forward.whitener @ forward.error @ found.estimate) ** 2)
        errors = jnp.sqrt(jnp.sum(found.root[first:] ** 2, axis=1) * squares / degrees)
        value = found.log_likelihood + (squares - degrees * jnp.log(squares)) / 2
        return found.estimate[first:] / errors, jnp.where(jnp.isfinite(value), value, -jnp.inf)

    entries = len(y) * (len(wider.states) + matrix.shape[1]) ** 2
    held = pass_elements(len(y), len(wider.states), matrix.shape[1])
    t_ratios, values = map_chunks(at, points, chunk=500_000 // entries, elements=held)
    return OtherTrends(jnp.nan_to_num(t_ratios), jax.nn.softmax(values), degrees)
