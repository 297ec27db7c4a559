"""From one row for each data set to one for each scenario, size, method and parameter."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

CELL = ["scenario", "n", "method", "parameter"]
_NUMBERS = ["estimate", "error", "risk", "size", "covers", "effective_draws"]
_SOURCES = {"coverage": "covers", "size": "size", "bias": "error", "risk": "risk"}


def results_frame(rows: Iterable[Mapping[str, object]], has_a_rule: bool) -> pd.DataFrame:
    numbers = _NUMBERS + ["probability", "success"] * has_a_rule
    columns = ["scenario", "n", "method", "dataset", "parameter", *numbers, "warning", "failure"]
    return pd.DataFrame(list(rows), columns=columns).astype(dict.fromkeys(numbers, float))


def metrics_frame(results: pd.DataFrame) -> pd.DataFrame:
    """Means over the data sets that did not fail, with their Monte Carlo standard errors."""
    cells = results.assign(failed=results.failure != "", warned=results.warning != "").groupby(CELL, sort=False)
    columns = {}
    for metric, source in (_SOURCES | ({"success": "success"} if "success" in results else {})).items():
        columns[metric] = np.abs(cells[source].mean()) if metric == "bias" else cells[source].mean()
        columns[f"{metric}_se"] = cells[source].sem()
    counts = {"datasets": cells.size(), "failed": cells.failed.sum(), "warned": cells.warned.sum()}
    return pd.DataFrame(columns | counts).reset_index()
