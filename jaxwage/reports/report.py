"""What every DataFrame function returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxwage.reports.tables import html_table, html_text, latex_table, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Report(ABC):
    """A table with a title and notes, and a figure.

    A report holds NumPy and pandas objects only, so that it pickles in full precision.
    Subclasses are declared `@dataclass(frozen=True, repr=False, eq=False)`, with the fields
    `title` and `notes`.
    """

    title: str
    notes: Sequence[str]
    """Lines under the table: the method, the rows dropped, and every warning."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """The estimates, one a row."""

    @abstractmethod
    def plot(self, ax: "Axes | None" = None) -> Any:
        """Draw the main figure, and return its axes."""

    def _display(self) -> pd.DataFrame:
        """The table that is printed."""
        return self.tidy()

    def to_latex(self) -> str:
        """The table as a LaTeX `tabular`, which needs the booktabs package."""
        return latex_table(self._display())

    def __repr__(self) -> str:
        return "\n".join([self.title, text_table(self._display()), *self.notes])

    def _repr_html_(self) -> str:
        notes = "".join(html_text(note, "div") for note in self.notes)
        title, table = html_text(self.title, "strong"), html_table(self._display())
        return f"<div>{title}{table}<small>{notes}</small></div>"
