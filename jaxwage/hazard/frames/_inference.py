"""Errors, p-values, intervals and joint tests, by each kind of inference."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from jaxwage.errors import InputError
from jaxwage.frames.calls import key_from
from jaxwage.hazard import Counts, Design, Fit, JointTest, joint_test
from jaxwage.hazard._bootstrap import refits, summarise
from jaxwage.hazard._score import leverages, single_tests, whole_test
from jaxwage.numerics.padding import chunk_size
from jaxwage.programs.chunks import draw_in_chunks
from jaxwage.programs.running import run
from jaxwage.reports.progress import progress_bar

METHODS = ("analytic", "bootstrap", "score_bootstrap")
# Refits of this many cells in all take a few seconds.
_CELLS_A_CALL = 20_000_000


def t_columns(
    estimates: np.ndarray, std_errors: np.ndarray, freedom: float, level: float
) -> pd.DataFrame:
    """The tidy columns, from Student's t."""
    margin = special.stdtrit(freedom, (1 + level) / 2) * std_errors
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = 2 * special.stdtr(freedom, -np.abs(estimates / std_errors))
    columns = {"estimate": estimates, "std_error": std_errors, "p_value": p_values}
    return pd.DataFrame(columns | {"conf_low": estimates - margin, "conf_high": estimates + margin})


@dataclass(frozen=True)
class Inference:
    """The options of the inference, and what its bootstrap leaves for joint tests.

    `refitted` holds the coefficients of every resample, and `leverage` the result of `leverages`
    for the effects. Each is `None` under the other methods.
    """

    method: str
    draws: int
    level: float
    seed: int
    refitted: np.ndarray | None = None
    leverage: np.ndarray | None = None

    def compute(
        self, design: Design, counts: Counts, fitted: Fit
    ) -> tuple["Inference", pd.DataFrame]:
        """Do the work; return it with the tidy columns of every coefficient."""
        estimates, errors = np.asarray(fitted.coefficients), np.asarray(fitted.std_error)
        freedom, key = float(fitted.degrees_of_freedom), key_from(self.seed)
        if self.method == "bootstrap":
            refitted = self._refit(design, counts, fitted)
            errors = np.asarray(summarise(fitted, np.arange(design.size), refitted).std_error)
            table = t_columns(estimates, errors, freedom, self.level)
            return replace(self, refitted=refitted), table
        table = t_columns(estimates, errors, freedom, self.level)
        if self.method == "analytic":
            return self, table
        terms = np.array(design.effects)
        leverage = run(leverages, design, counts, fitted, terms)
        options = {"draws": self.draws, "level": self.level, "multipliers": "auto"}
        tests = run(single_tests, key, fitted, terms, leverage, estimates[terms], **options)
        found = np.column_stack([tests.p_value, tests.conf_low, tests.conf_high])
        table.loc[terms, ["p_value", "conf_low", "conf_high"]] = found
        return replace(self, leverage=leverage), table

    def _refit(self, design: Design, counts: Counts, fitted: Fit) -> np.ndarray:
        most = int(np.clip(_CELLS_A_CALL // counts.events.size, 1, 50))
        draw = partial(refits, key_from(self.seed), design, counts, fitted)
        with progress_bar(self.draws, "Bootstrap refits") as bar:
            return draw_in_chunks(draw, self.draws, chunk_size(self.draws, most), bar)

    def test(self, fitted: Fit, terms: np.ndarray) -> JointTest:
        """The joint test that these coefficients are zero."""
        if self.leverage is not None:
            own = terms - (len(fitted.coefficients) - len(self.leverage))
            if own.min() < 0:
                raise InputError("The score bootstrap tests no controls. Use inference='analytic'.")
            key, leverage, gap = key_from(self.seed), self.leverage[own], fitted.coefficients[terms]
            options = {"draws": self.draws, "multipliers": "auto"}
            return run(whole_test, key, fitted, terms, leverage, gap, **options)
        covariance = None
        if self.refitted is not None:
            covariance = summarise(fitted, terms, self.refitted[:, terms]).covariance
        return run(joint_test, fitted, terms.tolist(), covariance=covariance, light=True)
