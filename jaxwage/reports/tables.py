"""A DataFrame as text, HTML, LaTeX or CSV. Labels from the user's data stay text in each."""

import html
import re
from numbers import Integral, Real

import numpy as np
import pandas as pd

_LATEX = {
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's closing \\, a bracket or a star would be read as its option.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}
_MOST_ROWS = 80
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def format_cell(value: object) -> str:
    """Four decimals, or three significant digits for a tiny or a huge number."""
    if pd.api.types.is_scalar(value) and pd.isna(value):  # pyright: ignore
        return ""
    if not isinstance(value, Real) or isinstance(value, Integral):
        return str(value)
    number = float(value)
    return f"{number:.4f}" if number == 0 or 1e-4 <= abs(number) < 1e9 else f"{number:.2e}"


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).map(format_cell)


def text_table(table: pd.DataFrame) -> str:
    """For a terminal; a long table shows its two ends."""
    return _cells(table).to_string(index=False, max_rows=_MOST_ROWS)


def html_table(table: pd.DataFrame) -> str:
    """For a notebook, where MathJax must leave dollar signs alone."""
    classes = ["tex2jax_ignore", "mathjax_ignore"]
    return _cells(table).to_html(index=False, max_rows=_MOST_ROWS, border=0, classes=classes)


def html_text(text: str, tag: str = "p") -> str:
    """A line of plain text as an HTML element."""
    return f'<{tag} class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</{tag}>'


def csv_table(table: pd.DataFrame) -> bytes:
    """For a spreadsheet, which would run a label such as =1+1. An apostrophe keeps it text."""

    def as_text(value: object) -> object:
        is_formula = isinstance(value, str) and _FORMULA.match(value)
        return f"'{value}" if is_formula and not _NUMBER.fullmatch(str(value)) else value

    safe = table.copy()
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            labels = table.iloc[:, position].astype(object)
            safe.isetitem(position, np.array([as_text(each) for each in labels], dtype=object))
    text = safe.rename(columns=as_text).to_csv(index=False)
    # Without a byte-order mark, Excel reads a file in the system's code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")


def latex_text(text: object) -> str:
    """Escape what LaTeX would read as a command."""
    return "".join(_LATEX.get(character, character) for character in str(text))


def latex_table(table: pd.DataFrame) -> str:
    """A `tabular` with booktabs rules. pandas' own needs Jinja2 and leaves brackets unescaped."""
    align = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    header, *body = [
        " & ".join(map(latex_text, row)) + r" \\"
        for row in [table.columns, *_cells(table).itertuples(index=False)]
    ]
    lines = [r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{align}}}", *lines, r"\end{tabular}", ""])
