"""A design, and how often each of its tests rejects."""

import os
import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxwage as jw

ALPHA, MOST_SIZE = 0.05, 0.08
Test = Callable[[Any, int], Mapping[str, float]]
HEADER = (
    "Test",
    "Design",
    "Samples",
    "Size",
    "Warned",
    "Size, unwarned",
    "Power",
    "Former size",
    "Former power",
)


@dataclass(frozen=True)
class Design:
    """One kind of data, and the tests that are run on it.

    Attributes:
        name: The data, in a few words.
        draw: Makes a sample from a generator, with a true effect or without.
        default: Takes a sample and a seed; returns each test's p-value under default arguments.
        former: Likewise with the arguments that name the earlier default, if that differs.
        samples: The number without an effect. Half as many are drawn with one.
        powered: Whether `draw` can make an effect.
        real: Whether it reads the files in `JAXWAGE_DATA`.
        unaffected: Parts of the names of tests whose null still holds with the effect.
    """

    name: str
    draw: Callable[[np.random.Generator, bool], Any]
    default: Test
    former: Test | None = None
    samples: int = 400
    powered: bool = True
    real: bool = False
    unaffected: tuple[str, ...] = ()


def data_file(name: str) -> Path:
    """One of the public files that the project may not redistribute."""
    return Path(os.environ["JAXWAGE_DATA"], name)


def simulate(design: Design, samples: int | None = None) -> pd.DataFrame:
    """A row for each sample, method and test. Fewer samples are the first of the whole run's."""
    samples, rows = samples or design.samples, []
    methods = {"default": design.default} | ({"former": design.former} if design.former else {})
    for effect, count in {False: samples, True: samples // 2 * design.powered}.items():
        for number in range(count):
            rng = np.random.default_rng([zlib.crc32(design.name.encode()), effect, number])
            data = design.draw(rng, effect)
            for method, test in methods.items():
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", jw.JaxwageWarning)
                    p_values = test(data, number)
                warned = any(each.category is jw.JaxwageWarning for each in caught)
                rows += [
                    (name, method, effect, warned, p)
                    for name, p in p_values.items()
                    if not (effect and any(part in name for part in design.unaffected))
                ]
    return pd.DataFrame(rows, columns=["test", "method", "effect", "warned", "p_value"])


def rates(results: pd.DataFrame) -> pd.DataFrame:
    """Each test's shares of samples. A test without a p-value does not reject."""
    results = results.assign(rejects=results["p_value"] <= ALPHA + 1e-12)
    results["unwarned"] = results["rejects"] & ~results["warned"]

    def share(column: str, method: str, effect: bool) -> pd.Series:
        chosen = results[(results["method"] == method) & (results["effect"] == effect)]
        return chosen.groupby("test", sort=False)[column].mean()

    columns = {
        "size": share("rejects", "default", False),
        "warned": share("warned", "default", False),
        "unwarned": share("unwarned", "default", False),
        "power": share("rejects", "default", True),
        "former_size": share("rejects", "former", False),
        "former_power": share("rejects", "former", True),
    }
    return pd.DataFrame(columns).reindex(results["test"].unique())


def table_rows(design: Design, found: pd.DataFrame, samples: int) -> list[str]:
    """Markdown, in percent with Monte Carlo errors. Bold marks a default that fails its user."""

    def cell(rate: float, count: int) -> str:
        error = np.sqrt(rate * (1 - rate) / max(count, 1))
        return "" if np.isnan(rate) else f"{100 * rate:.1f} ({100 * error:.1f})"

    lines = []
    for test, row in found.iterrows():
        unwarned = cell(row["unwarned"], samples)
        cells = [
            *(str(test), design.name, f"{samples:,}", cell(row["size"], samples)),
            f"{100 * row['warned']:.0f}",
            f"**{unwarned}**" if row["unwarned"] > MOST_SIZE else unwarned,
            *(cell(row["power"], samples // 2), cell(row["former_size"], samples)),
            cell(row["former_power"], samples // 2),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return lines
