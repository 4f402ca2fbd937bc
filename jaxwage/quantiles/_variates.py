"""Order statistics of uniform variates, drawn without the rest of their sample."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.resampling import hash_bits, to_uniform

# Each round accepts at least 95% of what is left.
_MOST_ROUNDS = 40


class _GammaRound(NamedTuple):
    """The latest proposals, which were accepted, and the next positions in the stream."""

    value: Array
    accepted: Array
    position: Array


def uniform(seed: UInt32[Array, "2"], position: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The float32 variates at these positions of a seed's stream, which can be had again."""
    return to_uniform(hash_bits(seed, position.astype(jnp.uint32)), np.dtype(np.float32))


def normal(seed: UInt32[Array, "2"], position: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Standard normal variates, likewise."""
    return 2**0.5 * lax.erf_inv(2 * uniform(seed, position) - 1)


def gamma(seed: UInt32[Array, "2"], shape: Float[Array, " item"]) -> Float[Array, " item"]:
    r"""Gamma variates of whole shapes, zero included, by Marsaglia and Tsang's rejection method.

    With $d$ the shape less 1/3, $z$ normal and $v = (1 + z / \sqrt{9d})^3$, the proposal $dv$ is
    accepted if a uniform's logarithm is below $z^2 / 2 + d (\log v - (v - 1))$.
    `jax.random.gamma` loops over the items one at a time, and is several times slower.
    """
    mode = jnp.maximum(shape, 1) - 1 / 3

    def propose(state: _GammaRound) -> _GammaRound:
        value, accepted, position = state
        score = normal(seed, position).astype(shape.dtype)
        step = score / jnp.sqrt(9 * mode)
        growth = step * (3 + step * (3 + step))
        bound = score**2 / 2 + mode * (3 * jnp.log1p(step) - growth)
        passes = jnp.log(uniform(seed, position + shape.size)).astype(shape.dtype) < bound
        value = jnp.where(accepted, value, mode * (1 + growth))
        return _GammaRound(value, accepted | passes, position + 2 * shape.size)

    start = _GammaRound(
        jnp.zeros_like(shape), ~(shape > 0), jnp.arange(shape.size, dtype=jnp.int32)
    )
    end = iterate(propose, start, lambda state: jnp.all(state.accepted), max_steps=_MOST_ROUNDS)[0]
    return end.value


def order_statistics(
    seed: UInt32[Array, "2"], ranks: Float[Array, " rank"], size: Float[Array, ""]
) -> Float[Array, " rank"]:
    """The values at ascending `ranks` among `size` sorted uniforms.

    They are running sums of gamma variates whose shapes are the gaps between the ranks, divided
    by the total.
    """
    gaps = jnp.diff(jnp.append(ranks, size + 1), prepend=0)
    running = jnp.cumsum(gamma(seed, gaps))
    return running[:-1] / running[-1]
