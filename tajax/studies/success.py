"""Operating characteristics: how often each scenario's rule is met, beside the truth that it is about."""

import contextlib
import json

import numpy as np
import pandas as pd

from tajax.errors import TajaxError
from tajax.results.conditions import Rule
from tajax.results.text import Record

_ANALYSIS = ("functional", "prior", "proposal", "design", "where", "success")


def _about(scenario: Record) -> Record:
    rule, truth = Rule.of(scenario["success"]), scenario["truth"]
    parameter, meaning = next(iter(truth)), ""
    with contextlib.suppress(TajaxError):  # the truth need not give the rule's parameters
        parameter = rule.condition.parameters(list(truth))[0]
        is_true = rule.condition.holds({name: np.array([value]) for name, value in truth.items()}).all()
        meaning = "power" if is_true else "type I error"
    return {
        "scenario": scenario["name"],
        "rule": str(rule),
        "threshold": rule.threshold,
        "parameter": parameter,
        "truth": truth[parameter],
        "which is": meaning,
        "analysis": json.dumps([scenario.get(key) for key in _ANALYSIS]),
    }


def success_frame(metrics: pd.DataFrame, settings: Record) -> pd.DataFrame:
    """A row for each scenario with a rule, size and method. Those of one `analysis` differ in their truth alone."""
    about = pd.DataFrame([_about(scenario) for scenario in settings["scenarios"] if "success" in scenario])
    # Scenarios that differ in something else, such as the noise, repeat a truth, and each repeat is a curve apart.
    about["analysis"] += about.groupby(["analysis", "truth"]).cumcount().astype(str)
    return metrics.merge(about, on=["scenario", "parameter"])
