r"""The wild score bootstrap, with the null imposed, for few clusters.

The likelihood is linearised at the optimum, in coordinates in which the information is the
identity. Cluster $c$ has the score $s_c$ and the information $H_c$, and the tested coefficients
are $A'\theta$. Moving to the null changes the scores to $\tilde s_c = s_c + H_c A \lambda$, with
$\lambda = (A'A)^{-1}(A'\hat\theta - \beta_0)$. A draw multiplies each by a random $v_c$, takes
the Newton step $b = \sum_c v_c \tilde s_c$, and studentises $A'b$ with the scores that are left,
$v_c \tilde s_c - H_c b$. In a linear model this is the restricted wild cluster bootstrap.

In the code, the rows of $A'$ are those of `Optimum.factor` for the tested terms, `gap` is
$A'\hat\theta - \beta_0$, and `leverage` is $H_c A$. Nothing else of $H_c$ is needed, so no draw
passes over the cells.
"""

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from jaxwage.errors import check_choice, check_count, check_level, check_limit
from jaxwage.hazard._bootstrap import check_clustered
from jaxwage.hazard._cells import group_elements
from jaxwage.hazard._counts import Counts
from jaxwage.hazard._design import Design
from jaxwage.hazard._fit import Fit, Optimum, likelihood_of
from jaxwage.hazard._joint import JointTest, null_gaps, positions, wald, with_status
from jaxwage.hazard._whiten import whiten
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.status import Result

MULTIPLIERS = ("auto", "rademacher", "webb")
MOST_CLUSTERS = 2000
_WEBB = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * np.repeat([1, -1], 3)
# Multipliers that are all equal give back the sample's statistic, up to the fit's tolerance.
_TIE = 1 - 1e-5


class ScoreBootstrap(Result):
    """Tests and intervals from the score bootstrap, for the chosen terms.

    Attributes:
        estimate: The fit's coefficients.
        std_error: Their clustered errors, which studentise the test.
        p_value: Two-sided p-values of the null values.
        conf_low: The lowest null value that the test accepts; infinite if it rejects none.
        conf_high: The highest.
    """

    estimate: Float[Array, " term"]
    std_error: Float[Array, " term"]
    p_value: Float[Array, " term"]
    conf_low: Float[Array, " term"]
    conf_high: Float[Array, " term"]

    remedies: ClassVar = Fit.remedies


class _WildDraws(NamedTuple):
    """Multipliers with their probabilities; the rest of the probability is the sample's own."""

    multipliers: Float[Array, "draw cluster"]
    probabilities: Float[Array, " draw"]

    def p_value(self, extreme: Bool[Array, " draw"]) -> Float[Array, ""]:
        return 1 - jnp.where(extreme, 0, self.probabilities).sum()


def wild_draws(key: PRNGKeyArray, optimum: Optimum, draws: int, multipliers: str) -> _WildDraws:
    """Random multipliers, of probability 1 / (draws + 1); or every pattern of signs, if few."""
    occupied = optimum.occupied
    count, shape = occupied.sum(), (draws, len(occupied))
    webb = (count < 10) if multipliers == "auto" else jnp.array(multipliers == "webb")
    points = jax.random.randint(key, shape, 0, 6, dtype=jnp.int32)
    if (real := optimum.unpadded_clusters) is not None:
        # A key's numbers depend on their flat position, so these are those without the padding.
        points = points.ravel()[jnp.arange(draws)[:, None] * real + jnp.arange(len(occupied))[None]]
    six_point = jnp.asarray(_WEBB)[points]
    # A pattern and its negative give one statistic, so half of the patterns are all of them.
    patterns, number = 2.0 ** (count - 1), jnp.arange(draws)
    enumerated = ~webb & (patterns <= draws)
    place = jnp.clip(jnp.cumsum(occupied) - 1, 0, 62)
    signs = jnp.where(
        enumerated, 1.0 - 2 * (number[:, None] >> place[None] & 1), jnp.sign(six_point)
    )
    probabilities = jnp.where(enumerated, (number < patterns) / patterns, 1 / (draws + 1))
    return _WildDraws(jnp.where(webb, six_point, signs), probabilities)


