"""Effects whose nuisances come from the user's learners."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import (
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC

import tajax
from tajax import functionals as fn
from tests.examples import ROOT, KnownOutcome, KnownPropensity, make_data, table_of

DATA = make_data() | {"g": np.arange(120) // 4, "fold": np.arange(120) % 3}
slow = pytest.mark.slow


def effect(outcome_model=None, propensity_model=None, outcome="y ~ x", **options):
    given = (outcome_model, LinearRegression()), (propensity_model, LogisticRegression())
    learners = (usual if learner is None else learner for learner, usual in given)
    return fn.CrossFittedEffect(outcome, "a ~ x", *learners, **options)


@slow
def test_on_nhefs_it_is_the_mean_of_the_cross_fitted_scores():
    frame = pd.read_csv(ROOT / "configs/data/nhefs.csv").dropna().assign(fold=lambda d: np.arange(len(d)) % 5)
    y, a, x = frame.wt82_71, frame.qsmk, frame.drop(columns=["wt82_71", "qsmk", "fold"]).to_numpy()
    learners = KNeighborsRegressor(30, weights="distance"), LogisticRegression(solver="newton-cholesky")
    chance = cross_val_predict(learners[1], x, a, cv=PredefinedSplit(frame.fold), method="predict_proba")[:, 1]
    m0, m1 = (
        cross_val_predict(
            learners[0],
            x,
            y,
            cv=[(np.flatnonzero((frame.fold != k) & (a == arm)), np.flatnonzero(frame.fold == k)) for k in range(5)],
        )
        for arm in (0, 1)
    )
    scores = m1 - m0 + a * (y - m1) / chance - (1 - a) * (y - m0) / (1 - chance)
    functional = fn.CrossFittedEffect("wt82_71 ~ .", "qsmk ~ .", *learners, folds="fold")
    assert tajax.plug_in(frame, functional)["ate"] == pytest.approx(scores.mean(), rel=1e-10)
    posterior = tajax.fit(frame, functional, {"ate": "Normal(0, 50)"})
    assert posterior.sd()["ate"] == pytest.approx(scores.sem(), rel=0.05)
    assert posterior.diagnostics["propensity_range_1"] == pytest.approx([chance[a == 1].min(), chance[a == 1].max()])
    assert "Propensities: " in str(posterior)


def learnt(data, functional, **options):
    table = table_of(data, functional, **options)
    return np.array([values for name, values in table.columns.items() if name.startswith("(")])


def test_no_learner_sees_the_cluster_that_it_predicts():
    data = DATA | {"x": DATA["g"], "y": DATA["g"], "a": np.arange(120) % 2}
    copier = effect(KNeighborsRegressor(1), KnownPropensity())
    assert np.all(learnt(data, copier, design=tajax.Design(clusters="g"))[:2] != data["y"])
    assert np.mean(learnt(data, copier)[:2] == data["y"]) > 0.5


def test_a_learner_with_no_seed_gives_the_same_answer_twice_and_stays_unfitted():
    functional = effect(forest := RandomForestRegressor(2), KnownPropensity(), folds=2)
    assert np.array_equal(learnt(DATA, functional), learnt(DATA, functional))
    assert forest.random_state is None and not hasattr(forest, "estimators_")


def test_sampling_weights_reach_the_learners_and_each_group_has_its_own():
    functional, held = effect(folds="fold"), DATA["fold"] == 0
    seen = ~held & (DATA["a"] == 1)
    line = np.polyfit(DATA["x"][seen], DATA["y"][seen], 1, w=DATA["cost"][seen] ** 0.5)
    found = learnt(DATA, functional, design=tajax.Design(weights="cost"))
    np.testing.assert_allclose(found[0, held], np.polyval(line, DATA["x"][held]))
    half = DATA["g"] < 15
    by_group = learnt(DATA | {"half": half}, fn.ByGroup(functional, "half"))
    np.testing.assert_allclose(by_group[:, half], learnt({name: x[half] for name, x in DATA.items()}, functional))


def test_a_classifier_gives_a_0_1_outcomes_probabilities_and_two_effects_keep_their_own_predictions():
    both = {
        "near": effect(KNeighborsClassifier(4), outcome="d ~ x"),
        "far": effect(KNeighborsClassifier(5), outcome="d ~ x"),
    }
    found = learnt(DATA, fn.Derived(both, {"gap": "near - far"}))
    assert len(found) == 6 and 0.75 in found[0] and 0.8 in found[3]


def test_learners_that_differ_only_in_a_function_never_share_predictions():
    learners = (make_pipeline(FunctionTransformer(f), LinearRegression()) for f in (lambda x: x, lambda x: 1 / x))
    both = {name: effect(each, KnownPropensity(), folds=2) for name, each in zip("uv", learners, strict=True)}
    with pytest.raises(tajax.TajaxError, match="settings read alike"):
        learnt(DATA, fn.Derived(both, {"gap": "u - v"}))


def test_poor_overlap_is_warned_of():
    functional = effect(KnownOutcome(), KNeighborsClassifier(1))
    with pytest.warns(tajax.TajaxWarning, match="Overlap is poor: 120 of 120"):
        assert functional.bind(table_of(DATA, functional)).facts()["rows_clipped"] > 0


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: effect(folds=100), {}, "each fold needs both arms"),
        (lambda: effect(folds="I(a > 0)"), {}, "Fold 0 of 2 has no treated rows"),
        (lambda: effect(folds="I(x > 0)"), {}, "no rows to learn from"),
        (lambda: effect(folds="fold"), {"design": tajax.Design(clusters="g")}, "split a cluster"),
        (lambda: effect(folds=1), {}, "at least 2"),
        (lambda: effect(), {"counts": "count"}, "takes no counts"),
        (lambda: effect(LogisticRegression()), {}, "is a classifier"),
        (lambda: effect(LinearRegression), {}, "must be a learner"),
        (lambda: effect(propensity_model=LinearRegression()), {}, "fit and predict_proba"),
        (lambda: effect(KNeighborsRegressor(99)), {}, "outcome_model failed for fold 1"),
        (lambda: effect(KNeighborsRegressor()), {"design": tajax.Design(weights="cost")}, "must take sample_weight"),
        (lambda: effect(outcome="y ~ a + x"), {}, "cannot be a term"),
    ],
)
def test_input_with_no_answer_is_refused(make, options, message):
    with pytest.raises(tajax.TajaxError, match=message):
        tajax.plug_in(DATA, make(), **options)


@pytest.mark.parametrize(
    "learner",
    [
        SVC(),
        RidgeClassifier(),
        VotingClassifier([("one", LogisticRegression())]),
        make_pipeline(StandardScaler(), SVC()),
        GridSearchCV(SVC(), {"C": [1]}, cv=2),
    ],
)
def test_hard_labels_do_not_serve_as_probabilities(learner):
    for arguments in ((learner, KnownPropensity()), (KnownOutcome(), learner)):
        with pytest.raises(tajax.TajaxError, match="predict_proba"):
            learnt(DATA, effect(*arguments, outcome="d ~ x"))


def test_a_stack_serves_though_it_gains_its_methods_only_when_fitted():
    line = StackingRegressor([("line", LinearRegression())], cv=2)
    chance = StackingClassifier([("logit", LogisticRegression())], cv=2)
    found, held = learnt(DATA, effect(line, chance, folds="fold")), DATA["fold"] == 0
    x, seen = DATA["x"][:, None], ~held & (DATA["a"] == 1)
    np.testing.assert_allclose(found[0, held], line.fit(x[seen], DATA["y"][seen]).predict(x[held]))
    np.testing.assert_allclose(found[2, held], chance.fit(x[~held], DATA["a"][~held]).predict_proba(x[held])[:, 1])


def test_sampling_weights_reach_the_last_step_of_a_pipeline_wherever_it_stands():
    def weighted(learner):
        return learnt(DATA, effect(learner, KnownPropensity(), folds=2), design=tajax.Design(weights="cost"))

    steps = make_pipeline(StandardScaler(), LinearRegression())
    search = GridSearchCV(steps, {"standardscaler__with_mean": [True]}, cv=2)
    for learner in (steps, make_pipeline(StandardScaler(), steps), search, VotingRegressor([("one", steps)])):
        np.testing.assert_allclose(weighted(learner), weighted(LinearRegression()))
    with pytest.raises(tajax.TajaxError, match="must take sample_weight"):
        weighted(make_pipeline(StandardScaler(), KNeighborsRegressor()))


@pytest.mark.parametrize(
    "learner",
    [
        StackingRegressor([("line", LinearRegression())], cv=KFold(2, shuffle=True)),
        GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [2, 3, 4]}, cv=KFold(2, shuffle=True)),
        GridSearchCV(Pipeline([("last", LinearRegression())]), {"last": [RandomForestRegressor(1)]}, cv=2),
    ],
)
def test_splitters_and_the_candidates_of_a_search_are_seeded_too(learner):
    functional = effect(learner, KnownPropensity(), folds=2)
    assert np.array_equal(learnt(DATA, functional), learnt(DATA, functional))
    assert getattr(learner.cv, "random_state", None) is None
