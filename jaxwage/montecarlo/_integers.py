"""Where a traced whole number of the grid would not behave as a Python int does.

`10 ** -k` is garbage and `n * (n - 1)` may overflow, both without an error.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from jaxwage.montecarlo._fingerprint import inner_jaxprs, open_jaxpr

# JAX raises an int to a traced power by shifting the exponent.
_POWERS = frozenset({"integer_pow", "shift_left", "shift_right_logical"})


def may_wrap(closed: Any, from_grid: Sequence[bool]) -> bool:
    """Whether the last inputs, as far as `from_grid` marks them, enter such arithmetic."""
    jaxpr = open_jaxpr(closed)
    inputs = zip(reversed(jaxpr.invars), reversed(from_grid), strict=False)
    derived = {variable for variable, marked in inputs if marked}
    for equation in jaxpr.eqns:
        marks = [not isinstance(atom, Literal) and atom in derived for atom in equation.invars]
        if not any(marks):
            continue
        if any(may_wrap(inner, marks) for inner in inner_jaxprs(equation)):
            return True
        constants = sum(isinstance(atom, Literal) for atom in equation.invars)
        if sum(marks) + constants == len(marks) and all(map(_is_whole, equation.outvars)):
            name = equation.primitive.name
            if name in _POWERS or (name == "mul" and all(marks)):
                return True
            derived.update(equation.outvars)
    return False


def _is_whole(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.signedinteger)