@eqx.filter_jit
def leverages(
    design: Design, counts: Counts, fitted: Fit, terms: Int[Array, " term"]
) -> Float[Array, "term cluster coefficient"]:
    """$H_c A$, from one pass over the cells for each term."""
    return cluster_products(design, counts, fitted, terms) @ fitted._optimum.factor[None]


def cluster_products(design: Design, counts: Counts, fitted: Fit, terms: Array) -> Array:
    """`leverages` in the coefficients' own coordinates."""
    optimum = fitted._optimum
    likelihood, factor = likelihood_of(design, counts, optimum.weights), optimum.factor

    def of_term(term: Array) -> Array:
        clusters = (optimum.cluster, len(optimum.occupied))
        return likelihood.cluster_information(optimum.parameters, factor @ factor[term], *clusters)

    elements = design.groups * group_elements(design) + 2 * optimum.scores.size
    return map_rows(of_term, terms, elements=elements)


def _one_term(
    draws: _WildDraws, scores: Array, level: float, row: Array, leverage: Array, gap: Array
) -> tuple[Array, Array]:
    r"""A p-value, and how far the interval extends below and above the estimate.

    With the `row` $a$, let $\sigma^2 = \sum_c (a's_c)^2$ and $t = \text{gap} / \sigma$; the factor
    $C / (C - 1)$ would cancel. A draw is extreme if $t_*^2 \ge t^2$, where

    $$t_*^2 = \frac{(a'b)^2}{\sum_c (v_c a'\tilde s_c - a'H_c b)^2}.$$

    The restricted scores are linear in $t$: $\tilde s_c = s_c + t \sigma H_c a / a'a$. So
    $t_*^2 = (n_0 + t n_1)^2 / (Q_{00} + 2t Q_{01} + t^2 Q_{11})$, and these five numbers of each
    draw, the `steps` $n$ and the `squares` $Q$, give the p-value of every null value.
    """
    sigma = jnp.linalg.norm(scores @ row)
    # The first axis holds the constant and the coefficient of t.
    restricted = jnp.stack([scores, leverage * sigma / (row @ row)])
    multiplied = draws.multipliers[None] * (restricted @ row)[:, None]
    residuals = multiplied - jnp.einsum("dh,khc->kdc", draws.multipliers, restricted @ leverage.T)
    steps, squares = multiplied.sum(axis=2), (residuals[:, None] * residuals[None]).sum(axis=3)

    def p_value(t: Array) -> Array:
        variance = squares[0, 0] + 2 * t * squares[0, 1] + t**2 * squares[1, 1]
        return draws.p_value((steps[0] + t * steps[1]) ** 2 >= _TIE * t**2 * variance)

    def accepted(t: Array) -> Array:
        return jax.vmap(p_value)(t) > 1 - level + 1e-12

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        # On each side of the estimate, double |t| until the test rejects, then bisect.
        inner, outer = ends
        trial = jnp.where(jnp.isinf(outer), 2 * inner + 1, (inner + outer) / 2)
        inside = accepted(trial * jnp.array([1.0, -1.0]))
        return jnp.where(inside, trial, inner), jnp.where(inside, outer, trial)

    _, critical = jax.lax.fori_loop(0, 40, narrow, (jnp.zeros(2), jnp.full(2, jnp.inf)))
    return p_value(gap / sigma), jnp.where(critical < 1e6, critical * sigma, jnp.inf)


@eqx.filter_jit
def single_tests(
    key: PRNGKeyArray,
    fitted: Fit,
    terms: Array,
    leverage: Array,
    gap: Array,
    draws: int,
    level: float,
    multipliers: str,
) -> ScoreBootstrap:
    """Test each term by itself, and invert the test."""
    optimum = fitted._optimum
    drawn = wild_draws(key, optimum, draws, multipliers)
    p_value, margins = map_rows(
        lambda each: _one_term(drawn, optimum.scores, level, *each),
        (optimum.factor[terms], leverage, gap),
        elements=6 * drawn.multipliers.size + 2 * optimum.scores.size,
    )
    estimates = fitted.coefficients[terms]
    return ScoreBootstrap(
        status=fitted.status,
        estimate=estimates,
        std_error=fitted.std_error[terms],
        p_value=jnp.where(jnp.isnan(gap), jnp.nan, p_value),
        conf_low=estimates - margins[:, 0],
        conf_high=estimates + margins[:, 1],
    )


