"""Prediction-powered inference (Angelopoulos, Duchi and Zrnic, "PPI++", arXiv:2311.01453)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from tajax.data.codings import check_same_coding
from tajax.data.table import Needs, Table, is_binary
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, collecting_warnings, number_between, quoted, warn
from tajax.expressions.expression import Expression
from tajax.formula.formula import Variable, other_columns
from tajax.functionals.interface import Functional, column_name
from tajax.io.source import ROW_NUMBER
from tajax.recipes.estimator import PART, Estimator
from tajax.recipes.sample import DependsOn, Sample
from tajax.recipes.values import DrawValue
from tajax.stages.average import average
from tajax.stages.influence import influences
from tajax.stages.stand_ins import with_stand_ins

# Predictions take about t²/n off the variance from n labels. Giving up a share's exact likelihood adds up to 7/n.
_LEAST_T_SQUARED = 8
_FEW_ERRORS = 5
_MADE_UP_ERRORS = 0.8  # rows in each direction, as many as the default's coins give a 0/1 label


def _best_weight(plain: np.ndarray, correction: np.ndarray, units: int) -> float:
    """The λ of least variance, from influences. It is shrunk by its t statistic, as a useless judge's is all noise."""
    across, own, other = plain @ correction, plain @ plain, correction @ correction
    if not other > 1e-20 * own or not across:
        return 0.0
    explained = min(across**2 / (own * other), 1)
    noise = 1 - explained
    signal = explained * (units - 2)  # t² is signal / noise
    return float(-across / other * (1 - noise / signal)) if signal > _LEAST_T_SQUARED * noise else 0.0


def _errors(labels: np.ndarray, guesses: np.ndarray, counts: np.ndarray) -> float:
    """How many labels the predictions miss. They may be on another scale, as 0/1 is for 0/100."""
    values, places = np.unique(guesses, return_inverse=True)
    if len(values) > 1 and np.ptp(labels) and abs(np.corrcoef(labels, guesses)[0, 1]) > 1 - 1e-12:
        return 0.0
    hits = counts @ (labels == guesses)
    if 2 * len(values) <= counts.sum():  # each prediction then stands for its commonest label
        hits = pd.Series(counts).groupby([places, labels]).sum().groupby(level=0).max().sum()
    return float(counts.sum() - hits)


def _mismatched(labels: np.ndarray, guesses: np.ndarray, every_guess: np.ndarray) -> list[list[np.ndarray]]:
    """For each row, a label and a prediction from two rows that differ; and the same the other way round."""
    size, generator = len(labels), host_generator("mismatched")
    if not np.ptp(labels):
        labels = guesses = every_guess
    first = generator.permutation(len(labels))[:size]
    distinct, places = np.unique(labels, return_index=True)
    others = np.searchsorted(distinct, labels[first]) + generator.integers(1, max(len(distinct), 2), size)
    second = places[others % len(distinct)]
    return [[labels[first], guesses[second]], [labels[second], guesses[first]]]


