"""The quantities that tajax can infer. Each is a short recipe of stages."""

from tajax.functionals.aipw import AIPWMean, AverageTreatmentEffect, EffectOnTheTreated
from tajax.functionals.derived import Derived
from tajax.functionals.equations import EstimatingEquation, LossMinimizer
from tajax.functionals.groups import ByGroup
from tajax.functionals.means import Mean, MeanDifference, MeanRatio
from tajax.functionals.moments import Correlation, MeanVariance, Skewness
from tajax.functionals.propensity import MatchedEffect, WeightedEffect
from tajax.functionals.quantile import Quantile
from tajax.functionals.regression import LinearRegression, LogisticRegression, PoissonRegression
from tajax.functionals.statistic import Statistic
from tajax.functionals.survival import RestrictedMeanSurvival, SurvivalProbability

__all__ = [
    "AIPWMean",
    "AverageTreatmentEffect",
    "ByGroup",
    "Correlation",
    "Derived",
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
