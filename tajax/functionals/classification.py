"""How well predicted labels agree with true ones."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.codings import check_same_coding
from tajax.data.table import Needs, is_binary
from tajax.errors import TajaxError
from tajax.formula.formula import Variable
from tajax.functionals.interface import Functional, column_name
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue, apply
from tajax.stages.shares import shares


@dataclasses.dataclass(frozen=True)
class Classification(Functional):
    """`accuracy`, `precision`, `recall`, `specificity`, `f1` and Matthews's correlation `mcc`, for two classes.

    The first four are shares, so a Beta prior on one of them gives the exact Beta posterior, at a perfect score too.

    Args:
        label: 1 for a case, and 0 for a control.
        prediction: The predicted label, 0 or 1. For a probability p, write "I(p > 0.5)".

    >>> import tajax
    >>> scores = tajax.plug_in({"y": [1, 1, 1, 0, 0], "p": [1, 1, 0, 0, 0]}, Classification("y", "p"))
    >>> {name: round(value, 3) for name, value in scores.items()}
    {'accuracy': 0.8, 'precision': 1.0, 'recall': 0.667, 'specificity': 1.0, 'f1': 0.8, 'mcc': 0.667}
    """

    kind: ClassVar[str] = "classification"
    label: str
    prediction: str

    def __post_init__(self) -> None:
        if len(set(self._columns)) < 2:
            raise TajaxError("label and prediction must be different columns.")

    @property
    def _columns(self) -> tuple[str, str]:
        return column_name(self.label, "label"), column_name(self.prediction, "prediction")

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(binary=self._columns, either=self._columns)  # `either` keeps the words that 0 and 1 stand for

    def _check(self, sample: Sample) -> None:
        check_same_coding(sample.table.codings, *self._columns)
        for role, name, other in zip(("label", "prediction"), self._columns, ("recall", "precision"), strict=True):
            values = sample.table.columns[name]
            if not is_binary(values) and np.any(values % 1):
                raise TajaxError(
                    f"The {role} {name!r} has values such as {values[values % 1 > 0][0]:g}, so it is a probability or "
                    f"a score, and no label. Choose a threshold, as in I({name} > 0.5), or judge a score by its AUC."
                )
            if np.ptp(values) == 0 and not sample.draft.may_be_separated:
                raise TajaxError(
                    f"The {role} {name!r} is {values[0]:g} in every row{sample.words}, so "
                    f"{other if values[0] == 0 else 'mcc'} is 0/0 on the data. Use tajax.fit with its default "
                    f"proposal, which allows for unseen rows; or, for the accuracy alone, the Mean of "
                    f"I({self._columns[0]} == {self._columns[1]})."
                )

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        self._check(sample)
        y = sample.indicator(Variable.column(self._columns[0]), "label", needs_both=False)
        p = sample.indicator(Variable.column(self._columns[1]), "prediction", needs_both=False)
        cases, recall, specificity = shares(sample, [(y, None), (p, y), (~p, ~y)])
        tp = cases * recall
        fn = cases * ~recall
        tn = ~cases * specificity
        fp = ~cases * ~specificity
        accuracy = sample.as_share(tp + tn, apply("equal", y, p))
        precision = sample.as_share(tp / (tp + fp), y, p)
        f1 = 2 * precision * recall / apply("maximum", precision + recall, np.finfo(float).tiny)
        mcc = (tp * tn - fp * fn) / apply("sqrt", (tp + fp) * (tp + fn) * (tn + fp) * (tn + fn))
        sample.as_share(f1, y * p, y | p, odds=2)  # its odds are 2·tp / (fp + fn)
        sample.restrict(mcc, (-1, 1))
        of_one_class = {"precision": precision, "recall": recall, "specificity": specificity}
        return {"accuracy": accuracy, **of_one_class, "f1": f1, "mcc": mcc}
