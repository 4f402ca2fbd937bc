"""The estimators that compare the quantiles of whole samples."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxwage.errors import InputError
from jaxwage.quantiles._bootstrap import period_seeds
from jaxwage.quantiles._change import DID_SIGNS, draw_changes, estimate_change
from jaxwage.quantiles._effects import QuantileEffects, infer
from jaxwage.quantiles._options import (
    as_labels,
    as_number,
    as_probabilities,
    as_tested,
    check_options,
    check_rows,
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
        comparator,
        tested,
        (weights, cluster, bin_width),
        (inference, draws, band_draws, level),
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
    design, options = (weights, cluster, bin_width), (inference, draws, band_draws, level)
    signs = jnp.array(DID_SIGNS)
    return _estimate(key, _four_samples(wages), quantiles, signs, None, None, design, options)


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
    design, options = (weights, cluster, bin_width), (inference, draws, band_draws, level)
    return _estimate(key, _four_samples(wages), quantiles, None, None, None, design, options)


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
    comparator: ArrayLike | None,
    tested: ArrayLike | None,
    design: tuple[ByPeriod | None, ByPeriod | None, ArrayLike | None],
    options: tuple[str, int, int, float],
) -> QuantileEffects:
    """Check the arguments and run. Without `signs`, the estimator is changes-in-changes."""
    weights, cluster, bin_width = design
    inference, draws, band_draws, level = options
    points = as_probabilities("quantiles", quantiles)
    check_options(inference, level, points.size, draws=draws, band_draws=band_draws)
    scored = inference == "kernel" or (cluster is not None and inference != "bootstrap")
    check_rows([period.size for period in wages], points.size, scored)
    data = (
        wages,
        None if weights is None else split_periods("weights", weights, wages),
        as_labels(cluster, wages),
        None if bin_width is None else as_number("bin_width", bin_width),
    )
    mask = as_tested(tested, points)
    options = inference, int(draws), int(band_draws), float(level)
    return _run(key, data, signs, *with_comparator(points, comparator), mask, options)


@eqx.filter_jit
def _run(
    key: PRNGKeyArray,
    data: tuple[list[Array], list[Array] | None, list[Array] | None, Array | None],
    signs: Array | None,
    quantiles: Array,
    comparator: Array | None,
    tested: Array,
    options: tuple[str, int, int, float],
) -> QuantileEffects:
    inference, draws, band_draws, level = options
    resample_key, band_key = jax.random.split(key)
    samples = sort_samples(*data, order_ties=inference == "bootstrap" and data[2] is None)
    drawn = None
    if inference == "bootstrap":
        drawn = draw_changes(period_seeds(resample_key, samples, draws), samples, signs, quantiles)
    change = estimate_change(samples, signs, quantiles, drawn, inference, level)
    effects = infer(band_key, change, comparator, tested, level, band_draws)
    if data[0][0].dtype != jnp.float32:
        return effects
    # Ranks and running weights were kept in the widest float; the result follows the wages.
    return jax.tree.map(lambda x: x.astype(jnp.float32) if eqx.is_inexact_array(x) else x, effects)
