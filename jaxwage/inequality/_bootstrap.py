"""The bootstrap of one sample."""

from collections.abc import Sequence
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.errors import InputError, check_choice, check_count
from jaxwage.inequality import _resampling as schemes
from jaxwage.inequality._entropy import Theil
from jaxwage.inequality._index import Index, Labels, Mask, Wages, check_index, is_valid
from jaxwage.inequality._null_weights import read_null
from jaxwage.inequality._parametric import FAMILIES
from jaxwage.inequality._results import Bootstrap, BootstrapTest
from jaxwage.inequality._sample import WageSample, prepare
from jaxwage.inequality._statistic import Statistic
from jaxwage.inequality.names import METHODS, SCHEMES, Resampling
from jaxwage.numerics.checks import as_float, require_float64
from jaxwage.numerics.resampling import draw_seeds
from jaxwage.numerics.status import Status, first_failure, nan_unless
from jaxwage.numerics.survey import total_variance


@overload
def bootstrap(key: PRNGKeyArray, wages: Wages, *, index: Index = ..., **_: Any) -> Bootstrap: ...
@overload
def bootstrap(
    key: PRNGKeyArray, wages: Wages, *, index: Sequence[Index], **_: Any
) -> tuple[Bootstrap, ...]: ...
def bootstrap(  # pyright: ignore[reportInconsistentOverload]
    key: PRNGKeyArray,
    wages: Wages,
    *,
    index: Index | Sequence[Index] = Theil(),
    weights: Wages | None = None,
    strata: Labels | None = None,
    cluster: Labels | None = None,
    subset: Mask | None = None,
    max_clusters: int | None = None,
    resampling: Resampling = "nonparametric",
    draws: int = 999,
) -> Bootstrap | tuple[Bootstrap, ...]:
    """Resample an index, for intervals and for tests of any value.

    Args:
        key: A random key. Under `vmap`, a key that all samples share is much the fastest.
        wages: Zero or more.
        index: An index, or several, which share their resamples and give a tuple.
        weights: Sampling weights. A row of weight zero is padding.
        strata: Integer labels. Each stratum is resampled by itself.
        cluster: Integer labels. Whole clusters are resampled.
        subset: The rows of a subpopulation. The others still count as sampled.
        max_clusters: A bound on the number of clusters, which saves much work.
        resampling: What resamples are drawn from. Strata and clusters need "nonparametric".
        draws: The number of resamples.
    """
    indices = tuple(index) if isinstance(index, list | tuple) and index else (index,)
    design = {"strata": strata, "cluster": cluster, "subset": subset, "max_clusters": max_clusters}
    sample = checked_sample(wages, weights, design, indices, resampling, False, draws)
    results = resample(key, sample, indices, resampling, None, int(draws))
    return results if isinstance(index, list | tuple) else results[0]


def bootstrap_test(
    key: PRNGKeyArray,
    wages: Wages,
    null_value: float | Float[Array, ""],
    *,
    index: Index = Theil(),
    weights: Wages | None = None,
    strata: Labels | None = None,
    cluster: Labels | None = None,
    subset: Mask | None = None,
    max_clusters: int | None = None,
    resampling: Resampling = "nonparametric",
    under_null: bool = False,
    draws: int = 999,
) -> BootstrapTest:
    """Test that an index has `null_value`, by every method at once.

    With `under_null`, the distribution that is resampled has that value itself. The other
    arguments are those of `bootstrap`.
    """
    under_null = bool(under_null)
    design = {"strata": strata, "cluster": cluster, "subset": subset, "max_clusters": max_clusters}
    sample = checked_sample(wages, weights, design, (index,), resampling, under_null, draws)
    null = read_null(null_value).astype(sample.wages.dtype)
    return _test(key, sample, index, resampling, null, under_null, int(draws))


@eqx.filter_jit
def _test(
    key: Array,
    sample: WageSample,
    index: Index,
    scheme: str,
    null: Array,
    under_null: bool,
    draws: int,
) -> BootstrapTest:
    (found,) = resample(key, sample, (index,), scheme, null if under_null else None, draws)
    status = first_failure((~jnp.isfinite(null), Status.INVALID_INPUT), (True, found.status))
    left_out = "percentile" if under_null else None
    p_values = {str(name): found.p_value(null, name) for name in METHODS if name != left_out}
    fields = (found.estimate, found.std_error, found.deviations, found.t_ratios)
    return BootstrapTest(status, *fields, nan_unless(status == 0, p_values), under_null)


