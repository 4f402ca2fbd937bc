"""Finding the estimators among a sweep's outputs, and the replications in which they failed.

An output's name holds its role and its term: `ols.estimate` is the estimate of the term `ols`,
`p_value.basic` the p-value of `basic`, and `estimate[2]` the estimate of `[2]`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxwage.errors import InputError, suggest

ROLES = ("estimate", "std_error", "conf_low", "conf_high", "p_value", "reject", "truth")


def term_of(column: str, role_name: str) -> str | None:
    """What is left of a column's name without the role, or None if it has another role."""
    match = re.fullmatch(rf"(?:(.*)\.)?{re.escape(role_name)}(?:\.(.*)|(\[.*\]))?", column)
    if match is None:
        return None
    return ".".join(part for part in match.group(1, 2) if part) + (match[3] or "")


def find_terms(columns: Sequence[str], names: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """For each term, the column of each role. `names` renames roles."""
    terms: dict[str, dict[str, str]] = {}
    for column in columns:
        for role in ROLES:
            if (term := term_of(column, names.get(role, role))) is not None:
                terms.setdefault(term, {})[role] = column
    return terms


def check_names(columns: Sequence[str], names: Mapping[str, str]) -> None:
    for role, name in names.items():
        if role not in ROLES:
            raise InputError(f"{role!r} is not an argument. {suggest(role, ROLES)}")
        if not isinstance(name, str) or all(term_of(column, name) is None for column in columns):
            raise InputError(f"{role}={name!r} is not an output. {suggest(name, columns)}")


def ok_columns(columns: Iterable[str]) -> dict[str, str]:
    """The outputs that mark failures, each with the term that it speaks for."""
    found = {column: term_of(column, "ok") for column in columns}
    return {column: term for column, term in found.items() if term is not None}


def flags_for(flags: Mapping[str, str], term: str) -> list[str]:
    """`ok` speaks for every term, and `ols.ok` for those under `ols`.

    `ok[2]` speaks for those in place 2 or in row 2, and for scalars, which may draw on any place.
    """
    path, place = _path_and_place(term)

    def speaks(owner: str) -> bool:
        own_path, own_place = _path_and_place(owner)
        under = not own_path or f".{own_path}." in f".{path}."
        return under and all(a == b for a, b in zip(own_place, place, strict=False))

    return [column for column, owner in flags.items() if speaks(owner)]


def _path_and_place(term: str) -> tuple[str, list[str]]:
    match = re.fullmatch(r"(.*)\[([\d,]+)\]", term)
    return (match[1], match[2].split(",")) if match else (term, [])


def succeeded(chunk: Mapping[str, np.ndarray], flags: Iterable[str]) -> np.ndarray:
    good = np.ones(len(chunk["replication"]), dtype=bool)
    for flag in flags:
        good &= (chunk[flag] != 0) & ~np.isnan(chunk[flag])
    return good
