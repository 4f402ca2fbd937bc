"""The names that people type for indices, methods of inference and resampling schemes."""

import re
from collections.abc import Callable
from typing import Literal, get_args

from jaxwage.errors import InputError, suggest
from jaxwage.inequality._entropy import (
    Atkinson,
    CoefficientOfVariation,
    GeneralizedEntropy,
    MeanLogDeviation,
    Theil,
)
from jaxwage.inequality._gini import Gini
from jaxwage.inequality._index import Index
from jaxwage.inequality._moments import MomentIndex

Inference = Literal[
    "studentized", "studentized_symmetric", "basic", "basic_symmetric", "percentile", "normal"
]
METHODS: tuple[Inference, ...] = get_args(Inference)
Resampling = Literal["nonparametric", "smoothed", "singh_maddala", "lognormal", "pareto_tail"]
SCHEMES: tuple[Resampling, ...] = get_args(Resampling)

_PLAIN: dict[str, Callable[[], Index]] = {
    "gini": Gini,
    "theil": Theil,
    "mld": MeanLogDeviation,
    "cv": CoefficientOfVariation,
}
_WITH_PARAMETER = {"ge": GeneralizedEntropy, "atkinson": Atkinson}
_CALL = re.compile(r"(ge|atkinson)\(([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\)")


def index_named(name: object) -> Index:
    """The index for a name such as "gini" or "GE(-1)". An index stands for itself."""
    if isinstance(name, Index):
        return name
    text = re.sub(r"\s*([()])\s*", r"\1", str(name).strip().lower()).replace("−", "-")
    if text in _PLAIN:
        return _PLAIN[text]()
    if call := _CALL.fullmatch(text):
        return _WITH_PARAMETER[call[1]](float(call[2]))
    known = [*_PLAIN, "ge(2)", "atkinson(0.5)"]
    raise InputError(f"index={name!r} is not an index. {suggest(text, known)}")


def name_of(index: str | Index) -> str:
    """What a report calls an index: the name it was given by, or else its usual one."""
    if isinstance(index, str):
        return index
    if isinstance(index, MomentIndex):
        return index.name
    if isinstance(index, GeneralizedEntropy):
        return f"ge({index.alpha:g})"
    if isinstance(index, Atkinson):
        return f"atkinson({index.epsilon:g})"
    return next((name for name, kind in _PLAIN.items() if type(index) is kind), "index")