@dataclasses.dataclass(frozen=True)
class PredictionPowered(Functional):
    """θ(labelled rows) + λ·[θ(predictions, all rows) − θ(predictions, labelled rows)], for each parameter of `of`.

    The predictions may be biased, or useless. The labelled rows, or clusters, must be a random part of all, and the
    predictor must not have been trained on them.

    Args:
        of: Any smooth functional.
        predictions: For each column that is empty in the unlabelled rows, the column that predicts it in every row.
        weight: λ. By default it is chosen once for each parameter, to make its variance least, and a parameter
            that is a formula of others, such as a contrast, is computed from them.

    >>> import tajax
    >>> from tajax.functionals import Mean
    >>> data = {"y": [1, 3, None, None], "judge": [2, 4, 5, 9]}
    >>> tajax.plug_in(data, PredictionPowered(Mean("y"), {"y": "judge"}, weight=1))
    {'mean': 4.0}
    """

    kind: ClassVar[str] = "prediction_powered"
    of: Functional
    predictions: Mapping[str, str]
    weight: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.of, Functional):
            raise TajaxError(f'PredictionPowered needs a functional, such as Mean("y"), not {self.of!r:.60}.')
        if not isinstance(self.predictions, Mapping) or not self.predictions:
            raise TajaxError(f'predictions must be like {{"y": "judge"}}, not {self.predictions!r:.60}.')
        for name in self._pairs.keys() & self._pairs.values():
            raise TajaxError(f"{name!r} cannot be both a label and a prediction. Name the column that predicts it.")
        if self.of.learns_from_rows:
            raise TajaxError("PredictionPowered cannot refit learners on predictions. Use AverageTreatmentEffect.")
        if self.weight is not None:
            number_between("weight", self.weight, -np.inf, np.inf)

    @property
    def _pairs(self) -> dict[str, str]:
        return {column_name(y, "A label"): column_name(p, "A prediction") for y, p in self.predictions.items()}

    @property
    def _indicator(self) -> str:
        return f"labelled[{', '.join(self._pairs)}]"

    @property
    def parts(self) -> list[Functional]:
        return [self.of]

    def needs(self, available: Sequence[str]) -> Needs:
        needs, pairs = self.of.needs(available), self._pairs
        if needs.may_be_empty:
            raise TajaxError("PredictionPowered takes no functional that deals with missing values itself.")
        if ROW_NUMBER in needs.columns:  # a Python function reads what it likes
            needs |= Needs(either=tuple(pairs))
        for name in pairs.keys() - set(needs.columns) if available else ():
            raise TajaxError(
                f"predictions names {name!r}, but the functional reads {quoted(needs.columns)}. Name one of those "
                'as it is written there, as in {"log(y)": "log(judge)"}.'
            )
        # A prediction is read as its label is.
        alike = {role.name: getattr(needs, role.name) for role in dataclasses.fields(Needs)}
        alike = {role: tuple(pairs[name] for name in names if name in pairs) for role, names in alike.items()}
        alike["named"] = tuple((pairs[name], label) for name, label in needs.named if name in pairs)
        return needs | Needs(**alike) | Needs(may_be_empty=tuple(pairs))

    def with_columns(self, available: Sequence[str]) -> Functional:
        return dataclasses.replace(self, of=self.of.with_columns(other_columns(available, [*self._pairs.values()])))

    def gaps_read(self, frame: pd.DataFrame) -> list[str]:
        return [name for name in self.of.gaps_read(frame) if name not in self._pairs]

    def prepare(self, table: Table) -> Table:
        present = np.array([~np.isnan(table.columns[name]) for name in self._pairs])
        if np.any(is_partial := np.ptp(present.astype(int), axis=0) > 0):
            raise TajaxError(
                f"Only some of {quoted(self._pairs)} are given in {table.where(is_partial)}. A row must have all its "
                "labels or none, so fill in the rest or empty them."
            )
        if not present.any():
            raise TajaxError(
                f"There are no labelled rows: {quoted(self._pairs)} is empty throughout, so nothing shows how the "
                "predictions err. Label a random part of the rows."
            )
        for name, prediction in self._pairs.items():
            check_same_coding(table.codings, name, prediction)
            ours, theirs = (table.levels.get(each) for each in (name, prediction))
            if ours != theirs and name not in self.of.needs(()).binary and table.frame is None:
                raise TajaxError(
                    f"{name!r} has {quoted(ours) if ours else 'numbers'}, but {prediction!r} has "
                    f"{quoted(theirs) if theirs else 'numbers'}. Give both the same labels in the same order, or "
                    "code them as numbers."
                )
        return self.of.prepare(table).with_columns({self._indicator: present[0].astype(float)})

    def _labelled(self, sample: Sample) -> Sample:
        marks = sample.indicator(Variable.column(self._indicator), "indicator of a label", needs_both=False)
        labelled = sample.among(marks, "labelled rows")
        if labelled.table.unit_count < 2:
            word = labelled.table.unit_word.removesuffix("s")
            raise TajaxError(f"Only one {word} is labelled{sample.words}, which shows no spread. Label more.")
        sample.draft.observed_by.update(dict.fromkeys(self._pairs, self._indicator))
        return labelled

    def _inner(self, sample: Sample) -> Mapping[str, DrawValue]:
        """The parameters of `of`. Where λ is chosen, also the parts that tie them."""
        earlier = len(sample.draft.unseen)
        parameters = self.of.recipe(sample)
        del sample.draft.unseen[earlier:]  # they are rows of the stand-ins, and not of the data
        return Estimator(sample.draft, parameters).with_parts.parameters if self.weight is None else parameters

    def _on_labels(self, labelled: Sample) -> Mapping[str, DrawValue]:
        # An unlabelled row weighs nothing here, but 0 times NaN is NaN.
        filled = {
            name: Expression("where", tuple(map(Expression.name, (self._indicator, name, prediction))))
            for name, prediction in self._pairs.items()
        }
        first = len(labelled.draft.traits)
        parameters = with_stand_ins(labelled, self._inner, filled)
        if any(traits.depends_on is DependsOn.RANKS for traits in labelled.draft.traits[first:]):
            raise TajaxError(
                "PredictionPowered needs a smooth functional, and a quantile is none. Use the Mean of I(y <= t), with "
                "the predictions {'I(y <= t)': 'I(judge <= t)'}, for a threshold t."
            )
        return parameters

    def _corrections(self, sample: Sample, labelled: Sample, names: Sequence[str]) -> list[DrawValue]:
        stand_ins = {name: Expression.name(prediction) for name, prediction in self._pairs.items()}
        try:
            whole, part = (with_stand_ins(rows, self._inner, stand_ins) for rows in (sample, labelled))
        except TajaxError as error:
            swap = f"{quoted(self._pairs.values())} in the place of {quoted(self._pairs)}"
            raise TajaxError(f"With {swap}: {error}") from error
        if odd := (whole.keys() ^ set(names)) | (part.keys() ^ set(names)):
            raise TajaxError(
                f"The labelled rows and the predictions differ in their parameters: {quoted(sorted(odd))}. Label "
                "rows of every level, or merge rare levels."
            )
        return [whole[name] - part[name] for name in names]

    def _best_weights(self, sample: Sample) -> list[float]:
        """From the reference rows, so that fits which share q share θ too."""
        rows = Sample.of(sample.reference, sample.reference, sample.draft.is_resampled, sample.draft.may_be_separated)
        with collecting_warnings(quiet=True):
            labelled = self._labelled(rows)
            plain = self._on_labels(labelled)
            values = [*plain.values(), *self._corrections(rows, labelled, list(plain))]
        if rows.draft.separations:  # then the influences mean nothing
            return [0.0] * len(plain)
        both = Estimator(rows.draft, {str(j): value for j, value in enumerate(values)})
        moves = influences(both, rows.table.columns[self._indicator] == 1).reshape(2, len(plain), -1)
        return [_best_weight(own, other, labelled.table.unit_count) for own, other in zip(*moves, strict=True)]

    def _allow_for_unseen_errors(self, sample: Sample, labelled: Sample, corrections: list[DrawValue]) -> None:
        """So that few errors of the predictions among the labelled rows do not pass for none among the rest."""
        rows = labelled.table
        has_coins = all(traits.outcomes is not None for traits in sample.draft.traits)
        for label, guess in self._pairs.items():
            labels, guesses = rows.columns[label], rows.columns[guess]
            if has_coins and all(is_binary(sample.table.columns[name]) for name in (label, guess)):
                # Unreported. It says that θ rests on how the two meet, and the default then counts their table's cells.
                average(labelled, labelled.column(label) * labelled.column(guess))
            elif (errors := _errors(labels, guesses, rows.row_counts * np.ones(len(rows)))) < _FEW_ERRORS:
                pairs = _mismatched(labels, guesses, sample.table.columns[guess])
                kinds = [dict(zip((label, guess), pair, strict=True)) for pair in pairs]
                labelled.may_lack(kinds, corrections, _MADE_UP_ERRORS)
                if rows.frame is not None and sample.draft.is_resampled:
                    warn(
                        f"{guess!r} misses only {errors:g} of the {rows.observations:,} labels{sample.words}. Weights "
                        "cannot show errors that the sample lacks, so the interval is too narrow. Label more rows, or "
                        "use a built-in functional, for which such errors are made up."
                    )

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        labelled = self._labelled(sample)
        plain = self._on_labels(labelled)
        weights = self._best_weights(sample) if self.weight is None else [float(self.weight)] * len(plain)
        # With a λ of its own, a difference of two means would no longer be their difference.
        formulas = Estimator(sample.draft, plain).ties.formulas if self.weight is None else {}
        weights = [0.0 if j in formulas else weight for j, weight in enumerate(weights)]
        shown = [name for name in plain if not name.startswith(PART)]
        free = [(name, weights[j]) for j, name in enumerate(plain) if j not in formulas and name in shown]
        by_name = {f"{name}{sample.words}": weight for name, weight in free}
        sample.record(lambda: {"labelled_rows": _count(sample.draft.table, self._indicator), "lambda": by_name})
        if not any(weights):
            return {name: plain[name] for name in shown}
        corrections = self._corrections(sample, labelled, list(plain))
        self._allow_for_unseen_errors(sample, labelled, corrections)
        values = [own + weight * each for own, weight, each in zip(plain.values(), weights, corrections, strict=True)]
        for j, formula in formulas.items():
            values[j] = DrawValue(formula.substituted(lambda index: values[int(index)].expression))
        return dict(zip(shown, values, strict=False))


def _count(table: Table, indicator: str) -> int:
    return table.take(table.columns[indicator] == 1).observations
