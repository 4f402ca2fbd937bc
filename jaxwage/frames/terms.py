"""The right side of a formula, and the columns that it reads."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pandas as pd

from jaxwage.errors import InputError

Formula = str | Sequence[str]
CATEGORY = re.compile(r"C\((?:`([^`]+)`|(\w+))\s*[,)]")


@dataclass(frozen=True)
class Terms:
    """The right side of a formula, with the argument that gave it and the columns that it reads."""

    argument: str
    text: str
    variables: tuple[str, ...]
    bare: frozenset[str] = frozenset()
    """Those named alone: a slope if they hold numbers, and dummies otherwise."""
    computed: frozenset[str] = frozenset()
    """Those that enter arithmetic."""

    def __add__(self, other: "Terms") -> "Terms":
        variables = tuple(dict.fromkeys(self.variables + other.variables))
        uses = self.bare | other.bare, self.computed | other.computed
        return Terms(other.argument, f"({self.text}) + ({other.text})", variables, *uses)


def read_terms(argument: str, formula: Formula | None) -> Terms:
    """Parse a formula, or a list of columns."""
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError

    if formula is None:
        return Terms(argument, "1", ())
    example = "the right side of a formula, as in 'C(educ) + age', or a list of columns"
    if not isinstance(formula, str | list | tuple | pd.Index):
        raise InputError(f"{argument} must be {example}; got a {type(formula).__name__}.")
    text = formula if isinstance(formula, str) else " + ".join(f"`{name}`" for name in formula)
    text = text.strip().removeprefix("~").strip() or "1"
    try:
        parsed = parse(text)
        if isinstance(parsed, SimpleFormula):
            return Terms(argument, text, *_variables(parsed))
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{argument}={formula!r} must be {example}. {reason}") from error
    raise InputError(f"{argument}={formula!r} must be {example}.")


@lru_cache(maxsize=64)
def parse(text: str) -> Any:
    """formulaic's form of a text that `read_terms` accepted. Callers share it."""
    import formulaic

    return formulaic.Formula.from_spec(text)


def _variables(parsed: Any) -> tuple[tuple[str, ...], frozenset[str], frozenset[str]]:
    """All the columns read, the bare ones and the computed ones."""
    found, bare, computed = [], set(), set()
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(factor.expr)
            bare.add(factor.expr)
        elif factor.eval_method.value == "python":
            found += (names := _names(factor.expr))
            # A quotation mark shows a comparison with a label.
            if not CATEGORY.match(factor.expr) and not re.search("['\"]", factor.expr):
                computed.update(names)
    return tuple(dict.fromkeys(found)), frozenset(bare), frozenset(computed)


def _names(expression: str) -> list[str]:
    """The columns in an expression. formulaic's own list misses those inside `center`."""
    from formulaic.transforms import TRANSFORMS

    nodes = list(ast.walk(ast.parse(re.sub("`[^`]*`", "None", expression), mode="eval")))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    return re.findall("`([^`]*)`", expression) + [n for n in names if n not in TRANSFORMS]
