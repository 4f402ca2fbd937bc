"""Wald tests of several coefficients at once."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from jaxwage.errors import InputError
from jaxwage.hazard._fit import Fit
from jaxwage.hazard._student import f_tail
from jaxwage.hazard._whiten import whiten
from jaxwage.numerics.checks import check_shape, require_float64
from jaxwage.numerics.status import Result, Status, first_failure


class JointTest(Result):
    """A test that several coefficients equal their null values.

    Attributes:
        statistic: The Wald statistic over the number of restrictions.
        p_value: Its p-value.
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]

    remedies: ClassVar[Mapping[Status, str]] = {
        Status.DEGENERATE: "A tested coefficient has no estimate; leave it out.",
        Status.SINGULAR: "The covariance of the tested coefficients is singular. Test fewer of "
        "them than there are clusters.",
    }


def positions(terms: Iterable[int], size: int) -> Int[np.ndarray, " term"]:
    """The positions of some coefficients, refused unless they are distinct and exist."""
    try:
        chosen = np.array(list(terms))
    except TypeError as error:
        raise InputError(f"terms={terms!r} must be a fixed list of positions.") from error
    whole = chosen.ndim == 1 and chosen.dtype.kind in "iu"
    if not whole or len(set(chosen)) < len(chosen) or chosen.min() < 0 or chosen.max() >= size:
        raise InputError(
            f"terms must be one or more distinct positions from 0 to {size - 1}, such as "
            f"design.terms['bands']; got {terms!r}."
        )
    return chosen


def null_gaps(fitted: Fit, terms: np.ndarray, null_value: ArrayLike) -> Float[Array, " term"]:
    """The estimates less their null values."""
    nulls = jnp.asarray(null_value, dtype=float)
    if nulls.shape not in ((), terms.shape):
        raise InputError(f"null_value must be a number or {terms.shape}; got {nulls.shape}.")
    return fitted.coefficients[terms] - nulls


def wald(gap: Array, covariance: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """$g'V^{-1}g / q$ for $q$ gaps $g$ with covariance $V$, and whether $V$ has full rank."""
    whitening = whiten(covariance, 1e-10 * jnp.diagonal(covariance))
    return jnp.mean((gap @ whitening.factor) ** 2), whitening.kept.all()


def with_status(
    fitted: Fit, gap: Array, full_rank: Array, statistic: Array, p_value: Array
) -> JointTest:
    """The test, with the status that its inputs give it."""
    status = first_failure(
        (jnp.isnan(gap).any(), Status.DEGENERATE),
        (~full_rank | (len(gap) > fitted.degrees_of_freedom), Status.SINGULAR),
    )
    status = jnp.where(fitted.ok, status, fitted.status)
    statistic, p_value = (jnp.where(status == Status.OK, v, jnp.nan) for v in (statistic, p_value))
    return JointTest(status=status, statistic=statistic, p_value=p_value)


def joint_test(
    fitted: Fit,
    terms: Iterable[int],
    *,
    null_value: Real[ArrayLike, "..."] = 0.0,
    covariance: Float[ArrayLike, "term term"] | None = None,
) -> JointTest:
    """Test several coefficients at once, against F with the fit's degrees of freedom.

    With few clusters this rejects far too often; `score_test` does not.

    Args:
        fitted: The fit.
        terms: The coefficients' positions. `design.spillovers` tests for no spillover.
        null_value: Their value under the null: one for all, or one each.
        covariance: Their covariance, such as a bootstrap's. By default the fit's.
    """
    require_float64("hazard.joint_test")
    chosen = positions(terms, len(fitted.coefficients))
    matrix = None if covariance is None else jnp.asarray(covariance, dtype=float)
    if matrix is not None:
        check_shape("covariance", matrix, (len(chosen), len(chosen)))
    return _joint_test(fitted, chosen, null_gaps(fitted, chosen, null_value), matrix)


@jax.jit
def _joint_test(fitted: Fit, terms: Array, gap: Array, covariance: Array | None) -> JointTest:
    own = fitted.covariance[terms][:, terms]
    statistic, full_rank = wald(gap, own if covariance is None else covariance)
    p_value = f_tail(statistic, len(terms), fitted.degrees_of_freedom)
    return with_status(fitted, gap, full_rank, statistic, p_value)
