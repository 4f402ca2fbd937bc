"""Errors, p-values, intervals and joint tests, by each kind of inference."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxwage.errors import InputError, check_limit
from jaxwage.frames.calls import key_from, warn
from jaxwage.frames.traps import effective_count
from jaxwage.hazard import Design, Fit, JointTest, joint_test
from jaxwage.hazard._bootstrap import refit_elements, refits, summarise
from jaxwage.hazard._padded import for_tests
from jaxwage.hazard._score import MOST_CLUSTERS, single_tests, whole_test
from jaxwage.hazard.frames._solving import FittedCells
from jaxwage.numerics.limits import FEW_CLUSTERS
from jaxwage.numerics.padding import chunk_size
from jaxwage.numerics.profile import step_width
from jaxwage.programs.chunks import draw_in_chunks
from jaxwage.programs.running import launch, prepare, run
from jaxwage.reports.progress import progress_bar

METHODS = ("analytic", "bootstrap", "score_bootstrap")
MOST_SCORES = 100_000_000
# Joint tests need more clusters than single ones: at 50 the clustered test still rejects too often.
ENOUGH_CLUSTERS = 2 * FEW_CLUSTERS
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


def _effective_clusters(design: Design, fitted: Fit, leverage: np.ndarray) -> float:
    """The effective number of clusters by their shares of the information, in the median band.

    It is low if a few clusters are large, and also if only a few have a minimum of their own.
    """
    bands = np.array(design.terms["bands"])
    shares = np.einsum("tck,tk->tc", leverage[: len(bands)], fitted._optimum.factor[bands])
    known = np.isfinite(fitted.coefficients[bands])
    return float(np.median([effective_count(row) for row in shares[known]]))


def _warn_of_many_terms(terms: int, clusters: float) -> None:
    """Even the bootstrap is strained by a covariance that its clusters can barely estimate."""
    if terms > 1 and clusters / 2 < terms < clusters:
        warn(
            f"This tests {terms} terms on only {clusters:.0f} clusters, so even the score "
            "bootstrap may reject too often. Test at most half as many terms as there are "
            "clusters: name fewer, or merge bands."
        )


@dataclass(frozen=True)
class Inference:
    """The options of the inference, and what its bootstrap leaves for joint tests.

    `refitted` holds the coefficients of every resample, and `leverage` the result of `leverages`
    for the effects. Each is `None` under the other methods. If the method is `automatic`,
    `compute` chooses it by the `effective` number of clusters.
    """

    method: str
    draws: int
    level: float
    seed: int
    refitted: np.ndarray | None = None
    leverage: np.ndarray | None = None
    automatic: bool = False
    effective: float = np.inf

    def check_size(self, clusters: int, design: Design) -> None:
        """Refuse a method whose work would not fit in memory."""
        scores = clusters * design.size
        if self.method == "score_bootstrap":
            remedy = "With so many, inference='analytic' serves."
            check_limit("clusters for the score bootstrap", clusters, MOST_CLUSTERS, remedy)
            check_limit("draws times clusters", self.draws * clusters, MOST_SCORES // 5, remedy)
            scores *= len(design.effects)
        elif self.method == "bootstrap":
            refitted = self.draws * design.size
            check_limit("draws times coefficients", refitted, MOST_SCORES, "Use fewer draws.")
        check_limit("cluster scores", scores, MOST_SCORES, "Use coarser clusters or fewer terms.")

    def compute(
        self, design: Design, fitted: Fit, cells: FittedCells
    ) -> tuple["Inference", pd.DataFrame]:
        """Do the work; return it with the tidy columns of every coefficient."""
        estimates, errors = np.asarray(fitted.coefficients), np.asarray(fitted.std_error)
        freedom = float(fitted.degrees_of_freedom)
        if self.method == "bootstrap":
            refitted = self._refit(cells)
            errors = run(summarise, fitted, np.arange(design.size), refitted).std_error
            table = t_columns(estimates, errors, freedom, self.level)
            return replace(self, refitted=refitted), table
        table = t_columns(estimates, errors, freedom, self.level)
        if np.isinf(freedom):
            return self, table
        terms, scored = np.array(design.effects), replace(self, method="score_bootstrap")
        if self.method == "analytic" and not (self.automatic and scored._fits(design, fitted)):
            sizes = np.asarray(cells.counts.at_risk)[0, : len(fitted._optimum.cluster)]
            effective = effective_count(np.bincount(fitted._optimum.cluster, sizes))
            return replace(self, effective=effective), table
        leverage = cells.leverages(terms, fitted)
        effective = _effective_clusters(design, fitted, leverage)
        if self.method == "analytic" and effective >= ENOUGH_CLUSTERS:
            return replace(self, effective=effective), table
        tests = self._single_tests(run, fitted, terms, leverage)
        found = np.column_stack([tests.p_value, tests.conf_low, tests.conf_high])
        table.loc[terms, ["p_value", "conf_low", "conf_high"]] = found
        return replace(scored, leverage=leverage, effective=effective), table

    def prepare(self, design: Design, fitted: Fit, cells: FittedCells) -> None:
        """Load or compile the programs of a score bootstrap, if `compute` may need them."""
        terms, scores = np.array(design.effects), fitted._optimum.scores
        if len(scores) and (self.automatic or self.method == "score_bootstrap"):
            if len(scores) < ENOUGH_CLUSTERS or not self.automatic:
                self._single_tests(prepare, fitted, terms, np.zeros((len(terms), *scores.shape)))
            cells.prepare_leverages(terms)

    def _single_tests(self, call: Any, fitted: Fit, terms: np.ndarray, leverage: np.ndarray) -> Any:
        own, padded = for_tests(fitted, terms, leverage)
        arguments = key_from(self.seed), own, np.arange(len(terms)), padded, own.coefficients
        return call(single_tests, *arguments, self.draws, self.level, "auto")

    def _fits(self, design: Design, fitted: Fit) -> bool:
        try:
            self.check_size(len(fitted._optimum.occupied), design)
        except InputError:
            return False
        return True

    def _refit(self, cells: FittedCells) -> np.ndarray:
        design, counts, fitted, positions = cells
        narrow = int(np.clip(_CELLS_A_CALL // counts.events.size, 1, 50))
        most = step_width(narrow, refit_elements(design))
        draw = partial(launch, refits, key_from(self.seed), design, counts, fitted, heavy=True)
        with progress_bar(self.draws, "Bootstrap refits") as bar:
            return draw_in_chunks(draw, self.draws, chunk_size(self.draws, most), bar)[:, positions]

    def test(self, fitted: Fit, terms: np.ndarray) -> JointTest:
        """The joint test that these coefficients are zero."""
        if self.leverage is not None:
            own = terms - (len(fitted.coefficients) - len(self.leverage))
            if own.min() >= 0:
                _warn_of_many_terms(len(terms), float(fitted.degrees_of_freedom) + 1)
                key, first = key_from(self.seed), np.arange(len(terms))
                tested, leverage = for_tests(fitted, terms, self.leverage[own])
                options = {"draws": self.draws, "multipliers": "auto"}
                return run(whole_test, key, tested, first, leverage, tested.coefficients, **options)
            if not self.automatic:
                raise InputError("The score bootstrap tests no controls. Use inference='analytic'.")
            warn(
                "The score bootstrap tests no controls, so this is the clustered test, which "
                "rejects too often with so few clusters. Read its p-value as a lower bound."
            )
        covariance = None
        if self.refitted is not None:
            covariance = run(_covariance_of_refits, fitted, terms, self.refitted[:, terms])
        tested, _ = for_tests(fitted, terms)
        return run(joint_test, tested, range(len(terms)), covariance=covariance, light=True)


def _covariance_of_refits(fitted: Fit, terms: Any, refitted: Any) -> Any:
    return summarise(fitted, terms, refitted).covariance
