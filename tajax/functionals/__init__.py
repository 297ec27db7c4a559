"""The quantities that tajax can infer. Each is a short recipe of stages."""

from tajax.functionals.aipw import AIPWMean, AverageTreatmentEffect, EffectOnTheTreated
from tajax.functionals.auc import AUC
from tajax.functionals.classification import Classification
from tajax.functionals.cross_fitted import CrossFittedEffect
from tajax.functionals.derived import Derived
from tajax.functionals.equations import EstimatingEquation, LossMinimizer
from tajax.functionals.groups import ByGroup
from tajax.functionals.marginal import MarginalEffect
from tajax.functionals.means import Mean, MeanDifference, MeanRatio
from tajax.functionals.moments import Correlation, MeanVariance, Skewness
from tajax.functionals.prediction_powered import PredictionPowered
from tajax.functionals.propensity import MatchedEffect, WeightedEffect
from tajax.functionals.python import PythonEstimator
from tajax.functionals.quantile import Quantile
from tajax.functionals.regression import (
    GeneralizedLinear,
    InstrumentalVariables,
    LinearRegression,
    LogisticRegression,
    PoissonRegression,
    QuantileRegression,
)
from tajax.functionals.statistic import Statistic
from tajax.functionals.survival import CoxRegression, CumulativeIncidence, RestrictedMeanSurvival, SurvivalProbability
from tajax.functionals.win_ratio import WinRatio

__all__ = [
    "AUC",
    "AIPWMean",
    "AverageTreatmentEffect",
    "ByGroup",
    "Classification",
    "Correlation",
    "CoxRegression",
    "CrossFittedEffect",
    "CumulativeIncidence",
    "Derived",
    "EffectOnTheTreated",
    "EstimatingEquation",
    "GeneralizedLinear",
    "InstrumentalVariables",
    "LinearRegression",
    "LogisticRegression",
    "LossMinimizer",
    "MarginalEffect",
    "MatchedEffect",
    "Mean",
    "MeanDifference",
    "MeanRatio",
    "MeanVariance",
    "PoissonRegression",
    "PredictionPowered",
    "PythonEstimator",
    "Quantile",
    "QuantileRegression",
    "RestrictedMeanSurvival",
    "Skewness",
    "Statistic",
    "SurvivalProbability",
    "WeightedEffect",
    "WinRatio",
]
