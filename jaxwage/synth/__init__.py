"""Synthetic controls, and their pooling over many events after Dube and Zipperer (2015)."""

from jaxwage.synth._event import EventFit, fit_event
from jaxwage.synth._irwin_hall import mean_rank_quantile
from jaxwage.synth._nested import NestedWeights, nested_weights
from jaxwage.synth._pooling import MeanRankTest, PooledEffect, hodges_lehmann, mean_rank_test
from jaxwage.synth._randomization import RandomizationTest, randomization_test
from jaxwage.synth._ranks import PlaceboRanks, elasticities, placebo_ranks
from jaxwage.synth._shared import SharedDonorTest, shared_donor_test
from jaxwage.synth._simplex import SimplexWeights, simplex_weights

__all__ = [
    "EventFit",
    "MeanRankTest",
    "NestedWeights",
    "PlaceboRanks",
    "PooledEffect",
    "RandomizationTest",
    "SharedDonorTest",
    "SimplexWeights",
    "elasticities",
    "fit_event",
    "hodges_lehmann",
    "mean_rank_quantile",
    "mean_rank_test",
    "nested_weights",
    "placebo_ranks",
    "randomization_test",
    "shared_donor_test",
    "simplex_weights",
]
