"""The label of the data that an argument names."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from jaxwage.errors import InputError, suggest
from jaxwage.frames.numbers import as_number


def find_labels(values: Iterable[Any], known: Iterable[Any], absent: str) -> np.ndarray:
    """The position of each value among the `known` labels.

    A code matches however a file stored it: as 6, 6.0, "6" or "06". `absent` starts the error, and
    holds `{}` for the value.
    """
    labels = list(known)
    spellings: dict[Hashable, list[int]] = {}
    for at, label in enumerate(labels):
        spellings.setdefault(_spelling(label), []).append(at)
    found = []
    for value in values:
        alike = spellings.get(_spelling(value), [])
        if len(alike) > 1:
            alike = [at for at in alike if str(labels[at]) == str(value)]
        if not alike:
            shown = repr(value.item() if isinstance(value, np.generic) else value)
            raise InputError(f"{shown.join(absent.split('{}', 1))} {suggest(value, labels)}")
        found.append(alike[0])
    return np.array(found, int)


def _spelling(label: Any) -> Hashable:
    number = as_number(label)
    return str(label).strip() if number is None else number
