"""The estimators that compare the quantiles of whole samples."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxwage.errors import InputError
from jaxwage.quantiles._change import DID_SIGNS
from jaxwage.quantiles._driver import QuantileComparison, StepExecutor, estimate_effects
from jaxwage.quantiles._effects import QuantileEffects
from jaxwage.quantiles._options import (
    InferenceOptions,
    as_labels,
    as_number,
    as_options,
    as_probabilities,
    as_tested,
    check_sizes,
    with_comparator,
)
from jaxwage.quantiles._samples import ByPeriod, sort_samples, split_periods
from jaxwage.quantiles.signs import as_signs


def spillovers(
    key: PRNGKeyArray,
    wages: ByPeriod,
    quantiles: ArrayLike | Sequence[float],
    *,
    signs: ArrayLike | Sequence[float] | None = None,
    comparator: ArrayLike | None = 0.5,
    tested: ArrayLike | None = None,
    weights: ByPeriod | None = None,
    cluster: ByPeriod | None = None,
    bin_width: ArrayLike | None = None,
    inference: str = "hall_sheather",
    draws: int = 999,
    band_draws: int = 999,
    level: float = 0.95,
) -> QuantileEffects:
    r"""Stewart's effects of a rise in the minimum wage on the quantiles of log wages.

    $$\Delta(\theta) = \sum_t c_t [\log F_t^{-1}(\theta) - \log F_t^{-1}(\eta)]$$

    with signs $c$ and comparator $\eta$. Signs (-1, 1) give the scaled effect (6), or without a
    comparator the plain one (4). Signs (1, -1, -1, 1) give the double scaled effect (22), and
    (1, -2, 1) the same where the baseline pair ends in the period in which the tested pair starts.

    Args:
        key: For the bootstrap, the band and the joint test.
        wages: In levels: an array of shape (period, row), or a list of one vector a period.
            Zeros count as the lowest wages, and the quantiles above them have effects.
        quantiles: Probabilities between 0 and 1.
        signs: One a period. By default those above, for two, four or three periods in time order.
        comparator: The quantile taken to be out of the minimum's reach, or None.
        tested: A mask of the quantiles that the band and the joint test cover. By default all.
        weights: Sampling weights, shaped like `wages`. A row of zero weight is absent.
        cluster: Integer labels, shaped like `wages`. A label means the same cluster in every
            period, so a person's number allows for periods that share people.
        bin_width: Interpolate quantiles within wage bins of this width, centred on its multiples.
        inference: "hall_sheather", "bofinger", "kernel" or "bootstrap".
        draws: Bootstrap resamples.
        band_draws: Normal draws behind the band and the joint test.
        level: Of the intervals, the band, the reach and Hall and Sheather's bandwidth.
    """
    periods = split_periods("wages", wages)
    return _estimate(
        key,
        periods,
        quantiles,
        as_signs(signs, len(periods)),
        as_options(inference, draws=draws, band_draws=band_draws, level=level),
        comparator=comparator,
        tested=tested,
        weights=weights,
        cluster=cluster,
        bin_width=bin_width,
    )


def quantile_did(
    key: PRNGKeyArray,
    wages: ByPeriod,
    quantiles: ArrayLike | Sequence[float],
    *,
    weights: ByPeriod | None = None,
    cluster: ByPeriod | None = None,
    bin_width: ArrayLike | None = None,
    inference: str = "hall_sheather",
    draws: int = 999,
    band_draws: int = 999,
    level: float = 0.95,
) -> QuantileEffects:
    r"""Quantile difference-in-differences of log wages, between a treated and a control group.

    $$\Delta(\theta) = [F_{A2}^{-1}(\theta) - F_{A1}^{-1}(\theta)]
    - [F_{B2}^{-1}(\theta) - F_{B1}^{-1}(\theta)]$$

    `wages` holds four samples in levels: treated before (A1), treated after (A2), control before
    (B1) and control after (B2). The other arguments are those of `spillovers`.
    """
    samples, signs = _four_samples(wages), jnp.array(DID_SIGNS)
    options = as_options(inference, draws=draws, band_draws=band_draws, level=level)
    return _estimate(
        key,
        samples,
        quantiles,
        signs,
        options,
        weights=weights,
        cluster=cluster,
        bin_width=bin_width,
    )


def changes_in_changes(
    key: PRNGKeyArray,
    wages: ByPeriod,
    quantiles: ArrayLike | Sequence[float],
    *,
    weights: ByPeriod | None = None,
    cluster: ByPeriod | None = None,
    bin_width: ArrayLike | None = None,
    inference: str = "hall_sheather",
    draws: int = 999,
    band_draws: int = 999,
    level: float = 0.95,
) -> QuantileEffects:
    r"""Athey and Imbens's changes-in-changes effects on the quantiles of log wages.

    $$\Delta(\theta) = F_{A2}^{-1}(\theta) - F_{B2}^{-1}(F_{B1}(F_{A1}^{-1}(\theta)))$$

    The arguments are those of `quantile_did`. A treated quantile outside the range of the control
    group's earlier wages has no counterfactual, and gives `Status.INFEASIBLE`.
    """
    samples = _four_samples(wages)
    options = as_options(inference, draws=draws, band_draws=band_draws, level=level)
    return _estimate(
        key,
        samples,
        quantiles,
        None,
        options,
        weights=weights,
        cluster=cluster,
        bin_width=bin_width,
    )


def _four_samples(wages: ByPeriod) -> list[Array]:
    samples = split_periods("wages", wages)
    if len(samples) != 4:
        raise InputError(
            f"wages holds {len(samples)} samples. Give four: treated before, treated after, "
            "control before and control after."
        )
    return samples


def _estimate(
    key: PRNGKeyArray,
    wages: list[Array],
    quantiles: ArrayLike | Sequence[float],
    signs: Array | None,
    options: InferenceOptions,
    *,
    comparator: ArrayLike | None = None,
    tested: ArrayLike | None = None,
    weights: ByPeriod | None,
    cluster: ByPeriod | None,
    bin_width: ArrayLike | None,
) -> QuantileEffects:
    """Check the arguments and run. Without `signs`, the estimator is changes-in-changes."""
    points, sizes = as_probabilities("quantiles", quantiles), [period.size for period in wages]
    check_sizes(options, sizes, points.size, clustered=cluster is not None, adjusted=False)
    return _run(
        key,
        wages,
        None if weights is None else split_periods("weights", weights, wages),
        as_labels(cluster, wages),
        None if bin_width is None else as_number("bin_width", bin_width),
        signs,
        *with_comparator(points, comparator),
        as_tested(tested, points),
        options,
    )


@eqx.filter_jit
def _run(
    key: PRNGKeyArray,
    wages: list[Array],
    weights: list[Array] | None,
    cluster: list[Array] | None,
    bin_width: Array | None,
    signs: Array | None,
    quantiles: Array,
    comparator: Array | None,
    tested: Array,
    options: InferenceOptions,
) -> QuantileEffects:
    order_ties = options.resampled and cluster is None
    samples = sort_samples(wages, weights, cluster, bin_width, order_ties=order_ties)
    comparison = QuantileComparison(samples, signs, quantiles, [comparator], tested)
    (found,) = estimate_effects(key, comparison, options, StepExecutor())
    (effects,) = found.effects
    if wages[0].dtype != jnp.float32:
        return effects
    # Ranks and running weights were kept in the widest float; the result follows the wages.
    return jax.tree.map(lambda x: x.astype(jnp.float32) if eqx.is_inexact_array(x) else x, effects)
