r"""Whether one coefficient for the spike fits minimums at every level.

This is the score test of one more column, $z$: the dummy of the minimum's band times the log of the
real minimum. With the cells' information $w$ and scores $s$ at the fit, take out what the model's
own columns $X$ explain,

$$r = z - X (X'WX)^{-1} X'Wz, \qquad U = \sum_{b, g} r_{bg} s_{bg}.$$

Among independent workers $U$ has the variance $\sum w r^2$, with squared sampling weights in $w$.
With clusters it is the sum of their parts $u_c$, and is compared with $\sum_c v_c u_c$ for the
random multipliers $v_c$ of the score bootstrap.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.errors import InputError, check_count
from jaxwage.hazard._cells import BinPatterns, Chunk, single_bits, where_set
from jaxwage.hazard._counts import Counts
from jaxwage.hazard._design import Design
from jaxwage.hazard._dummies import log_minimum
from jaxwage.hazard._exponentials import probabilities
from jaxwage.hazard._fit import Fit, likelihood_of
from jaxwage.hazard._likelihood import Likelihood, cell_terms, curvature, integrated_hazard
from jaxwage.hazard._score import wild_draws
from jaxwage.numerics.checks import require_float64
from jaxwage.numerics.status import Result, Status, first_failure

# With more clusters than this, the sum of their multiplied parts is as good as normal.
_MOST_MULTIPLIED = 200
# The model spans a column if less than this share of its information is left.
_SPANNED = 1e-8


class SpikeTest(Result):
    """A test that the spike's coefficient is the same at every level of the minimum.

    Attributes:
        statistic: The squared score over its variance.
        p_value: Its p-value.
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]

    remedies: ClassVar[Mapping[Status, str]] = {
        **Fit.remedies,
        Status.DEGENERATE: "The model already has a spike for each level of the minimum, or its "
        "fit had a single cluster.",
    }


class Residuals(NamedTuple):
    """What each group contributes to the checks of a fit, with the workers weighing one in all.

    Attributes:
        at_risk: The weight at risk in the minimum's band.
        events: Its events.
        expected: Those that the model expects.
        scores: The score in each band.
        variances: Its variance among independent workers, were the coefficients known.
    """

    at_risk: Float[Array, " group"]
    events: Float[Array, " group"]
    expected: Float[Array, " group"]
    scores: Float[Array, "band group"]
    variances: Float[Array, "band group"]


def _added_feature(design: Design, sizes: Array) -> Float[Array, " group"]:
    """The centred log minimum, or its square if the model already has the slope."""
    sizes = jnp.where(design.minimum_wage > 0, sizes, 0)
    logs = jnp.where(sizes > 0, log_minimum(design, 1.0), 0)
    centred = jnp.where(sizes > 0, logs - logs @ sizes / sizes.sum(), 0)
    # Minimums that differ only by rounding error are one level.
    centred = jnp.where(jnp.abs(centred) > 1e-9, centred, 0)
    return centred if design.spike_reference is None else centred**2


def _in_spike(design: Design, pattern: BinPatterns, values: Array) -> Array:
    return jnp.where((pattern.flags >> design._spike) & 1 == 1, values, 0)


def _projection(likelihood: Likelihood, fitted: Fit, feature: Array) -> tuple[Array, Array]:
    """$(X'WX)^{-1} X'Wz$ and $z'Wz$."""
    optimum, design = fitted._optimum, likelihood.cells.design

    def of_part(part: Likelihood, chunk: Chunk) -> tuple[Array, Array]:
        cells, own = part.cells, chunk.cut(feature)

        def of_bin(eta: Array, at_risk: Array, pattern: BinPatterns) -> tuple[Array, Array]:
            weights = part.weights * curvature(eta, at_risk, at_risk, True)
            values = _in_spike(design, pattern, weights * own)
            return values, values.sum()

        sums, bins = cells.pattern_sums(optimum.parameters, of_bin, part.at_risk, cells.patterns)
        return cells.transposed_product(bins, sums), sums.dummies[design._spike] @ own

    product, whole = likelihood.sum_by_chunks(of_part)
    return optimum.factor @ (product @ optimum.factor), whole


