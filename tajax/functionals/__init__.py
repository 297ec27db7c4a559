"""The quantities that tajax can infer. Each maps weighted atoms to θ, wherever the atoms came from."""

from tajax.functionals.causal import AIPWMean, AverageTreatmentEffect
from tajax.functionals.equations import EstimatingEquation, LossMinimizer
from tajax.functionals.moments import Mean, MeanVariance
from tajax.functionals.quantile import Quantile
from tajax.functionals.regression import LinearRegression, LogisticRegression
from tajax.functionals.statistic import Statistic

__all__ = [
    "AIPWMean",
    "AverageTreatmentEffect",
    "EstimatingEquation",
    "LinearRegression",
    "LogisticRegression",
    "LossMinimizer",
    "Mean",
    "MeanVariance",
    "Quantile",
    "Statistic",
]
