"""What an analysis asks of its posterior beyond the table, with the answers as plain data."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from tajax.errors import collecting_warnings
from tajax.results.decisions.as_prior import as_prior
from tajax.results.decisions.bayes_factor import bayes_factor
from tajax.results.decisions.borrowing import Tipping, prior_worth
from tajax.results.decisions.conditions import Condition, Rule
from tajax.results.decisions.ranking import ranking
from tajax.results.decisions.stated_prior import StatedPrior, component_weights
from tajax.results.record import Record, Result


def about_the_prior(posterior: Result) -> Record:
    """What every summary says of a prior, as far as the draws can tell."""
    worth = {} if posterior._cache is None else prior_worth(posterior)
    found = {
        "prior_components": component_weights(posterior),
        "prior_worth": {name: each.rows for name, each in worth.items() if each.is_known},
    }
    return {key: value for key, value in found.items() if value}


@dataclasses.dataclass(frozen=True)
class Questions:
    conditions: Sequence[Condition] = ()
    point: Mapping[str, float] | None = None  # for a Bayes factor
    threshold: float = 0.975  # at which the first condition counts as shown
    ranked: str | Sequence[str] | None = None
    lowest: bool = False  # whether the lowest of those is the best

    def tipping(self, posterior: Result) -> Tipping | None:
        """That of the first condition, if the prior has one mixture to which it can refer."""
        if not self.conditions or posterior._cache is None or (prior := StatedPrior.of(posterior)) is None:
            return None
        rule = Rule(self.conditions[0], self.threshold)
        return (
            Tipping.of(posterior, rule, None)
            if len(Tipping.mixtures(prior, rule, list(posterior.draws))) == 1
            else None
        )

    def summary(self, posterior: Result, level: float, kind: str) -> Record:
        summary = posterior.to_dict(level, kind)
        names = list(posterior.draws)
        ess = posterior.ess()
        with collecting_warnings() as messages:
            for condition in self.conditions:
                share = float(condition.holds(posterior.draws).mean())
                effective = min(ess[name] for name in condition.parameters(names))
                answer = {"value": share, "mcse": math.sqrt(share * (1 - share) / effective), "ess": effective}
                summary.setdefault("probability", {})[condition.text] = answer
            if "pool" in posterior.settings:
                summary["prior_for_a_new_group"] = as_prior(posterior, "new", 3)
            if self.ranked is not None:
                rows = ranking(posterior.draws, self.ranked, self.lowest).to_dict("index")
                summary["ranking"] = {"lowest": self.lowest, "parameters": rows}
            if self.point:
                found = bayes_factor(posterior, self.point)
                summary["bayes_factor"] = {
                    "for": dict(self.point),
                    "value": math.exp(found.log),
                    "doubtful": bool(messages),
                }
            if tipping := self.tipping(posterior):
                summary["tipping_point"] = {
                    "rule": str(tipping.rule),
                    "weight": tipping.point(),
                    "met_at_0": tipping.succeeds(0),
                    "vague": tipping.vague,
                }
        return summary | {"warnings": [*summary["warnings"], *messages]}
