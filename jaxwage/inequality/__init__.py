"""Inequality indices, their standard errors, and their bootstrap, after Trede."""

from jaxwage.inequality._bootstrap import bootstrap, bootstrap_test
from jaxwage.inequality._comparison import PermutationTest, bootstrap_difference, permutation_test
from jaxwage.inequality._entropy import (
    Atkinson,
    CoefficientOfVariation,
    GeneralizedEntropy,
    MeanLogDeviation,
    Theil,
)
from jaxwage.inequality._gini import Gini
from jaxwage.inequality._index import Estimate, Index
from jaxwage.inequality._inversion import Interval, invert_test
from jaxwage.inequality._moments import MomentIndex
from jaxwage.inequality._null_weights import NullWeights, null_weights
from jaxwage.inequality._parametric import DistributionFit, fit_distribution
from jaxwage.inequality._results import Bootstrap, BootstrapTest
from jaxwage.numerics.distributions import Lognormal, SinghMaddala

__all__ = [
    "Atkinson",
    "Bootstrap",
    "BootstrapTest",
    "CoefficientOfVariation",
    "DistributionFit",
    "Estimate",
    "GeneralizedEntropy",
    "Gini",
    "Index",
    "Interval",
    "Lognormal",
    "MeanLogDeviation",
    "MomentIndex",
    "NullWeights",
    "PermutationTest",
    "SinghMaddala",
    "Theil",
    "bootstrap",
    "bootstrap_difference",
    "bootstrap_test",
    "fit_distribution",
    "invert_test",
    "null_weights",
    "permutation_test",
]
