"""The rows of a table of stationarity tests, and the rejections in it that may be spurious."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxwage import statespace
from jaxwage.frames.calls import raise_unless_ok, warn
from jaxwage.programs.running import run
from jaxwage.statespace._null_laws import StationarityOptions
from jaxwage.statespace._simulation import SIZES
from jaxwage.statespace._stationarity import run_test
from jaxwage.statespace.frames._series import padded

ALPHA = 0.05
# The conservative null is the worst case, so this bounds the share of false rejections in silence.
CONFIRMED = 0.075
_MOST_NAMED = 5
_MANY_DRAWS = 5_000
_MODEL_TAKEN_AS_KNOWN = (
    "These p-values treat the fitted model as known, so they reject too often in short samples. "
    "Prefer inference='bootstrap'."
)


@dataclass
class _Test:
    term: Any
    y: np.ndarray
    rank: np.ndarray | None
    found: statespace.StationarityTest
    monotone: statespace.BrillingerTest | None = None


@dataclass
class StationarityRows:
    """Tests that share a key and options."""

    key: Any
    options: StationarityOptions
    conservative: bool
    tests: list[_Test] = field(default_factory=list)

    def add(self, term: Any, part: pd.DataFrame, rank: np.ndarray | None, subject: str) -> None:
        y = padded(part, quick=self.options.model is None and self.options.draws < _MANY_DRAWS)
        found = run(run_test, self.key, y, rank, np.array(self.conservative), self.options)
        raise_unless_ok(found, subject)
        self.tests.append(_Test(term, y, rank, found))

    def add_brillinger(self, seasonal: float | None, lags: int | None) -> None:
        """Beside the last test, and under the same null."""
        variance = "conservative" if self.conservative else "sieve"
        if self.options.inference != "sieve":
            variance = "exact"
        self.tests[-1].monotone = _brillinger(self.tests[-1], seasonal, lags, variance)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(map(_row, self.tests))

    def rejects(self) -> bool:
        return any(test.found.p_value <= ALPHA for test in self.tests)

    def caveats(self) -> list[str]:
        """Warn of rejections in persistent data that the conservative null does not confirm."""
        if self.options.model is not None:
            if self.options.inference == "bootstrap":
                return []
            return [warn(_MODEL_TAKEN_AS_KNOWN) if self.rejects() else _MODEL_TAKEN_AS_KNOWN]
        checked = [pair for test in self.tests for pair in self._check(test)]
        spurious = [f"{name} (p = {p:.2g})" for name, p in checked if p > CONFIRMED]
        if not spurious:
            return []
        message = (
            "The data look more persistent than these p-values allow for, and stationary noise "
            f"that dies out slowly could explain the rejection of: {some_of(spurious)}. Those "
            "p-values are from inference='conservative': report them too, or use a longer sample."
        )
        return [warn(message)]

    def _check(self, test: _Test) -> list[tuple[str, float]]:
        """The conservative p-value of each doubtful rejection in a row."""
        found, checked = test.found, []
        # One slow contrast among many shows better alone than in the joint test.
        is_joint = test.rank is None and test.y.shape[1] > 1
        if not any(each.found.doubtful for each in (self.tests if is_joint else [test])):
            return []
        if found.p_value <= ALPHA:
            options = replace(self.options, inference="sieve", draws=max(self.options.draws, 19))
            again = run(run_test, self.key, test.y, test.rank, np.array(True), options)
            if again.p_value <= CONFIRMED:
                # The level does move, so Brillinger's null is false as well.
                return []
            checked.append((str(test.term), float(again.p_value)))
        if test.monotone is not None and test.monotone.p_value <= ALPHA:
            again = _brillinger(test, self.options.seasonal, None, "conservative")
            checked.append((f"Brillinger's test of {test.term}", float(again.p_value)))
        return checked


def some_of(names: list[str]) -> str:
    """The first few names, for a message."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def _brillinger(test: _Test, seasonal: Any, lags: Any, variance: str) -> statespace.BrillingerTest:
    options = {"seasonal": seasonal, "lags": lags, "variance": variance}
    return run(statespace.brillinger_test, test.y[:, 0], light=True, **options)


def _row(test: _Test) -> dict[str, Any]:
    found, monotone = test.found, test.monotone
    point = np.asarray(found.critical_values)[SIZES.index(ALPHA)]
    numbers = {"statistic": found.statistic, "critical_value": point, "p_value": found.p_value}
    if monotone is not None:
        numbers |= {"brillinger": monotone.statistic, "brillinger_p_value": monotone.p_value}
    return {"term": test.term} | {name: float(value) for name, value in numbers.items()}
