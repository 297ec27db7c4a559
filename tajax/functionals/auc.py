"""The area under the ROC curve."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from tajax.data.codings import check_case
from tajax.data.table import Needs
from tajax.errors import TajaxError
from tajax.formula.formula import Variable
from tajax.functionals.interface import Functional, column_name
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue
from tajax.stages.auc import concordance


@dataclasses.dataclass(frozen=True)
class AUC(Functional):
    """`auc`, the chance that a case has a higher score than a control. A tie counts as a half.

    Args:
        score: The column of scores.
        label: 1 for a case, and 0 for a control.

    >>> import tajax
    >>> tajax.plug_in({"s": [1, 2, 2, 3], "y": [0, 0, 1, 1]}, AUC("s", "y"))
    {'auc': 0.875}
    """

    kind: ClassVar[str] = "auc"
    score: str
    label: str

    def needs(self, available: Sequence[str]) -> Needs:
        if column_name(self.score, "score") == column_name(self.label, "label"):
            raise TajaxError("score and label must be different columns.")
        score = (column_name(self.score),)
        return Needs(numbers=score, tied=score, binary=(column_name(self.label),))

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        check_case(sample.table.codings, column_name(self.label), "label")
        label = sample.indicator(Variable.column(column_name(self.label)), "label")
        for indicator, kind in ((label, "case"), (~label, "control")):
            if sample.among(indicator, f"{kind}s").table.observations < 2:
                raise TajaxError(f"There is only one {kind}{sample.words}, which shows no spread. Add data.")
        return {"auc": concordance(sample, sample.column(column_name(self.score)), label)}
