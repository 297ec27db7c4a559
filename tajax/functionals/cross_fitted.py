"""Double machine learning (Chernozhukov and others, Econometrics Journal 2018)."""

import dataclasses
import re
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.labels import level_labels
from tajax.data.table import Needs, Table, is_binary
from tajax.engine.random import host_generator, stream
from tajax.errors import TajaxError, warn, whole_number
from tajax.formula.formula import Formula
from tajax.functionals.aipw import AverageTreatmentEffect
from tajax.functionals.interface import Functional, column_name
from tajax.functionals.learners import Learner, check_learner, is_classifier, predictions
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue, apply, where
from tajax.stages.average import average


def _text(item: object) -> str:
    """Without addresses, so that it is the same in every process."""
    return re.sub(r" at 0x\w+", "", repr(item))


def _features(formula: Formula, table: Table) -> np.ndarray:
    model = formula.model_matrix(table)
    return model.matrix(table.columns)[int(model.has_intercept and len(model.names) > 1) :].T


@dataclasses.dataclass(frozen=True)
class CrossFittedEffect(Functional):
    """`ate`, as in `AverageTreatmentEffect`, but with m₁, m₀ and π from any learners, fitted on the other folds.

    The learners are fitted once, and each draw reweights the rows' scores. That leaves out the learners' own
    uncertainty, which is justified only in large samples.

    Args:
        outcome: The outcome's formula, without the treatment. Its terms are the learner's features.
        treatment: The propensity's formula, with the 0/1 treatment on its left.
        outcome_model: A scikit-learn regressor, or for a 0/1 outcome a classifier that has `predict_proba`. It is
            fitted in each arm.
        propensity_model: A classifier that has `predict_proba`.
        folds: How many, or a column that gives each row's. A cluster stays within one fold.
        clip: The propensity is kept within [clip, 1 − clip].

    >>> import tajax
    >>> from sklearn.linear_model import LinearRegression, LogisticRegression
    >>> data = {"x": range(20), "a": [0, 1] * 10, "y": [x + 5 * (x % 2) for x in range(20)]}
    >>> learners = {"outcome_model": LinearRegression(), "propensity_model": LogisticRegression()}
    >>> round(tajax.plug_in(data, CrossFittedEffect("y ~ x", "a ~ x", **learners))["ate"], 6)
    5.0
    """

    kind: ClassVar[str] = "cross_fitted_effect"
    outcome: str
    treatment: str
    outcome_model: Learner
    propensity_model: Learner
    folds: int | str = 5
    clip: float = 0.01

    def __post_init__(self) -> None:
        self._formulas.needs(())
        if not isinstance(self.folds, str):
            whole_number("folds", self.folds, 2)
        check_learner("outcome_model", self.outcome_model, ("predict", "predict_proba"), "RandomForestRegressor()")
        check_learner("propensity_model", self.propensity_model, ("predict_proba",), "RandomForestClassifier()")
        if not is_classifier(self.propensity_model):  # a pipeline's class has the method whatever its last step is
            raise TajaxError("propensity_model must be a classifier with fit and predict_proba, and is a regressor.")

    @property
    def _formulas(self) -> AverageTreatmentEffect:
        return AverageTreatmentEffect(self.outcome, self.treatment, clip=self.clip)

    @property
    def _fold_columns(self) -> tuple[str, ...]:
        return (column_name(self.folds),) if isinstance(self.folds, str) else ()

    @property
    def _learnt(self) -> list[str]:
        """The names of the columns that hold m₁, m₀ and π. Another such functional on the same data has its own."""
        settings = [x.get_params() if hasattr(x, "get_params") else getattr(x, "__dict__", {}) for x in self.functions]
        mark = int(stream(_text([self.describe(), settings]))) % 16**6
        return [f"({name} {mark:06x})" for name in ("if treated", "if untreated", "propensity")]

    @classmethod
    def takes_a_function(cls) -> bool:
        return True

    @property
    def functions(self) -> tuple[object, ...]:
        return self.outcome_model, self.propensity_model

    @property
    def learns_from_rows(self) -> bool:
        return True

    def describe(self) -> dict[str, object]:
        texts = [" ".join(_text(x).split()) for x in self.functions]
        learners = dict(zip(("outcome_model", "propensity_model"), texts, strict=True))
        folds = self.folds if isinstance(self.folds, str) else int(self.folds)
        own = {"outcome": self.outcome, "treatment": self.treatment, "folds": folds, "clip": float(self.clip)}
        return {"kind": self.kind, **own, **learners}

    def needs(self, available: Sequence[str]) -> Needs:
        needs = self._formulas.needs(available) | Needs(factors=self._fold_columns)
        is_classified = is_classifier(self.outcome_model)
        return needs | self._formulas.outcome_model.binary_needs if is_classified else needs

    def with_columns(self, available: Sequence[str]) -> Functional:
        written = self._formulas.with_columns([name for name in available if name not in self._fold_columns])
        assert isinstance(written, AverageTreatmentEffect)
        return dataclasses.replace(self, outcome=written.outcome, treatment=written.treatment)

    def _folds(self, table: Table, a: np.ndarray) -> dict[str, np.ndarray]:
        """The rows of each, by its label."""
        units = np.arange(len(table)) if table.units is None else np.unique(table.units, return_inverse=True)[1]
        if not isinstance(self.folds, str):  # dealt in turn within each arm
            treated = np.bincount(units, a) / np.bincount(units)
            places = np.argsort(np.lexsort((host_generator("folds").random(len(treated)), treated)))
            return {str(fold + 1): places[units] % self.folds == fold for fold in range(self.folds)}
        (name,) = self._fold_columns
        values = table.columns[name]
        firsts = np.unique(units, return_index=True)[1]
        if np.any(is_split := values != values[firsts][units]):
            raise TajaxError(
                f"The folds in {name!r} split a cluster, in {table.where(is_split)}, so a learner would see the rows "
                "that it is to predict. Give each cluster one fold, or pass a number of folds."
            )
        if len(codes := np.unique(values)) < 2:
            raise TajaxError(f"The folds in {name!r} are all one, which leaves no rows to learn from. Give 2 or more.")
        labels = level_labels(name, codes, table.levels.get(name))
        return {label: values == code for label, code in zip(labels, codes, strict=True)}

    def prepare(self, table: Table) -> Table:
        if table.counts is not None:
            raise TajaxError("Cross-fitting deals single rows into folds, so it takes no counts. Repeat the rows.")
        formulas, rows = self._formulas, Sample.of(table, table)
        a = rows.values(rows.indicator(formulas.arm, "treatment"))
        response = formulas.outcome_model.left
        y, folds = rows.values(rows.column(response)), self._folds(table, a)
        if is_classifier(self.outcome_model) and not is_binary(y):
            raise TajaxError(f"outcome_model is a classifier, but {response.label} is not 0 or 1. Pass a regressor.")
        for label, held in folds.items():
            if not 0 < a[held].sum() < held.sum():
                raise TajaxError(
                    f"Fold {label} of {len(folds)} has no {'untreated' if a[held].any() else 'treated'} "
                    f"{table.unit_word}, and each fold needs both arms. Use fewer folds, or mix the arms in each."
                )
        x, z = _features(formulas.outcome_model, table), _features(formulas.propensity_model, table)
        tasks = ("outcome_model", x, y, a == 1), ("outcome_model", x, y, a == 0), ("propensity_model", z, a, True)
        learnt, shares = np.empty((3, len(table))), table.shares
        for (name, features, target, may_teach), column in zip(tasks, learnt, strict=True):
            for label, held in folds.items():
                seen = ~held & may_teach
                column[held] = predictions(
                    name, label, getattr(self, name), features[seen], target[seen], shares[seen], features[held]
                )
        columns = dict(zip(self._learnt, learnt, strict=True))
        if not all(np.allclose(table.columns.get(name, values), values) for name, values in columns.items()):
            raise TajaxError(
                "One fit cannot hold a cross-fitted effect both overall and by group, nor two whose learners' settings "
                "read alike: they would share their predictions. Fit each by itself."
            )
        return table.with_columns(columns)

    def _overlap(self, table: Table, a: np.ndarray) -> dict[str, object]:
        score = table.columns[self._learnt[2]]
        without_overlap = int(np.sum(np.minimum(score, 1 - score) < self.clip))
        clipped = int(np.sum(np.where(a == 1, score, 1 - score) < self.clip))
        if without_overlap:
            warn(
                f"Overlap is poor: {without_overlap:,} of {len(table):,} rows have a learnt propensity within "
                f"{self.clip:g} of 0 or 1, and {clipped:,} weight(s) were clipped. The estimate extrapolates there. "
                "Use a smoother propensity_model, or keep only rows where both arms occur."
            )
        ranges = {f"propensity_range_{j}": [float(f(score[a == j])) for f in (np.min, np.max)] for j in (1, 0)}
        folds = len(np.unique(table.columns[self._fold_columns[0]])) if isinstance(self.folds, str) else int(self.folds)
        return ranges | {"rows_without_overlap": without_overlap, "rows_clipped": clipped, "folds": folds}

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        formulas = self._formulas
        a = sample.indicator(formulas.arm, "treatment")
        y = sample.column(formulas.outcome_model.left)
        m1, m0, chance = map(sample.column, self._learnt)
        chance = apply("minimum", apply("maximum", chance, self.clip), 1 - self.clip)
        ate = average(sample, m1 - m0 + where(a, (y - m1) / chance, (m0 - y) / (1 - chance)))
        # The predictions are no outcomes: a made-up row keeps those of the row that it copies.
        traits, arms = sample.draft.traits, (a.expression, (~a).expression)
        traits[-1] = dataclasses.replace(traits[-1], outcomes=(sample.source(y),), compares=arms)
        sample.record(lambda: self._overlap(sample.table, sample.values(a)))
        return {"ate": ate}