def checked_sample(
    wages: Any,
    weights: Any,
    design: dict[str, Any],
    indices: Sequence[Any],
    resampling: str,
    under_null: bool,
    draws: int,
) -> WageSample:
    """Refuse options that do not go together, and prepare the sample."""
    for index in indices:
        check_index(index)
    check_choice("resampling", resampling, SCHEMES)
    check_count("draws", draws)
    option = "under_null=True" if under_null else f"resampling={resampling!r}"
    survey = [name for name in ("strata", "cluster", "subset") if design.get(name) is not None]
    if survey and (under_null or resampling != "nonparametric"):
        raise InputError(
            f"{option} needs independent rows. Leave it out, or leave out {survey[0]}."
        )
    if under_null and resampling == "pareto_tail":
        raise InputError("resampling='pareto_tail' cannot impose a null. Use under_null=False.")
    if under_null or resampling in FAMILIES:
        require_float64(option)
        wages = as_float("wages", wages).astype(float)
    return prepare(wages, weights, **design)


@eqx.filter_jit
def resample(
    key: Array,
    sample: WageSample,
    indices: Sequence[Any],
    scheme: str,
    null: Array | None,
    draws: int,
) -> tuple[Bootstrap, ...]:
    """The bootstrap of each index; under the `null`, if there is one."""
    seeds = draw_seeds(key, draws)
    statistics = [index._bind(sample) for index in indices]
    valid = [is_valid(index, sample) for index in indices]
    if scheme == "nonparametric" and null is None:
        ordinary = schemes.ordinary(seeds, statistics, sample.wages.dtype)
        resamples = [schemes.Resamples(*pair, None, jnp.int32(0)) for pair in ordinary]
    else:
        resamples = [
            _by_scheme(seeds, index, sample, scheme, null, ok)
            for index, ok in zip(indices, valid, strict=True)
        ]
    parts = zip(statistics, resamples, valid, strict=True)
    return tuple(summarize(*part, sample.counts, sample.degenerate) for part in parts)


def _by_scheme(
    seeds: Array, index: Index, sample: WageSample, scheme: str, null: Array | None, valid: Array
) -> schemes.Resamples:
    if scheme in FAMILIES:
        return schemes.parametric(seeds, index, sample, null, scheme)
    if scheme == "smoothed":
        return schemes.smoothed(seeds, index, sample, null, valid)
    if null is None:
        return schemes.pareto_tail(seeds, index, sample)
    return schemes.reweighted(seeds, index, sample, null, valid)


def summarize(
    statistic: Statistic,
    resamples: schemes.Resamples,
    valid: Array,
    counts: Array,
    degenerate: Array,
) -> Bootstrap:
    """Set the resamples beside the sample's own estimate."""
    design = statistic.design
    estimate, scores = jax.value_and_grad(statistic.value)(counts)
    variance = total_variance(scores, design)
    stretch = None
    if design.unit is not None or design.stratum is not None:
        # Drawing m of m clusters gives only (m - 1) / m of the variance, which matters for small m.
        stretch = jnp.sqrt(variance / total_variance(scores, design, corrected=False))
    return from_resamples(estimate, variance, resamples, valid, degenerate | design.lonely, stretch)


def from_resamples(
    estimate: Array,
    variance: Array,
    resamples: schemes.Resamples,
    valid: Array,
    degenerate: Array,
    stretch: Array | None = None,
) -> Bootstrap:
    """The deviations, times any `stretch`, with their t-ratios and the status."""
    deviations = resamples.values - (estimate if resamples.centre is None else resamples.centre)
    # A resample of one cluster has no variance but for rounding, which must not pass for a limit.
    noise = jnp.finfo(variance.dtype).eps * variance
    errors = jnp.sqrt(jnp.where(resamples.variances > noise, resamples.variances, 0))
    t_ratios = jnp.where(deviations == 0, 0, deviations / errors)
    if stretch is not None:
        deviations *= stretch
    no_variance = variance <= (64 * jnp.finfo(variance.dtype).eps * estimate) ** 2
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (no_variance | degenerate, Status.DEGENERATE),
        (~jnp.isfinite(estimate + variance), Status.INVALID_INPUT),
        (True, resamples.status),
    )
    found = Bootstrap(status, estimate, jnp.sqrt(variance), deviations, t_ratios)
    return nan_unless(status == 0, found)
