"""Fit a learner with scikit-learn's interface, the same way every time, and get its expected outcomes."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Protocol, cast

import numpy as np

from tajax.errors import TajaxError, one_line


class Learner(Protocol):
    """As in scikit-learn. A classifier also has `predict_proba`, and a regressor `predict`."""

    fit: Callable[..., object]


def check_learner(name: str, learner: object, methods: tuple[str, ...], example: str) -> None:
    """Its class counts too, as a stack of learners gains its methods only when it is fitted."""
    can_predict = any(hasattr(each, method) for each in (learner, type(learner)) for method in methods)
    if isinstance(learner, type) or not hasattr(learner, "fit") or not can_predict:
        raise TajaxError(f"{name} must be a learner with fit and {methods[0]}, such as {example}, not {learner!r:.60}.")


def is_classifier(learner: Learner) -> bool:
    if hasattr(learner, "predict_proba"):
        return True
    with contextlib.suppress(AttributeError):  # also from within, if the learner has only a mixin's tags
        if hasattr(learner, "__sklearn_tags__"):
            return bool(learner.__sklearn_tags__().estimator_type == "classifier")
    return False  # before scikit-learn 1.6, such a classifier shows only once it is fitted


def _parts(item: object) -> Iterator[object]:
    """A learner and all within it: its steps, its splitter, and the candidates of a search."""
    if isinstance(item, type):
        return
    yield item
    if hasattr(item, "get_params"):
        item = item.get_params(deep=False)
    inner = item.values() if isinstance(item, Mapping) else item if isinstance(item, list | tuple) else ()
    for each in inner:
        yield from _parts(each)


@functools.cache
def _taking_weights(pipeline: type) -> type:
    """A kind of pipeline that hands `sample_weight` to its last step, and so can stand inside any other learner."""

    def fit(self: object, x: object, y: object = None, sample_weight: object = None, **options: object) -> object:
        if sample_weight is not None:
            last_step = vars(self)["steps"][-1][0]
            options[f"{last_step}__sample_weight"] = sample_weight
        return getattr(pipeline, "fit")(self, x, y, **options)  # noqa: B009

    return type(pipeline.__name__, (pipeline,), {"fit": fit})


def _fresh(learner: Learner, is_weighted: bool) -> Learner:
    """An unfitted copy with every seed set, so that the same data give the same posterior."""
    if hasattr(learner, "get_params"):
        import sklearn
        from sklearn.pipeline import Pipeline

        fresh: Learner = sklearn.clone(learner)
        if is_weighted and not sklearn.get_config().get("enable_metadata_routing"):  # else the user routes them
            for part in _parts(fresh):
                if isinstance(part, Pipeline):
                    part.__class__ = _taking_weights(cast(type, type(part)))
    else:
        fresh = copy.deepcopy(learner)
    for part in _parts(fresh):
        if hasattr(part, "get_params") and hasattr(part, "set_params"):
            settings = part.get_params(deep=False)
            part.set_params(**{key: 0 for key in settings if key.endswith("random_state") and settings[key] is None})
        elif getattr(part, "__dict__", {}).get("random_state", 0) is None:  # a splitter, say
            vars(part)["random_state"] = 0
    return fresh


def predictions(
    name: str, fold: str, learner: Learner, x: np.ndarray, y: np.ndarray, weights: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """The mean of y at each `new` row. `name` and `fold` are for messages."""
    classifies, is_weighted = is_classifier(learner), bool(np.ptp(weights))
    if classifies and np.ptp(y) == 0:  # as in an arm with no events, which most classifiers refuse
        return np.full(len(new), y[0])
    options = {"sample_weight": weights / weights.mean()} if is_weighted else {}
    try:
        model = _fresh(learner, is_weighted)
        model.fit(x, y.astype(int) if classifies else y, **options)
        if hasattr(model, "predict_proba"):
            found = np.asarray(model.predict_proba(new), float)[:, 1]
        elif classifies or hasattr(model, "classes_"):
            found = None
        else:
            found = np.asarray(getattr(model, "predict")(new), float).reshape(len(new))  # noqa: B009
        if found is not None and not np.isfinite(found).all():
            raise ValueError("it predicts NaN or infinity")
    except Exception as error:  # the user's own code
        mend = " Under sampling weights it must take sample_weight." * is_weighted
        raise TajaxError(f"{name} failed for fold {fold} ({one_line(error)}). Check it.{mend}") from error
    if found is None:
        raise TajaxError(
            f"{name} is a classifier with no predict_proba, and its labels cannot stand in for probabilities. Wrap it "
            'in CalibratedClassifierCV, give a VotingClassifier voting="soft", or choose another.'
        )
    return found
