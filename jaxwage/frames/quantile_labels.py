"""Which quantile a column's label names: 0.1, "p10", "10th", "Median", "lower quartile"."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

_NUMBER = r"(\d\d?(?:\.\d+)?)"
_ENDING = "(?:st|nd|rd|th)"
_PERCENTILE = "(?:percentile|centile|pctile|pctl|pct)"
_PARTS = {"quartile": 4, "quintile": 5, "decile": 10}
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")
# Each spelling, with the number of parts that it counts in. "q1" and "d1" could be anything.
_SPELLINGS = (
    *((rf"(\d){_ENDING} {name}|{name} ?(\d)", parts) for name, parts in _PARTS.items()),
    (rf"{_NUMBER}{_ENDING}? ?(?:{_PERCENTILE}|%)|(?:p|{_PERCENTILE}) ?{_NUMBER}", 100),
    (rf"{_NUMBER}{_ENDING}$|q ?(\d\d)", 100),
)


def coded_probability(label: Any) -> float | None:
    """The quantile of a label that is only a code: 0.1, "0.1", "p10", "median", Stata's _0_1."""
    if isinstance(label, Real):
        return round(float(label), 7) if 0 < float(label) < 1 else None
    text = str(label).strip().lower()
    if match := re.fullmatch(rf"p_?{_NUMBER}", text):
        return coded_probability(float(match[1]) / 100)
    if match := re.fullmatch(r"_?0?[._](\d+)", text):
        return coded_probability(float(f"0.{match[1]}"))
    return 0.5 if text == "median" else None


def probability(label: Any) -> float | None:
    """The quantile of a code, or of words such as "10th", "wage_p10", "10%" or "First decile".

    A label that holds two quantiles, such as "p90-p10", names none.
    """
    if (point := coded_probability(label)) is not None:
        return point
    text = re.sub(r"[\s_]+", " ", str(label).lower()).strip().replace("median", "p50")
    for number, word in enumerate(_ORDINALS, start=1):
        text = text.replace(word, f"{number}th")
    for name, parts in _PARTS.items():
        text = re.sub(f"(?:lower|lowest|bottom) {name}", f"{name} 1", text)
        text = re.sub(f"(?:upper|highest|top) {name}", f"{name} {parts - 1}", text)
    found = {
        coded_probability(float(match[1] or match[2]) / parts)
        for spelling, parts in _SPELLINGS
        for match in re.finditer(rf"(?<![\w.])(?:{spelling})(?!\w)", text)
    }
    return found.pop() if len(found) == 1 else None


def probabilities(labels: Iterable[Any]) -> list[float] | None:
    """Each column's quantile, if every column names a different one.

    A bare number such as 10 may be a region's code, so it is a percentile only beside a median.
    """
    labels = list(labels)
    named = [probability(label) for label in labels]
    points = [point or _bare(label) for point, label in zip(named, labels, strict=True)]
    found = [point for point in points if point is not None]
    return found if len(set(found)) == len(labels) and (None not in named or 0.5 in found) else None


def median_position(labels: Iterable[Any]) -> int | None:
    """Where the one column stands that is named as the median, whatever the others are called."""
    labels = list(labels)
    points = probabilities(labels) or [probability(label) for label in labels]
    found = [at for at, point in enumerate(points) if point == 0.5]
    if len(found) > 1:
        found = [at for at in found if coded_probability(labels[at])]
    return found[0] if len(found) == 1 else None


def shown(label: Any) -> str:
    """A quantile's code as p10; any other label as it is."""
    point = coded_probability(label)
    return str(label) if point is None else f"p{100 * point:g}"


def _bare(label: Any) -> float | None:
    text = str(label).strip()
    return coded_probability(float(text) / 100) if re.fullmatch(_NUMBER, text) else None
