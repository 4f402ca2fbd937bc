"""The difference in inequality between two groups."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.errors import check_count, check_level
from jaxwage.inequality import _resampling as schemes
from jaxwage.inequality._bootstrap import summarize
from jaxwage.inequality._entropy import Theil
from jaxwage.inequality._index import Index, Labels, Mask, Wages, check_index, is_valid
from jaxwage.inequality._results import REMEDIES, Bootstrap, Limits
from jaxwage.inequality._sample import WageSample, prepare, read_labels
from jaxwage.inequality._statistic import HELD_A_ROW, Difference, Draws
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.checks import as_vector
from jaxwage.numerics.resampling import draw_seeds, random_subset
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless


class PermutationTest(Result):
    """A difference of indices, and its t-ratios under random relabelling."""

    estimate: Float[Array, ""]
    std_error: Float[Array, ""]
    t_ratios: Float[Array, " draw"]
    remedies: ClassVar = REMEDIES

    @property
    def p_value(self) -> Float[Array, ""]:
        """The two-sided p-value of equal indices."""
        return self._draws.p_value(0.0, "studentized_symmetric")

    def interval(self, *, level: float = 0.95) -> Limits:
        """The estimate, give or take its standard error times the critical t-ratio."""
        check_level(level)
        return self._draws.interval("studentized_symmetric", level=level)

    @property
    def _draws(self) -> Bootstrap:
        return Bootstrap(self.status, self.estimate, self.std_error, self.t_ratios, self.t_ratios)


def bootstrap_difference(
    key: PRNGKeyArray,
    wages: Wages,
    group: Mask,
    *,
    index: Index = Theil(),
    weights: Wages | None = None,
    strata: Labels | None = None,
    cluster: Labels | None = None,
    subset: Mask | None = None,
    max_clusters: int | None = None,
    draws: int = 999,
) -> Bootstrap:
    """The index of the rows where `group` is true, minus that of the others.

    The groups are independent samples, unless `strata`, `cluster` or `subset` describe one survey
    of both: then a cluster is drawn with its members of both groups. See `bootstrap`.
    """
    check_index(index)
    check_count("draws", draws)
    wages = as_vector("wages", wages)
    if strata is None and cluster is None and subset is None:
        return _independent(key, _two_samples(wages, group, weights), index, int(draws))
    second = read_labels("group", group, wages.size) != 0
    among = True if subset is None else read_labels("subset", subset, wages.size) != 0
    design = {"strata": strata, "cluster": cluster, "max_clusters": max_clusters}
    samples = [prepare(wages, weights, **design, subset=among & rows) for rows in (~second, second)]
    return _one_survey(key, samples, index, int(draws))


def permutation_test(
    key: PRNGKeyArray,
    wages: Wages,
    group: Mask,
    *,
    index: Index = Theil(),
    weights: Wages | None = None,
    draws: int = 999,
) -> PermutationTest:
    """Test that two independent samples have the same index, by permuting their t-ratio.

    Each group's wages and weights are first divided by their means, so the index must not depend
    on the unit of wages. The test is then valid in large samples whatever else differs.
    """
    check_index(index)
    check_count("draws", draws)
    samples = _two_samples(as_vector("wages", wages), group, weights)
    return _permute(key, samples, index, int(draws))


def _two_samples(wages: Array, group: Mask, weights: Wages | None) -> list[WageSample]:
    second = read_labels("group", group, wages.size) != 0
    mass = jnp.ones_like(wages) if weights is None else as_vector("weights", weights, wages.size)
    return [prepare(wages, jnp.where(rows, mass, 0)) for rows in (~second, second)]


def _observed(samples: list[WageSample], index: Index) -> tuple[Array, Array, Array]:
    """The status, the difference and its standard error, for independent samples."""
    linearized = [index._bind(sample).linearize(sample.counts) for sample in samples]
    (first, second), variances = zip(*linearized, strict=True)
    parts = zip(samples, variances, strict=True)
    variance = jnp.asarray(sum(jnp.where(sample.equal_wages, 0, own) for sample, own in parts))
    status = first_failure(
        (~(is_valid(index, samples[0]) & is_valid(index, samples[1])), Status.INVALID_INPUT),
        (samples[0].design.lonely | samples[1].design.lonely | (variance == 0), Status.DEGENERATE),
        (~jnp.isfinite(variance), Status.INVALID_INPUT),
    )
    return status, second - first, jnp.sqrt(variance)


def _t_ratios(deviations: Array, variances: Array) -> Array:
    return jnp.where(deviations == 0, 0, deviations / jnp.sqrt(variances))


@eqx.filter_jit
def _independent(key: Array, samples: list[WageSample], index: Index, draws: int) -> Bootstrap:
    def resample(part: tuple[Array, WageSample]) -> Draws:
        own_key, sample = part
        seeds = draw_seeds(own_key, draws)
        (found,) = schemes.ordinary(seeds, [index._bind(sample)], sample.wages.dtype)
        return found

    both = jax.tree.map(lambda *parts: jnp.stack(parts), *samples)
    held = 4 * HELD_A_ROW * samples[0].wages.size
    values, variances = map_rows(resample, (jax.random.split(key), both), elements=held)
    status, estimate, std_error = _observed(samples, index)
    deviations = values[1] - values[0] - estimate
    t_ratios = _t_ratios(deviations, variances.sum(0))
    return nan_unless(status == 0, Bootstrap(status, estimate, std_error, deviations, t_ratios))


@eqx.filter_jit
def _one_survey(key: Array, samples: list[WageSample], index: Index, draws: int) -> Bootstrap:
    first, second = samples
    difference = Difference(first.design, index._bind(first), index._bind(second))
    (found,) = schemes.ordinary(draw_seeds(key, draws), [difference], first.wages.dtype)
    resamples = schemes.Resamples(*found, difference.value(first.counts), jnp.int32(0))
    valid = is_valid(index, first) & is_valid(index, second)
    degenerate = (first.equal_wages & second.equal_wages) | first.in_one_unit | second.in_one_unit
    return summarize(difference, resamples, valid, first.counts, degenerate)


@eqx.filter_jit
def _permute(key: Array, samples: list[WageSample], index: Index, draws: int) -> PermutationTest:
    """The t-ratios (I_2 - I_1) / sqrt(V_1 + V_2) of random splits into groups of n_1 and n_2 rows.

    A group is a vector of counts, 0 or 1, on the pooled sample of n rows, which is bound once.
    Its variance then has the factor n / (n - 1), which `corrections` turns into n_g / (n_g - 1).
    """
    sizes = [jnp.asarray(sample.design.count) for sample in samples]
    wages = [sample.wages / sample.mean(sample.wages) for sample in samples]
    weights = [s.mass * n / s.mass.sum() for s, n in zip(samples, sizes, strict=True)]
    # Each sample has its rows first, so the second fits into the first one's padding.
    in_first = samples[0].design.sampled
    pooled = prepare(*(jnp.where(in_first, a, jnp.roll(b, sizes[0])) for a, b in (wages, weights)))
    statistic, dtype = index._bind(pooled), pooled.wages.dtype
    lengths = jnp.stack(sizes).astype(dtype)
    corrections = lengths / (lengths - 1) * (1 - 1 / lengths.sum())

    def replicate(seeds: Array) -> Array:
        chosen = jax.vmap(lambda seed: random_subset(seed, pooled.design.sampled, sizes[0]))(seeds)
        counts = jnp.concatenate([chosen, pooled.design.sampled[None] & ~chosen]).astype(dtype)
        values, variances = (part.reshape(2, -1) for part in statistic.replicate(counts))
        variance = corrections[0] * variances[0] + corrections[1] * variances[1]
        return _t_ratios(values[1] - values[0], variance)

    t_ratios = schemes.in_batches(replicate, draw_seeds(key, draws), 2 * statistic.width)
    status, estimate, std_error = _observed(samples, index)
    return nan_unless(status == 0, PermutationTest(status, estimate, std_error, t_ratios))
