"""A small quarterly panel with four minimum wage events."""

import numpy as np
import pandas as pd

KEYS = {"unit": "state", "time": ["year", "quarter"]}
STATES = list("ABCDEFGHIJKLMN")
RISES = {"A": (12, 0.2), "B": (14, 0.3), "C": (9, 0.1), "D": (19, 0.25)}
ELASTICITY = -0.5


def economy():
    rng = np.random.default_rng(3)
    dates, minimum = np.arange(24), np.full((24, len(STATES)), 5.0)
    for state, (start, rise) in RISES.items():
        minimum[start:, STATES.index(state)] *= 1 + rise
    columns = {"mw": minimum}
    for name in ("epop", "wage", "share"):
        common = rng.normal(size=(24, 2)) @ rng.normal(size=(2, len(STATES)))
        columns[name] = 0.5 + 0.005 * (common + rng.normal(size=minimum.shape))
    columns["epop"] *= 1 + ELASTICITY * (minimum / 5 - 1)
    labels = {
        "state": STATES * 24,
        "year": np.repeat(2000 + dates // 4, len(STATES)),
        "quarter": np.repeat(1 + dates % 4, len(STATES)),
    }
    return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})


def wide(panel, column):
    return panel.pivot(index=["year", "quarter"], columns="state", values=column)


def at(panel, state, year, quarter):
    return (panel.state == state) & (panel.year == year) & (panel.quarter == quarter)
