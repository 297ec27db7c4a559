"""`pool` must refuse groups that have rows in common, and no others."""

import types

import numpy as np
import pandas as pd
import pytest

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.data.fingerprint import Fingerprint
from tajax.data.table import Table
from tajax.methods.pooling.shared_rows import check_rows_are_separate
from tests.examples import ROOT

R, MEAN, PRIOR = np.random.default_rng, fn.Mean("y"), {"mean": "Normal(0, 5)"}
SHARED = "'a' and 'b' have rows in common"
OUTCOMES = {
    "continuous": lambda rng, n: rng.normal(size=n),
    "rounded": lambda rng, n: rng.normal(50, 10, n).round(1),
    "binary": lambda rng, n: rng.random(n) < 0.4,
    "ratings": lambda rng, n: rng.integers(1, 6, n),
    "mostly zeros": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.3),
    "log counts": lambda rng, n: np.log(rng.integers(1, 300, n)),
}
PATTERNS = {
    "rare events": lambda rng, n: rng.random(n) < 0.02,
    "sorted events": lambda rng, n: np.arange(n) < n // 3,
    "sorted ratings": lambda rng, n: np.sort(rng.integers(1, 6, n)),
    "sorted ages": lambda rng, n: np.sort(rng.integers(20, 80, n)),
    "periodic": lambda rng, n: np.arange(n) % 7,
    "ranks": lambda rng, n: rng.permutation(n),
    "days": lambda rng, n: np.arange(n),
}


def check(frames):
    def result(frame):
        table = Table({name: column.to_numpy(float) for name, column in frame.items()})
        return types.SimpleNamespace(_arrays=Fingerprint.of(table, frame.index, "").arrays())

    labels = ["a", "b", *map(str, range(len(frames)))]
    check_rows_are_separate(dict(zip(labels, map(result, frames), strict=False)))


@pytest.mark.parametrize("kind", OUTCOMES | PATTERNS)
def test_independent_groups_pass(kind):
    rng, draw = R(0), (OUTCOMES | PATTERNS)[kind]
    for n in (1, 3, 12, 60, 400, 3000):
        doses, days = rng.normal(size=n), np.arange(n)
        frames = [pd.DataFrame({"y": draw(rng, n)}) for _ in range(6)]
        check(frames)
        check([frame.sample(frac=1, random_state=rng) for frame in frames])
        check([frame.assign(day=days, arm=days % 2) for frame in frames])
        if kind in OUTCOMES or kind == "rare events":  # the same covariate by design
            check([frame.assign(dose=doses) for frame in frames])


@pytest.mark.parametrize("kind", OUTCOMES)
@pytest.mark.parametrize("n", [300, 20_000])
def test_overlapping_subsets_and_imputations_are_refused(kind, n):
    rng = R(1)
    frame = pd.DataFrame({"y": OUTCOMES[kind](rng, n)})
    age, is_missing = rng.uniform(20, 80, n), rng.random(n) < 0.25
    imputed = [frame.assign(y=frame.y.mask(is_missing, OUTCOMES[kind](rng, n))) for _ in range(2)]
    for frames in ([frame[age > 40], frame[age < 60]], imputed, [imputed[0], imputed[1].set_axis(frame.index + n)]):
        with pytest.raises(TajaxError, match=SHARED):
            check(frames)
    check([frame[age > 50], frame[age <= 50]])


def test_rows_that_have_lost_their_labels_are_known_by_a_fine_value():
    rng = R(2)
    frame = pd.DataFrame({"x": rng.normal(50, 10, 300).round(2), "y": rng.random(300) < 0.5})
    parts = [part.sample(frac=1, random_state=rng).reset_index(drop=True) for part in (frame[:200], frame[100:])]
    others = [pd.DataFrame({"x": rng.normal(50, 10, 200).round(2), "y": rng.random(200) < 0.5}) for _ in range(40)]
    with pytest.raises(TajaxError, match="'a' and '39' have rows in common"):
        check([parts[0], *others, parts[1]])
    check([parts[0], *others])


def test_copies_with_only_coarse_columns_get_a_warning():
    rng = R(3)
    frame = pd.DataFrame({"arm": rng.random(300) < 0.5, "y": rng.random(300) < 0.5})
    with pytest.warns(TajaxWarning, match="agree in most of their rows"):
        check([frame, frame.assign(y=frame.y ^ (rng.random(300) < 0.07))])


def test_the_rows_are_known_after_saving_and_reweighting(tmp_path):
    frame = pd.DataFrame({"y": R(4).normal(size=90), "age": np.arange(90)})
    first, second = (tajax.fit(frame, MEAN, PRIOR, where=text, draws=500) for text in ("age < 60", "age >= 30"))
    first.save(tmp_path / "first")
    with pytest.raises(TajaxError, match=SHARED):
        tajax.pool({"a": tajax.load(tmp_path / "first"), "b": tajax.reweight(second, PRIOR)}, "mean")
    assert not np.isin(frame.y.to_numpy().view(np.uint64), first._arrays["rows_by_value"]).any()


@pytest.mark.slow
@pytest.mark.parametrize("functional", [MEAN, fn.PythonEstimator(lambda frame, w: {"mean": frame.y @ w / w.sum()})])
def test_the_imputations_of_fit_each_are_refused(functional):
    rng = R(5)
    y, is_missing = rng.normal(size=60), np.arange(60) % 4 == 0
    copies = [pd.DataFrame({"y": np.where(is_missing, rng.normal(size=60), y), "imputation": j}) for j in "abc"]
    each = tajax.fit_each(pd.concat(copies, ignore_index=True), functional, PRIOR, by="imputation", draws=200)
    with pytest.raises(TajaxError, match=SHARED):
        tajax.pool(each, "mean")


@pytest.mark.slow
def test_groups_with_one_design_and_outcomes_in_words_are_pooled():
    rows = pd.DataFrame({"site": np.repeat(list("abc"), 40), "dose": np.tile(np.geomspace(1, 100, 40), 3)})
    rows["answer"] = R(0).choice(["yes", "no"], 120)
    share = fn.PythonEstimator(lambda frame, w: {"mean": w @ (frame.answer == "yes") / w.sum()})
    pooled = tajax.pool(tajax.fit_each(rows, share, PRIOR, by="site", draws=300), "mean")
    assert pooled.mean()["overall"] == pytest.approx((rows.answer == "yes").mean(), abs=pooled.sd()["overall"])


def test_format_3_knows_its_rows_and_earlier_ones_still_pool():
    stored = {version: tajax.load(ROOT / f"tests/stored/posterior-{version}.npz") for version in (2, 3)}
    fresh = tajax.fit({"y": np.sin(np.arange(40.0)).round(6)[::-1]}, MEAN, PRIOR, draws=500)
    with pytest.raises(TajaxError, match=SHARED):
        tajax.pool({"a": stored[3], "b": fresh}, "mean")
    with pytest.warns(TajaxWarning):
        assert "mean[a]" in tajax.pool({"a": stored[2], "b": fresh}, "mean", draws=100).draws