def _sums_by_group(
    likelihood: Likelihood,
    parameters: Array,
    loadings: Array,
    feature: Array,
    squared: Array,
    unit: Array,
) -> tuple[Array, Array, Array, Residuals]:
    """Each group's part of $U$, of its variance and of $r'Wr$, and its residuals."""
    cells, weights, design = likelihood.cells, likelihood.weights, likelihood.cells.design
    explained, bands = cells.predictor(loadings), single_bits(len(design._cuts))

    def of_bin(eta: Array, pattern: BinPatterns, loading: Array, *rows: Array) -> tuple:
        events, at_risk, at_risk_squared = rows
        _, score = cell_terms(eta, events, at_risk, weights)
        each = weights * curvature(eta, events, jnp.ones_like(eta), True)
        variance = each * at_risk_squared * unit
        left = _in_spike(design, pattern, feature) - explained(loading, pattern)
        hazard, _ = probabilities(integrated_hazard(eta))
        spike = (
            _in_spike(design, pattern, weights * v) for v in (at_risk, events, at_risk * hazard)
        )
        by_band = (where_set(pattern.flags, bands, v) for v in (score, variance))
        parts = score * left, variance * left**2, each * at_risk * left**2
        return (*parts, Residuals(*spike, *by_band)), None

    tables = likelihood.events, likelihood.at_risk, squared
    return cells.sum_over_bins(parameters, of_bin, loadings[: design.grid.size], *tables)[0]


@eqx.filter_jit
def check_fit(
    key: PRNGKeyArray, design: Design, counts: Counts, fitted: Fit, draws: int
) -> tuple[SpikeTest, Residuals]:
    """The test, and the residuals that the same pass over the cells gives."""
    optimum = fitted._optimum
    likelihood = likelihood_of(design, counts, optimum.weights)
    weights = likelihood.weights
    feature = _added_feature(design, weights * likelihood.at_risk.max(axis=0))
    loadings, whole = _projection(likelihood, fitted, feature)
    squared = likelihood.at_risk if counts.at_risk_squared is None else counts.at_risk_squared
    unit = weights.max() if optimum.unit_weight is None else optimum.unit_weight

    def of_part(part: Likelihood, chunk: Chunk) -> tuple:
        own = chunk.cut(feature), chunk.cut(jnp.asarray(squared, dtype=float))
        sums = _sums_by_group(part, optimum.parameters, loadings, *own, unit)
        return jax.tree.map(chunk.placed, sums)

    scores, variances, information, residuals = likelihood.sum_by_chunks(of_part)
    score, variance, clusters = scores.sum(), variances.sum(), len(optimum.occupied)
    parts = jax.ops.segment_sum(scores, optimum.cluster, clusters)
    statistic = score**2 / (parts @ parts if clusters else variance)
    p_value = erfc(jnp.sqrt(statistic / 2))
    if 0 < clusters <= _MOST_MULTIPLIED:
        drawn = wild_draws(key, optimum, draws, "auto")
        multiplied = drawn.multipliers * parts[None]
        drawn_statistics = multiplied.sum(axis=1) ** 2 / (multiplied**2).sum(axis=1)
        p_value = drawn.p_value(drawn_statistics >= (1 - 1e-9) * statistic)
    spanned = ~(information.sum() > _SPANNED * whole) | ~jnp.isfinite(statistic)
    status = jnp.where(fitted.ok, first_failure((spanned, Status.DEGENERATE)), fitted.status)
    statistic, p_value = (jnp.where(status == Status.OK, v, jnp.nan) for v in (statistic, p_value))
    return SpikeTest(status=status, statistic=statistic, p_value=p_value), residuals


def spike_test(
    key: PRNGKeyArray, design: Design, counts: Counts, fitted: Fit, *, draws: int = 999
) -> SpikeTest:
    """Test that one spike fits, against a spike that varies with the log of the real minimum.

    A spike that does not fit leaks into the bands above it, where it passes for a spillover. The
    remedy is `Design(spike_reference=)`. If the design has that, this tests the squared log.

    Args:
        key: The random key, which only a fit with clusters uses.
        design: The specification that was fitted.
        counts: The counts that were fitted.
        fitted: Their fit.
        draws: The number of draws of the clusters' multipliers.
    """
    require_float64("hazard.spike_test")
    check_count("draws", draws)
    if design.size != len(fitted.coefficients):
        raise InputError(
            f"design has {design.size} coefficients and fitted {len(fitted.coefficients)}. Pass "
            "the design that was fitted."
        )
    if design._spike == len(design._cuts):
        raise InputError("No band holds the minimum, so there is no spike. Add a cut above zero.")
    return check_fit(key, design, counts, fitted, draws)[0]
