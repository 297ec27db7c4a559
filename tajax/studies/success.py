"""Operating characteristics: how often each scenario's rule is met, beside the truth that it is about."""

import contextlib
import json

import numpy as np
import pandas as pd

from tajax.errors import TajaxError
from tajax.results.decisions.conditions import Rule
from tajax.results.record import Record
from tajax.studies.curves import curve_names

_ANALYSIS = ("functional", "prior", "proposal", "design", "where", "missing", "counts", "success")


def _about(scenario: Record) -> Record:
    rule, truth = Rule.of(scenario["success"]), scenario["truth"]
    parameter, meaning = next(iter(truth)), ""
    with contextlib.suppress(TajaxError):  # the truth need not give the rule's parameters
        parameter = rule.condition.parameters(list(truth))[0]
        # A truth within rounding of the rule's boundary is on it. What `>=` then asks depends on whether θ is discrete.
        nudges = np.hstack([np.zeros((len(truth), 1)), np.eye(len(truth)), -np.eye(len(truth))])
        near = {name: x + 1e-9 * max(abs(x), 1e-3) * row for (name, x), row in zip(truth.items(), nudges, strict=True)}
        holds = rule.condition.holds(near)
        has_equality = "=" in rule.condition.text
        meaning = "power" if holds.all() else "" if holds.any() and has_equality else "type I error"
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
    """A row for each scenario with a rule, size and method. An `analysis` has a `curve` for each family of truths."""
    about = pd.DataFrame([_about(scenario) for scenario in settings["scenarios"] if "success" in scenario])
    for _, alike in about.groupby(["analysis", "parameter"]):
        about.loc[alike.index, "curve"] = curve_names(list(alike.scenario), list(alike.truth))
    return metrics.merge(about, on=["scenario", "parameter"])
