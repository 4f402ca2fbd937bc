"""The results of a study, and their summaries."""

import pickle
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, JaxwageWarning, check_level, suggest
from jaxwage.montecarlo import _figures, _summaries
from jaxwage.montecarlo._design import find_cell
from jaxwage.montecarlo._memory import host_memory
from jaxwage.montecarlo._replay import replay
from jaxwage.montecarlo._results import Results
from jaxwage.montecarlo._sameness import agree
from jaxwage.montecarlo._store import Store
from jaxwage.montecarlo._study import Study
from jaxwage.montecarlo.keys import computing_in
from jaxwage.montecarlo.manifest import Manifest
from jaxwage.montecarlo.performance import Truth, performance
from jaxwage.reports.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE_LEVELS = (0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.09, 0.1)


class Sweep(Report):
    """The replications of a study, in memory or in a folder. `run` and `load` return one.

    Everything but `to_frame` streams, so a sweep may be larger than memory.

    Attributes:
        name: The study's name, or None.
        seed: The seed.
        precision: "float64" or "float32".
        block: The number of replications that share a key, or None.
        path: The folder, or None.
    """

    _remarks: Sequence[str] = ()  # What the run warned of, and what it checked.

    def __init__(
        self, manifest: Manifest, store: Store, study: Study | None, remarks: Sequence[str] = ()
    ) -> None:
        self._remarks = tuple(remarks)
        self.name, self.seed, self.block = manifest.name, manifest.seed, manifest.block
        self.precision, self.path = manifest.precision, store.folder
        self.title = f"Monte Carlo study: {self.name}" if self.name else "Monte Carlo study"
        self._results, self._study = Results(manifest, store), study
        self._table: pd.DataFrame | None = None

    @property
    def grid(self) -> pd.DataFrame:
        """The design, one row a cell."""
        return self._results.grid.copy()

    @property
    def outputs(self) -> list[str]:
        """The names of the columns that `replicate` returned."""
        return list(self._results.all_names)

    @property
    def replications(self) -> int:
        """The number asked of each cell; the largest, if the cells were run to different sizes."""
        return max(map(self._results.wanted, self._results.cells))

    @property
    def complete(self) -> bool:
        """Whether every replication that was asked for is there."""
        results = self._results
        return not any(map(results.lacks, results.cells)) and not any(
            map(results.gaps, results.cells)
        )

    def missing(self) -> pd.DataFrame:
        """One row for each gap: the cell, its `first` and `last` replication, and their number."""
        rows = [
            (position, start, stop - 1, stop - start)
            for position, cell in enumerate(self._results.cells)
            for start, stop in self._results.gaps(cell)
        ]
        return self._results.table(rows, ("first", "last", "missing"))

    def chunks(self, outputs: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        """Go through the rows of `to_frame` in order, in DataFrames of bounded size.

        Each lies within one cell and holds whole blocks. Where they are cut does not depend on
        how the sweep was run. `outputs` names the outputs to read, by default all.
        """
        results = self._results
        outputs = [outputs] if isinstance(outputs, str) else outputs
        known = [*results.all_names, *results.grid, "replication"]
        for name in outputs if outputs is not None and results.all_names else ():
            if name not in known:
                raise InputError(f"{name!r} is not an output. {suggest(name, results.all_names)}")
        return self._chunks(outputs)

    def _chunks(self, outputs: Sequence[str] | None) -> Iterator[pd.DataFrame]:
        grid = self._results.grid
        for position, cell in enumerate(self._results.cells):
            for piece in self._results.pieces(cell, outputs):
                labels = grid.take(np.full(len(piece["replication"]), position))
                columns = pd.DataFrame(piece, copy=False)
                yield pd.concat([labels.reset_index(drop=True), columns], axis=1)

    def to_frame(self, outputs: Sequence[str] | None = None) -> pd.DataFrame:
        """One row a replication, failures too: the grid's columns, `replication`, the outputs."""
        outputs = [outputs] if isinstance(outputs, str) else outputs
        chunks, results = self.chunks(outputs), self._results
        width = 1 + results.grid.shape[1] + len(results.all_names if outputs is None else outputs)
        size = 8 * width * sum(map(results.present, results.cells))
        if 2 * size > host_memory():  # Joining the chunks copies them.
            raise InputError(
                f"The frame would take {size / 1e9:,.1f} GB, over half of this machine's memory. "
                "Name fewer outputs, or go through chunks()."
            )
        if frames := list(chunks):
            return pd.concat(frames, ignore_index=True)
        return self._results.table([], ["replication"])

    def tidy(self) -> pd.DataFrame:
        """The study's own summary, or else the table of `describe`."""
        if self._table is None:
            summarize = self._study and self._study.summarize
            own = summarize is not None and self._results.all_names
            with computing_in("float64"):
                table = summarize(self) if summarize and own else self.describe()
            if not isinstance(table, pd.DataFrame):
                raise InputError(f"summarize returned a {type(table).__name__}, not a DataFrame.")
            self._table = table
        return self._table.copy()

    def describe(self) -> pd.DataFrame:
        """Each output's `mean`, `std_dev` and `mc_error` by cell, with its count of failures."""
        return _summaries.describe(self._results)

    def performance(
        self, truth: Truth = None, *, level: float = 0.95, null_value: float = 0.0, **outputs: str
    ) -> pd.DataFrame:
        """Bias, empirical and model standard error, RMSE, coverage and rejection rate.

        The measures are read from the outputs `estimate`, `std_error`, `conf_low`, `conf_high`,
        `p_value` and `reject`, as far as they exist. Without an interval the normal one is used;
        without a test, the interval tests `null_value`. Each is a function of means over the n good
        replications, and its Monte Carlo error comes from the delta method: s / sqrt(n) for the
        bias, sqrt(p (1 - p) / n) for a rate p.

        A replication has failed if its `ok` is false or one of those outputs is not finite (an
        interval may be unbounded). It is left out of the measures, and counted in `failed`.

        Args:
            truth: A number, the name of a column of the grid or of an output, a function whose
                arguments are named after the grid's columns, or a dict of these by term. By
                default the column `truth`; with none, `mean` takes the place of `bias`.
            level: The level of the normal interval. Tests reject at `1 - level`.
            null_value: The value that an interval tests.
            **outputs: Other names for the outputs, as in `estimate="theil"`.

        Returns:
            The grid's columns, `term` if outputs are nested (`ols.estimate`) or arrays, and
            `measure`, `estimate`, `mc_error`, `replications` (failures included), `failed`.
        """
        with computing_in("float64"):  # A function for the truth may use JAX.
            return performance(self._results, truth, level, null_value, outputs)

    def rejection_rates(
        self, alpha: Sequence[float] = (0.01, 0.05, 0.1), *, p_value: str = "p_value"
    ) -> pd.DataFrame:
        """The share of p-values at or below each level, with `mc_error` and `failed`."""
        return _summaries.rejection_rates(self._results, alpha, p_value)

    def plot(self, ax: "Axes | None" = None) -> Any:
        """The study's own figure, or else the mean of the first output over the grid."""
        if self._study and self._study.plot and self._results.all_names:
            with computing_in("float64"):
                return self._study.plot(self, ax)
        return _figures.plot_means(self.describe(), ax)

    def plot_power(
        self,
        x: str | None = None,
        *,
        level: float = 0.95,
        null_value: float = 0.0,
        ax: "Axes | None" = None,
        **outputs: str,
    ) -> "Axes":
        """Rejection rates against the grid's column `x`; the rest is as in `performance`."""
        check_level(level)
        table = self.performance(level=level, null_value=null_value, **outputs)
        return _figures.plot_measure(table, "rejection_rate", x, 1 - level, "Rejections", ax)

    def plot_coverage(
        self,
        x: str | None = None,
        *,
        truth: Truth = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
        **outputs: str,
    ) -> "Axes":
        """Coverage against the grid's column `x`; the rest is as in `performance`."""
        table = self.performance(truth, level=level, null_value=0.0, **outputs)
        return _figures.plot_measure(table, "coverage", x, level, "Coverage", ax)

    def plot_size(
        self,
        alpha: Sequence[float] = _SIZE_LEVELS,
        *,
        p_value: str = "p_value",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Size distortion: the rejection rate minus the nominal level, against that level."""
        return _figures.plot_size(self.rejection_rates(alpha, p_value=p_value), ax)

    def replay(self, replication: int, /, **cell: Any) -> dict[str, Any]:
        """Run one replication again, uncompiled, as in `sweep.replay(17, n=50)`."""
        if self._study is None:
            raise InputError("A stored sweep holds no code. Use montecarlo.load(path, study).")
        found = replay(self._study, replication, cell, seed=self.seed, precision=self.precision)
        own, number = find_cell(self._study._cells, cell), int(replication)
        for row in self._results.store.read(own, number + 1, position=number):
            # One row does not show whether an output is mere rounding error.
            if not agree(row, found | {"replication": number}, self.precision, least_scale=1e-3):
                message = (
                    f"Replication {number} of {own} now gives other numbers than the sweep holds. "
                    "Unless they are very sensitive to rounding, the study has changed since."
                )
                warnings.warn(message, JaxwageWarning, stacklevel=2)
        return found

    @cached_property
    def notes(self) -> list[str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Lines under the table: the sweep's size, its failures and what it lacks."""
        cells = len(self._results.cells)
        equal = len(set(map(self._results.wanted, self._results.cells))) == 1
        failed = _summaries.count_failures(self._results)
        notes = [
            f"{'' if equal else 'Up to '}{self.replications:,} replications in "
            f"{f'each of {cells:,} cells' if cells > 1 else 'one cell'}; "
            f"seed {self.seed}, {self.precision}.",
            f"In {failed:,} replications `ok` was false; none was redrawn." if failed else "",
            "" if self.complete else self._missing_note(),
            *self._remarks,
        ]
        return [note for note in notes if note]

    def _missing_note(self) -> str:
        results = self._results
        gaps = [(cell, gap) for cell in results.cells for gap in results.gaps(cell)]
        cell, (start, stop) = gaps[0]
        damaged = len(results.store.damaged)
        return (
            f"{sum(b - a for _, (a, b) in gaps):,} of "
            f"{sum(map(results.wanted, results.cells)):,} replications are missing, among them "
            f"{start} to {stop - 1} of {cell}"
            f"{f'; damaged files: {damaged}' if damaged else ''}. "
            "missing() lists them, and running the study again computes them."
        )

    def __getstate__(self) -> dict[str, Any]:
        """A study made of closures cannot be pickled, so its table goes along in its place."""
        try:
            pickle.dumps(self._study)
        except (pickle.PicklingError, AttributeError, TypeError):
            return self.__dict__ | {"_table": self.tidy(), "_study": None}
        return dict(self.__dict__)
