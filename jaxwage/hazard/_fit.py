"""The fit of the grouped proportional hazard, with its covariance."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from jaxwage.errors import InputError, check_choice, check_count, check_level
from jaxwage.hazard._cells import Cells
from jaxwage.hazard._counts import Counts
from jaxwage.hazard._design import Design, by_group, usable_groups
from jaxwage.hazard._identify import identify
from jaxwage.hazard._likelihood import Likelihood
from jaxwage.hazard._solve import HazardSolution, maximise
from jaxwage.hazard._student import f_tail, interval
from jaxwage.hazard._whiten import whiten
from jaxwage.numerics.checks import require_float64
from jaxwage.numerics.status import Result, Status, first_failure

_TOLERANCE = 1e-8


class Optimum(NamedTuple):
    """What bootstraps and predictions need of a fit. Nothing here is masked.

    Attributes:
        parameters: The coefficients, with those that have no estimate where they were held.
        covariance: Their covariance.
        factor: $W$, such that $WW'$ is the inverse information among the `kept` columns.
        floors: The pivots at or below which a refit holds a column.
        kept: The columns that the solver did not hold.
        flat: A mix of all directions in which the likelihood is flat.
        weights: The groups' weights in the likelihood, scaled so that the workers weigh one in all.
        cluster: Each group's cluster.
        occupied: The clusters that hold data.
        scores: Each cluster's score, times $W$.
        unit_weight: The entry of `weights` for a group that counts once.
        unpadded_clusters: If clusters were added as padding, the number without them.
    """

    parameters: Float[Array, " coefficient"]
    covariance: Float[Array, "coefficient coefficient"]
    factor: Float[Array, "coefficient coefficient"]
    floors: Float[Array, " coefficient"]
    kept: Bool[Array, " coefficient"]
    flat: Float[Array, " coefficient"]
    weights: Float[Array, " group"]
    cluster: Int[Array, " group"]
    occupied: Bool[Array, " cluster"]
    scores: Float[Array, "cluster coefficient"]
    unit_weight: Float[Array, ""] | None = None
    unpadded_clusters: Int[ArrayLike, ""] | None = None


class Fit(Result):
    """A fitted wage hazard. `Design.terms` says where each coefficient stands.

    A coefficient that is not `identified` is NaN, with its error; the others are still valid.

    Attributes:
        coefficients: The effects on the log of the integrated hazard.
        std_error: Their standard errors.
        covariance: Their covariance.
        log_likelihood: The weighted sum of $d \\log h + (r - d) \\log(1 - h)$.
        degrees_of_freedom: The clusters that hold data, less one; infinite without clusters.
        empty: Coefficients whose column is zero wherever someone is at risk.
        collinear: Coefficients dropped because earlier columns span theirs.
        unbounded: Coefficients with no finite estimate, as of a bin or dummy without events.
        steps: The number of evaluations of the likelihood.
    """

    coefficients: Float[Array, " coefficient"]
    std_error: Float[Array, " coefficient"]
    covariance: Float[Array, "coefficient coefficient"]
    log_likelihood: Float[Array, ""]
    degrees_of_freedom: Float[Array, ""]
    empty: Bool[Array, " coefficient"]
    collinear: Bool[Array, " coefficient"]
    unbounded: Bool[Array, " coefficient"]
    steps: Int[Array, ""]
    _optimum: Optimum

    remedies: ClassVar[Mapping[Status, str]] = {
        Status.INVALID_INPUT: "Check that counts and weights are finite and not negative, that "
        "there are events, none beyond those at risk, that covariates are finite, that every "
        "minimum lies within the bins and that clusters run from 0 to max_clusters - 1.",
        Status.NOT_CONVERGED: "Centre trends and polynomials, or merge thin bins and categories.",
        Status.DEGENERATE: "Clustered errors need two or more clusters with data.",
    }

    @property
    def identified(self) -> Bool[Array, " coefficient"]:
        """Which coefficients have a finite, unique estimate."""
        return ~(self.empty | self.collinear | self.unbounded)

    def p_value(self, null_value: Real[ArrayLike, "..."] = 0.0) -> Float[Array, " coefficient"]:
        """Two-sided p-values from Student's t with `degrees_of_freedom`."""
        t = (self.coefficients - jnp.asarray(null_value)) / self.std_error
        return f_tail(t**2, 1, self.degrees_of_freedom)

    def interval(self, *, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the confidence intervals."""
        check_level(level)
        return interval(self.coefficients, self.std_error, level, self.degrees_of_freedom)


def likelihood_of(design: Design, counts: Counts, weights: Array) -> Likelihood:
    """The likelihood of a table of counts, whose shape must be the design's."""
    shape = (design.grid.size, design.groups)
    for table in jax.tree.leaves((counts.events, counts.at_risk, counts.at_risk_squared)):
        if table.shape != shape:
            raise InputError(
                f"counts must be {shape}, the design's (bin, group); got {table.shape}."
            )
    events, at_risk = (jnp.asarray(t, dtype=float) for t in (counts.events, counts.at_risk))
    return Likelihood(Cells(design), events, at_risk, weights)


def _cluster_codes(cluster: ArrayLike | None, clusters: int | None, groups: int) -> Array:
    if (cluster is None) != (clusters is None):
        raise InputError("Give cluster, each group's code, with max_clusters, their number.")
    if cluster is None:
        return jnp.zeros(groups, dtype=jnp.int32)
    check_count("max_clusters", clusters, least=2)
    codes = jnp.asarray(cluster)
    if codes.shape != (groups,) or codes.dtype.kind not in "iu":
        raise InputError(f"cluster must be ({groups},) integers; got {codes.dtype} {codes.shape}.")
    return codes.astype(jnp.int32)


def _start(likelihood: Likelihood) -> tuple[Float[Array, " coefficient"], Bool[Array, ""]]:
    """The pooled hazard with no effects, and whether the counts make sense."""

    def totals(part: Likelihood, _: Any) -> tuple[Array, Array]:
        sound = (part.events >= 0) & (part.events <= part.at_risk * (1 + 1e-12))
        return jnp.where(sound, part.events, jnp.nan) @ part.weights, part.at_risk @ part.weights

    pooled_events, pooled_at_risk = likelihood.sum_by_chunks(totals)
    pooled = pooled_events / pooled_at_risk
    baseline = jnp.log(-jnp.log1p(-jnp.where(pooled > 0, jnp.minimum(pooled, 0.99), 1e-3)))
    start = jnp.pad(baseline, (0, likelihood.cells.design.size - len(baseline)))
    return start, (pooled_events.sum() > 0) & jnp.isfinite(pooled_at_risk).all()


@eqx.filter_custom_jvp
def _solve(likelihood: Likelihood, start: Array, expected: Array) -> HazardSolution:
    return maximise(likelihood, start, tolerance=_TOLERANCE, expected=expected)


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[HazardSolution, HazardSolution]:
    r"""Differentiate one Newton step from the optimum, which has the optimum's derivative.

    The gradient $g$ is zero at the optimum, so $d\theta = -H^{-1} dg$, with the observed $H$.
    """
    likelihood, _, expected = primals
    solution = _solve(*primals)
    bins, floors = likelihood.cells.design.grid.size, jnp.where(solution.whitening.kept, 0, jnp.inf)
    factor = whiten(likelihood.information(solution.parameters, False), floors, bins).factor

    def stepped(likelihood: Likelihood) -> HazardSolution:
        loss, gradient = likelihood.loss(solution.parameters)
        parameters = solution.parameters - factor @ (gradient @ factor)
        matrix = likelihood.information(parameters, expected)
        whitening = whiten(matrix, floors, bins)
        return solution._replace(parameters=parameters, loss=loss, whitening=whitening)

    likelihood_tangent, *_ = tangents
    _, solution_tangent = eqx.filter_jvp(stepped, (likelihood,), (likelihood_tangent,))
    return solution, solution_tangent


def _unclustered(
    likelihood: Likelihood, counts: Counts, solution: HazardSolution, total_weight: Array
) -> Array:
    factor = solution.whitening.factor
    bread = factor @ factor.T
    if counts.at_risk_squared is None:
        return bread / total_weight
    squared = eqx.tree_at(lambda each: each.at_risk, likelihood, counts.at_risk_squared)
    return bread @ squared.information(solution.parameters, True) @ bread / total_weight


def fit(
    design: Design,
    counts: Counts,
    *,
    cluster: Int[ArrayLike, " group"] | None = None,
    max_clusters: int | None = None,
    weights: Real[ArrayLike, " group"] | None = None,
    information: str = "expected",
) -> Fit:
    r"""Fit the wage hazard by maximum likelihood.

    With the information $H$ and the scores $s_c$ of $C$ clusters, the covariance is
    $\frac{C}{C - 1} H^{-1} \sum_c s_c s_c' H^{-1}$. Without clusters, workers are independent: it
    is $H^{-1}$, or with sampling weights $H^{-1} H_2 H^{-1}$, where $H_2$ uses the squared weights.

    Args:
        design: The specification.
        counts: The events and risk sets.
        cluster: Each group's cluster, from 0 to `max_clusters - 1`.
        max_clusters: A bound on the number of clusters. Those without data are not counted.
        weights: How many times each group counts, as in a resample. Sampling weights belong in
            `count_events`.
        information: `"expected"` or `"observed"`, for $H$.
    """
    require_float64("hazard.fit")
    check_choice("information", information, ("expected", "observed"))
    codes = _cluster_codes(cluster, max_clusters, design.groups)
    times = by_group("weights", 1 if weights is None else weights, design.groups)
    return _fit(
        design, counts, codes, times, int(max_clusters or 0), np.array(information == "expected")
    )


@eqx.filter_jit
def _fit(
    design: Design, counts: Counts, cluster: Array, times: Array, clusters: int, expected: ArrayLike
) -> Fit:
    likelihood = likelihood_of(design, counts, times)
    size = times * likelihood.at_risk.max(axis=0)
    total_weight = size.sum()
    likelihood = likelihood.reweighted(1 / total_weight)
    start, valid = _start(likelihood)
    usable = usable_groups(design) & (cluster >= 0) & (cluster < max(clusters, 1))
    valid &= counts.valid & ((times >= 0) & (usable | (size == 0))).all()
    # A start of NaN stops the solver at once, so a bad lane does not hold up its batch.
    solution = _solve(likelihood, jnp.where(valid, start, jnp.nan), jnp.asarray(expected))

    factor = solution.whitening.factor
    occupied = jax.ops.segment_sum(size, cluster, clusters) > 0
    if clusters:
        freedom = occupied.sum(dtype=total_weight.dtype) - 1
        scores = likelihood.cluster_scores(solution.parameters, cluster, clusters) @ factor
        influence = scores @ factor.T
        covariance = influence.T @ influence * (1 + 1 / freedom)
    else:
        freedom, scores = jnp.full_like(total_weight, jnp.inf), jnp.zeros((0, design.size))
        covariance = _unclustered(likelihood, counts, solution, total_weight)

    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (freedom < 1, Status.DEGENERATE),
        (~solution.converged, Status.NOT_CONVERGED),
    )
    found = identify(likelihood.cells, solution)
    shown = (status == Status.OK) & ~(found.empty | found.collinear | found.unbounded)
    variances = jnp.where(shown, jnp.diagonal(covariance), 1)
    return Fit(
        status=status,
        coefficients=jnp.where(shown, solution.parameters, jnp.nan),
        std_error=jnp.where(shown, jnp.sqrt(variances), jnp.nan),
        covariance=jnp.where(shown[:, None] & shown[None], covariance, jnp.nan),
        log_likelihood=jnp.where(status == Status.OK, -solution.loss * total_weight, jnp.nan),
        degrees_of_freedom=freedom,
        empty=found.empty,
        collinear=found.collinear,
        unbounded=found.unbounded,
        steps=solution.steps,
        _optimum=Optimum(
            parameters=solution.parameters,
            covariance=covariance,
            factor=factor,
            floors=solution.floors,
            kept=solution.whitening.kept,
            flat=found.flat,
            weights=likelihood.weights,
            cluster=cluster,
            occupied=occupied,
            scores=scores,
            unit_weight=1 / total_weight,
        ),
    )
