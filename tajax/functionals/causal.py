"""What the functionals with an outcome and a propensity model share: reading and checking their two formulas."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.table import Needs
from tajax.errors import TajaxError, number_between
from tajax.formula.formula import Formula, Variable, parse_formula
from tajax.functionals.interface import Functional, column_name

CLIP = 1e-3
OBSERVED = "observed"


@dataclasses.dataclass(frozen=True)
class Causal(Functional):
    outcome_is_a_formula: ClassVar[bool] = True  # or else a column
    propensity_field: ClassVar[str] = "treatment"
    outcome: str

    def __post_init__(self) -> None:
        for name, most in (("ridge", np.inf), ("clip", 0.5)):
            number_between(name, getattr(self, name, CLIP), 0, most)
        if self.outcome_model.offset or self.propensity_model.offset:
            raise TajaxError("These formulas take no offset. Make it a term, or use MarginalEffect.")
        for name in self.arm.expression.names():
            if name in self.outcome_model.covariates + self.propensity_model.covariates:
                raise TajaxError(
                    f"{name!r} cannot be a term: the outcome model is fitted separately within each of its values. "
                    "Remove it from the right of the formulas."
                )
        for name in set(self.outcome_model.left.expression.names()) & set(self.propensity_model.covariates):
            raise TajaxError(f"The outcome {name!r} cannot be a term of the propensity model. Remove it.")

    @property
    def outcome_model(self) -> Formula:
        text = self.outcome if self.outcome_is_a_formula else f"`{column_name(self.outcome, 'outcome')}` ~ 1"
        return parse_formula(text, "outcome")

    @property
    def propensity_model(self) -> Formula:
        field = self.propensity_field
        return parse_formula(getattr(self, field), field, needs_response=field != OBSERVED)

    @property
    def arm(self) -> Variable:
        return self.propensity_model.response or Variable.column(OBSERVED)

    def needs(self, available: Sequence[str]) -> Needs:
        return self.outcome_model.needs | self.propensity_model.binary_needs

    def with_columns(self, available: Sequence[str]) -> Functional:
        models = {"outcome": self.outcome_model, self.propensity_field: self.propensity_model}
        withheld = [name for model in models.values() if model.response for name in model.left.expression.names()]
        texts = {field: model.written_out(available, withheld) for field, model in models.items() if model.has_dot}
        return dataclasses.replace(self, **texts) if texts else self
