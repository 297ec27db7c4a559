"""The quantities that tajax can infer. Each maps weighted atoms to θ, wherever the atoms came from."""

from tajax.functionals.causal import AIPWMean, AverageTreatmentEffect
from tajax.functionals.effects import EffectOnTheTreated, MatchedEffect, WeightedEffect
from tajax.functionals.equations import EstimatingEquation, LossMinimizer
from tajax.functionals.groups import MeanDifference, MeanRatio
from tajax.functionals.moments import Mean, MeanVariance
from tajax.functionals.poisson import PoissonRegression
from tajax.functionals.quantile import Quantile
from tajax.functionals.regression import LinearRegression, LogisticRegression
from tajax.functionals.shape import Correlation, Skewness
from tajax.functionals.statistic import Statistic
from tajax.functionals.survival import RestrictedMeanSurvival, SurvivalProbability

__all__ = [
    "AIPWMean",
    "AverageTreatmentEffect",
    "Correlation",
    "EffectOnTheTreated",
    "EstimatingEquation",
    "LinearRegression",
    "LogisticRegression",
    "LossMinimizer",
    "MatchedEffect",
    "Mean",
    "MeanDifference",
    "MeanRatio",
    "MeanVariance",
    "PoissonRegression",
    "Quantile",
    "RestrictedMeanSurvival",
    "Skewness",
    "Statistic",
    "SurvivalProbability",
    "WeightedEffect",
]
