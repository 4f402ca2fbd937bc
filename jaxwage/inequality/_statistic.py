"""An index bound to a sample, as a function of how often each sampled unit is counted.

A *unit* is a cluster or, without clusters, a row. The sample itself counts each unit once, and a
resample c_u times. The index is I(c), unit u has the score z_u = dI / dc_u, and the linearised
variance is that of the scores' total: see `numerics.survey.total_variance`. For independent rows
this is the delta method, Trede's (2.3), times n / (n - 1).
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxwage.numerics.survey import SurveyDesign, total_variance

Draws = tuple[Float[Array, " draw"], Float[Array, " draw"]]
"""The resamples' indices, and their variances."""
# On a CPU, a resample wider than this is counted and summed alone, to stay in the cache.
WIDEST_TOGETHER = 8192
HELD_A_ROW = 7
"""The most numbers that a resample holds at once on a GPU, for each of its `width`."""
BLOCK = 1024
"""The rows that one step of the blockwise bootstrap reads."""


class Statistic(eqx.Module):
    """The derivative of `value` in a unit's count is that unit's linearised score."""

    design: SurveyDesign
    reduces_exactly: ClassVar[bool] = False
    """Whether `reduce` keeps enough digits, even of nearly equal wages, to replace `linearize`."""

    @abstractmethod
    def value(self, counts: Float[Array, " unit"]) -> Float[Array, ""]:
        """The index; scaling all counts leaves it unchanged."""

    def linearize(self, counts: Float[Array, " unit"]) -> tuple[Array, Array]:
        """The index and its variance."""
        value, scores = jax.value_and_grad(self.value)(counts)
        return value, total_variance(scores, self.design, counts)

    def replicate(self, counts: Float[Array, "draw unit"]) -> Draws:
        """`linearize` for many resamples."""
        return self.finish(self.reduce(counts))

    def reduce(self, counts: Float[Array, "draw unit"]) -> Sequence[Float[Array, " draw"]]:
        """The part of `replicate` that reads the counts, and so runs a few draws at a time."""
        return jax.vmap(self.linearize)(counts)

    def for_blocks(self) -> "Statistic":
        """The same statistic, laid out for `reduce_blocks` alone."""
        return self

    def reduce_blocks(self, counts: Int[Array, "draw unit"], blocks: Array) -> Sequence[Array]:
        """`reduce` for independent rows that all lie in so many `blocks` of `BLOCK` rows."""
        return self.reduce(counts.astype(float))

    def finish(self, reduced: Sequence[Float[Array, " draw"]]) -> Draws:
        """The rest of `replicate`."""
        values, variances = reduced
        return values, variances

    @property
    def width(self) -> int:
        """How many numbers one resample takes."""
        return self.design.slots

    def for_draws(self, draws: int) -> "Statistic":
        """The same statistic, in the form that is quickest for so many resamples."""
        return self


class Difference(Statistic):
    """The second group's index minus the first's, both on one design."""

    first: Statistic
    second: Statistic

    def value(self, counts: Float[Array, " unit"]) -> Float[Array, ""]:
        return self.second.value(counts) - self.first.value(counts)

    @property
    def width(self) -> int:
        return self.first.width + self.second.width

    def for_draws(self, draws: int) -> Statistic:
        return Difference(self.design, self.first.for_draws(draws), self.second.for_draws(draws))


def variance_from_terms(terms: list[Array], design: SurveyDesign) -> Array:
    """n / (n - 1) sum c z^2 for one stratum of n units, from the terms of the expanded square.

    The scores need no centring: sum c z = 0, since scaling all counts leaves the index unchanged.
    The terms cancel in a resample of equal wages, so what is left of them by rounding is zero.
    """
    total, size = jnp.asarray(sum(terms)), jnp.asarray(sum(map(jnp.abs, terms)))
    count = jnp.asarray(design.count, total.dtype)
    noise = 64 * jnp.finfo(total.dtype).eps * size
    return jnp.where(total > noise, total, 0) * count / (count - 1)
