"""The cluster bootstrap that refits the model on every resample."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from jaxwage.errors import InputError, check_count, check_level
from jaxwage.hazard._cells import group_elements
from jaxwage.hazard._counts import Counts
from jaxwage.hazard._design import Design
from jaxwage.hazard._fit import Fit, likelihood_of
from jaxwage.hazard._identify import flat_directions
from jaxwage.hazard._joint import positions
from jaxwage.hazard._solve import maximise
from jaxwage.hazard._student import f_tail, interval
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.checks import require_float64
from jaxwage.numerics.status import Result, Status, first_failure

# Far below any bootstrap's own noise.
_TOLERANCE = 1e-5


class Bootstrap(Result):
    """Errors from refitting on resampled clusters, for the chosen terms.

    Attributes:
        estimate: The fit's coefficients.
        refits: The refitted ones; NaN where a resample gives a coefficient no estimate.
        undefined: The number of such resamples. They are left out, not redrawn.
        std_error: The draws' standard deviations; NaN if half of them or more failed.
        degrees_of_freedom: The clusters less one.
    """

    estimate: Float[Array, " term"]
    refits: Float[Array, "draw term"]
    undefined: Int[Array, " term"]
    std_error: Float[Array, " term"]
    degrees_of_freedom: Float[Array, ""]

    remedies: ClassVar[Mapping[Status, str]] = {
        Status.DEGENERATE: "Most resamples give some term no estimate, because it rests on few "
        "clusters. Merge bands, or use the score bootstrap.",
    }

    @property
    def covariance(self) -> Float[Array, "term term"]:
        """The covariance of the draws in which every term has an estimate."""
        complete = ~jnp.isnan(self.refits).any(axis=1, keepdims=True)
        mean = self.refits.mean(axis=0, where=complete)
        centred = jnp.where(complete, self.refits - mean[None], 0)
        return centred.T @ centred / (complete.sum() - 1)

    def p_value(self, null_value: Real[ArrayLike, "..."] = 0.0) -> Float[Array, " term"]:
        """Two-sided p-values from Student's t, with the bootstrap's errors."""
        t = (self.estimate - jnp.asarray(null_value)) / self.std_error
        return f_tail(t**2, 1, self.degrees_of_freedom)

    def interval(self, *, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of t intervals with the bootstrap's errors."""
        check_level(level)
        return interval(self.estimate, self.std_error, level, self.degrees_of_freedom)


def check_clustered(design: Design, fitted: Fit) -> None:
    """Refuse a fit that has no clusters, or that is not of this design."""
    require_float64("The hazard's bootstrap")
    if not len(fitted._optimum.occupied):
        raise InputError("A bootstrap resamples clusters: pass cluster and max_clusters to fit.")
    if (len(fitted.coefficients), len(fitted._optimum.weights)) != (design.size, design.groups):
        raise InputError("fitted has other coefficients or groups than design; pass its own.")


def resample(key: PRNGKeyArray, occupied: Bool[Array, " cluster"]) -> Float[Array, " cluster"]:
    """How often each cluster is drawn. Those without data take no part."""
    count = occupied.sum()
    ranks = jnp.floor(jax.random.uniform(key, occupied.shape) * count).astype(jnp.int32)
    drawn = jnp.arange(len(occupied)) < count
    times = jax.ops.segment_sum(drawn.astype(float), ranks, len(occupied))
    return jnp.where(occupied, times[jnp.cumsum(occupied) - 1], 0)


def refit_elements(design: Design) -> int:
    """How many numbers a refit holds on a GPU: its pass over the cells, and its square matrices."""
    return design.groups * group_elements(design) + 8 * design.size**2


@eqx.filter_jit
def refits(
    key: PRNGKeyArray, design: Design, counts: Counts, fitted: Fit, numbers: Int[Array, " draw"]
) -> Float[Array, "draw coefficient"]:
    """The coefficients of the resamples with these numbers, each started from the fit."""
    optimum = fitted._optimum
    likelihood = likelihood_of(design, counts, optimum.weights)
    start = jnp.where(fitted.ok, optimum.parameters, jnp.nan)

    def refit(number: Array) -> Array:
        times = resample(jax.random.fold_in(key, number), optimum.occupied)
        resampled = likelihood.reweighted(times[optimum.cluster])
        solution = maximise(
            resampled, start, tolerance=_TOLERANCE, expected=None, floors=optimum.floors
        )
        _, involved = flat_directions(likelihood.cells, solution)
        lost = (involved & optimum.kept[None]).any(axis=1)
        usable = solution.converged & fitted.identified & ~lost
        return jnp.where(usable, solution.parameters, jnp.nan)

    return map_rows(refit, numbers, elements=refit_elements(design))


def bootstrap(
    key: PRNGKeyArray,
    design: Design,
    counts: Counts,
    fitted: Fit,
    *,
    terms: Iterable[int] | None = None,
    draws: int = 999,
) -> Bootstrap:
    """Draw clusters with replacement, and refit on each resample.

    Args:
        key: The random key.
        design: The specification that was fitted.
        counts: The counts that were fitted.
        fitted: Their fit, with clusters.
        terms: The positions of the coefficients to report. By default `design.effects`.
        draws: The number of resamples.
    """
    check_clustered(design, fitted)
    check_count("draws", draws, least=2)
    chosen = positions(design.effects if terms is None else terms, design.size)
    refitted = refits(key, design, counts, fitted, jnp.arange(draws))
    return summarise(fitted, jnp.asarray(chosen), refitted[:, chosen])


@jax.jit
def summarise(fitted: Fit, terms: Int[Array, " term"], draws: Array) -> Bootstrap:
    """The bootstrap that these draws of these terms give."""
    failures = jnp.isnan(draws).sum(axis=0)
    enough = 2 * failures < len(draws)
    status = first_failure(((~enough & fitted.identified[terms]).any(), Status.DEGENERATE))
    return Bootstrap(
        status=jnp.where(fitted.ok, status, fitted.status),
        estimate=fitted.coefficients[terms],
        refits=draws,
        undefined=failures,
        std_error=jnp.where(enough, jnp.nanstd(draws, axis=0, ddof=1), jnp.nan),
        degrees_of_freedom=fitted.degrees_of_freedom,
    )
