"""A posterior in other libraries' forms."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tajax.errors import TajaxError
from tajax.version import __version__


def _check_names(draws: Mapping[str, np.ndarray]) -> None:
    for name in draws.keys() & {"chain", "draw"}:
        raise TajaxError(
            f"An export indexes the draws by chain and draw, so no parameter can be called {name!r}. Rename it."
        )


def as_frame(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    _check_names(draws)
    chain, draw = np.indices(next(iter(draws.values())).shape).reshape(2, -1)
    return pd.DataFrame({"chain": chain, "draw": draw} | {name: values.ravel() for name, values in draws.items()})


def as_arviz(draws: Mapping[str, np.ndarray], new_rows: Mapping[str, np.ndarray]) -> Any:
    _check_names(draws)
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.0 at import
            import arviz
    except ImportError:
        raise TajaxError("Exporting to ArviZ needs the `arviz` extra: pip install '.[arviz]'.") from None
    groups: Any = {"posterior": dict(draws)} | ({"posterior_predictive": dict(new_rows)} if new_rows else {})
    # ArviZ 0.x takes the groups as keywords and gives InferenceData; 1.x takes one dict and gives a DataTree.
    exported = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    exported["posterior"].attrs.update(inference_library="tajax", inference_library_version=__version__)
    return exported