@eqx.filter_jit
def whole_test(
    key: PRNGKeyArray,
    fitted: Fit,
    terms: Array,
    leverage: Array,
    gap: Array,
    draws: int,
    multipliers: str,
) -> JointTest:
    r"""Test all terms at once.

    A draw's statistic is Wald's, for $A'b$ with the covariance $\sum_c e_c e_c'$, where
    $e_c = v_c A'\tilde s_c - \sum_h v_h A'H_c \tilde s_h$. Both $A'\tilde s_c$ (`projected`) and
    $A'H_c \tilde s_h$ (`cross`) are the same in every draw, and are computed once.
    """
    optimum = fitted._optimum
    drawn, rows = wild_draws(key, optimum, draws, multipliers), optimum.factor[terms]
    root = whiten(rows @ rows.T, jnp.zeros_like(gap)).factor
    restricted = optimum.scores + jnp.tensordot(root @ (gap @ root), leverage, 1)
    projected, cross = rows @ restricted.T, leverage @ restricted.T

    def of_draw(multiplier: Array) -> Array:
        residuals = projected * multiplier[None] - cross @ multiplier
        statistic, _ = wald(projected @ multiplier, residuals @ residuals.T)
        return statistic

    influence = rows @ optimum.scores.T
    statistic, full_rank = wald(gap, influence @ influence.T)
    p_value = drawn.p_value(jax.vmap(of_draw)(drawn.multipliers) >= _TIE * statistic)
    return with_status(
        fitted, gap, full_rank, statistic / (1 + 1 / fitted.degrees_of_freedom), p_value
    )


def _prepare(
    design: Design, counts: Counts, fitted: Fit, terms: Iterable[int], null_value: ArrayLike
) -> tuple[Array, Array, Array]:
    check_clustered(design, fitted)
    clusters, remedy = len(fitted._optimum.occupied), "With so many, the clustered errors serve."
    check_limit("clusters for the score bootstrap", clusters, MOST_CLUSTERS, remedy)
    chosen = positions(terms, design.size)
    index = jnp.asarray(chosen)
    return index, leverages(design, counts, fitted, index), null_gaps(fitted, chosen, null_value)


def score_bootstrap(
    key: PRNGKeyArray,
    design: Design,
    counts: Counts,
    fitted: Fit,
    *,
    terms: Iterable[int] | None = None,
    null_value: Real[ArrayLike, "..."] = 0.0,
    draws: int = 999,
    level: float = 0.95,
    multipliers: str = "auto",
) -> ScoreBootstrap:
    """P-values and intervals that hold up with few clusters, without refitting.

    Args:
        key: The random key.
        design: The specification that was fitted.
        counts: The counts that were fitted.
        fitted: Their fit, with clusters.
        terms: The positions of the coefficients to test. By default `design.effects`.
        null_value: Their value under the null: one for all, or one each.
        draws: The number of draws. If they suffice, every pattern of signs is used once.
        level: The intervals' confidence level.
        multipliers: `"rademacher"` signs, `"webb"`'s six points, or `"auto"`: Webb's below ten
            clusters, where there are too few patterns of signs.
    """
    check_count("draws", draws)
    check_level(level)
    check_choice("multipliers", multipliers, MULTIPLIERS)
    terms = design.effects if terms is None else terms
    index, leverage, gap = _prepare(design, counts, fitted, terms, null_value)
    return single_tests(key, fitted, index, leverage, gap, draws, level, multipliers)


def score_test(
    key: PRNGKeyArray,
    design: Design,
    counts: Counts,
    fitted: Fit,
    terms: Iterable[int],
    *,
    null_value: Real[ArrayLike, "..."] = 0.0,
    draws: int = 999,
    multipliers: str = "auto",
) -> JointTest:
    """The statistic of `joint_test`, with a p-value from the bootstrap of `score_bootstrap`."""
    check_count("draws", draws)
    check_choice("multipliers", multipliers, MULTIPLIERS)
    index, leverage, gap = _prepare(design, counts, fitted, terms, null_value)
    return whole_test(key, fitted, index, leverage, gap, draws, multipliers)
