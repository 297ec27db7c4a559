"""Weights, strata, the population correction and subpopulations."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tajax
from tajax import Design
from tajax import functionals as fn
from tajax.cli import main
from tests.examples import ROOT

SCHOOLS = pd.read_csv(ROOT / "configs/data/apistrat.csv")
STRATIFIED, NESTED = Design(strata="stype", weights="pw", population="fpc"), Design("dnum", "stype", "pw")
QUESTIONS = {
    "mean": (fn.Mean("api00"), "mean", None),
    "share": (fn.Mean("awards"), "mean", None),
    "subpopulation": (fn.Mean("api00"), "mean", "meals > 50"),
    "linear": (fn.LinearRegression("api00 ~ meals + ell"), "meals", None),
    "logistic": (fn.LogisticRegression("awards ~ meals"), "meals", None),
}
# From R's survey 4.1.1: the estimate, and its standard errors under those two designs.
FROM_R = {
    "mean": (662.287363, 9.4089408, 11.1896322),
    "share": (0.638936064, 0.034405918, 0.0403993202),
    "subpopulation": (565.774308, 9.69056196, 9.95707866),
    "linear": (-3.11062899, 0.275765489, 0.270460884),
    "logistic": (0.000320480631, 0.00534957737, 0.00580843873),
}


@pytest.mark.parametrize("design", [STRATIFIED, pytest.param(NESTED, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "question", [*list(QUESTIONS)[:3], *(pytest.param(q, marks=pytest.mark.slow) for q in list(QUESTIONS)[3:])]
)
def test_estimates_and_sds_are_those_of_rs_survey(question, design):
    (functional, name, where), (estimate, *errors) = QUESTIONS[question], FROM_R[question]
    options, error = {"design": design, "where": where}, errors[design is NESTED]
    assert tajax.plug_in(SCHOOLS, functional, **options)[name] == pytest.approx(estimate, rel=1e-6)
    assert tajax.bayesian_bootstrap(SCHOOLS, functional, **options).sd()[name] == pytest.approx(error, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "smc"])
def test_fit_adds_only_its_base(sampler):
    posterior = tajax.fit(SCHOOLS, fn.Mean("api00"), {"mean": "Normal(650, 300)"}, design=STRATIFIED, sampler=sampler)
    assert posterior.sd()["mean"] == pytest.approx(FROM_R["mean"][1], rel=0.05)  # the base adds about 9/2n
    assert posterior.mean()["mean"] == pytest.approx(FROM_R["mean"][0], abs=0.5)


@pytest.mark.slow
def test_a_median_is_rs_and_its_law_follows_from_rs_errors_of_the_distribution_function():
    assert tajax.plug_in(SCHOOLS, fn.Quantile("api00"), design=STRATIFIED) == {"quantile": 668}
    draws = tajax.bayesian_bootstrap(SCHOOLS, fn.Quantile("api00"), design=STRATIFIED).draws["quantile"]
    for value, (share, error) in {
        645: (0.441201, 0.037759),
        660: (0.476787, 0.037913),
        675: (0.534349, 0.038047),
        690: (0.578662, 0.037715),
    }.items():
        assert np.mean(draws <= value) == pytest.approx(stats.norm.cdf(share, 0.5, error), abs=0.01)  # 4 errors


def survey(per_stratum, strata=40, rows=3):
    generator = np.random.default_rng(0)
    h, unit = (x.ravel() for x in np.mgrid[:strata, :per_stratum, :rows][:2])
    y = h + generator.normal(size=(strata, per_stratum))[h, unit] + generator.normal(size=len(h))
    w = generator.uniform(0.9, 1.1, len(h)) * (1 + h % 3)
    return pd.DataFrame(
        {"h": h, "unit": unit, "y": y, "w": w, "N": per_stratum * (1 + h % 4), "x": generator.normal(size=len(h))}
    )


def linearised(rows, kept=True):
    w = rows.w * kept
    z = (w * (rows.y - np.average(rows.y, weights=w)) / w.sum()).groupby([rows.h, rows.unit]).sum().groupby("h")
    return np.sqrt(((1 - z.size() / rows.groupby("h").N.first()) * z.size() * z.var()).sum())


FULL = Design("unit", "h", "w", "N")


@pytest.mark.parametrize(("per_stratum", "strata"), [(2, 40), (3, 30), pytest.param(250, 2, marks=pytest.mark.slow)])
def test_the_sd_is_the_linearised_one_however_few_units_a_stratum_has(per_stratum, strata):
    rows = survey(per_stratum, strata)
    posterior = tajax.bayesian_bootstrap(rows, fn.Mean("y"), design=FULL)
    assert posterior.sd()["mean"] == pytest.approx(linearised(rows), rel=0.02)
    assert posterior.settings["design"]["clusters"] == per_stratum * strata  # their labels repeat across strata


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "smc"])
def test_strong_strata_and_a_large_fraction_do_not_leak_into_the_base(sampler):
    rows = survey(2)
    posterior = tajax.fit(rows, fn.Mean("y"), {"mean": "Normal(20, 3)"}, design=FULL, sampler=sampler)
    assert 0.97 < posterior.sd()["mean"] / linearised(rows) < 1.1


def test_a_subpopulation_and_dropped_rows_keep_the_design():
    rows = survey(2)
    kept = rows.x > 0.3  # which empties many units
    subpopulation = tajax.bayesian_bootstrap(rows, fn.Mean("y"), design=FULL, where="x > 0.3")
    dropped = tajax.bayesian_bootstrap(rows.assign(y=rows.y.where(kept)), fn.Mean("y"), design=FULL, missing="drop")
    np.testing.assert_array_equal(subpopulation.draws["mean"], dropped.draws["mean"])
    assert dropped.sd()["mean"] == pytest.approx(linearised(rows, kept), rel=0.05)
    with pytest.raises(tajax.TajaxError, match="only one cluster"):
        tajax.plug_in(rows[kept], fn.Mean("y"), design=FULL)


def test_a_constant_times_the_weights_changes_nothing():
    rows = survey(2)
    first, second = (
        tajax.fit(rows.assign(w=rows.w * factor), fn.Mean("y"), design=FULL, draws=200).draws["mean"]
        for factor in (1, 1234.5)
    )
    assert np.abs(first - second).max() < 1e-3 * first.std()


@pytest.mark.slow
def test_counts_are_copies_of_rows_under_a_design_too():
    rows = survey(2).assign(n=lambda d: 1 + d.index % 3)
    for design in (FULL, Design(strata="h", weights="w")):
        counted = tajax.bayesian_bootstrap(rows, fn.Mean("y"), design=design, counts="n")
        copied = tajax.bayesian_bootstrap(rows.loc[rows.index.repeat(rows.n)], fn.Mean("y"), design=design)
        assert counted.sd()["mean"] == pytest.approx(copied.sd()["mean"], rel=0.02)
        assert counted.settings["rows"] == copied.settings["rows"]


def test_without_a_design_where_is_a_filter_that_is_counted(caplog):
    data = {"y": [1, 2, 6, None, 9], "sex": ["f", "f", "f", "m", "m"]}
    with caplog.at_level(logging.WARNING, "tajax"):
        posterior = tajax.bayesian_bootstrap(data, fn.Mean("y"), where="sex == 'f'")
    np.testing.assert_array_equal(
        posterior.draws["mean"], tajax.bayesian_bootstrap([1, 2, 6], fn.Mean("y")).draws["mean"]
    )
    assert "Kept 3 of 5" in caplog.text and "2 other row(s)" in str(posterior)


def test_a_dot_leaves_the_designs_columns_out_and_long_identifiers_stay_apart():
    rows = survey(2).assign(unit=lambda d: 2**60 + d.unit)
    assert list(tajax.plug_in(rows, fn.LinearRegression("y ~ ."), design=FULL)) == ["Intercept", "x"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"w": -1.0}, {}, r"not negative.*row 4.*Mend"),
        ({"w": np.inf}, {}, r"finite.*row 4"),
        ({"w": np.nan}, {"missing": "drop"}, r"weights column 'w' is empty in row 4.*Fill"),
        ({"unit": np.nan}, {"missing": "drop"}, r"clusters column 'unit' is empty in row 4"),
        ({"h": 99}, {}, r"1 with only one cluster.*row 4.*Merge"),
        ({"N": 77}, {}, r"changes within a stratum, in row 4"),
        ({}, {"design": Design("unit", "h", "w", "N / 100")}, r"less than the 2 clusters.*not a share"),
        ({}, {"design": Design("unit", "h", "w", "0 * N + 2")}, "whole population"),
        ({}, {"design": Design("h"), "where": "h == 3"}, "one cluster"),
        ({}, {"design": Design("unt")}, "Did you mean 'unit'"),
        ({}, {"design": "unit"}, r"tajax.Design\("),
        ({}, {"design": None, "counts": "w"}, r"Design\(weights='w'\)"),
        ({}, {"where": "x > 99"}, "No row meets"),
        ({}, {"where": "x"}, "neither true nor false"),
        ({}, {"where": "x = 1"}, "must be a condition"),
        ({}, {"where": "__import__('os').getcwd()"}, "must be a condition"),
        ({"x": np.nan}, {"where": "x > 0"}, r"empty in row 4.*drop"),
    ],
)
def test_bad_designs_name_the_rows_and_the_mend(change, options, message):
    rows = survey(2).astype(float)
    for name, value in change.items():
        rows.loc[4, name] = value
    with pytest.raises(tajax.TajaxError, match=message):
        tajax.plug_in(rows, fn.Mean("y"), **{"design": FULL} | options)


def test_methods_that_cannot_honour_a_design_refuse_it():
    mixture = {"proposal": tajax.DirichletProcessMixture()}
    for method, options in ((tajax.empirical_likelihood, {}), (tajax.general_bayes, {}), (tajax.fit, mixture)):
        with pytest.raises(tajax.TajaxError, match="cannot honour a design"):
            method(SCHOOLS, fn.Mean("api00"), design=STRATIFIED, **options)


@pytest.mark.slow
def test_the_command_the_report_and_the_saved_posterior_give_the_design(tmp_path, capsys):
    flags = "--functional mean --column api00 --strata stype --weights pw --population fpc --json --where meals>50"
    main(["fit", str(ROOT / "configs/data/apistrat.csv"), *flags.split()])
    found = json.loads(capsys.readouterr().out)["parameters"]["mean"]
    # Four Monte Carlo errors, and the default's shift of half the estimate's skewness, which is below 0.1.
    assert found["mean"] == pytest.approx(565.77, abs=4 * found["mcse"] + 0.05 * found["sd"])
    main(["run", str(ROOT / "configs/schools.toml"), "--out", str(tmp_path)])
    texts = capsys.readouterr().out, (tmp_path / "report.html").read_text(), str(tajax.load(tmp_path / "posterior.npz"))
    sizes = pd.read_csv(ROOT / "configs/data/apiclus1.csv").dnum.value_counts()
    kish = f"Effective sample size: {sizes.sum() ** 2 / (sizes @ sizes):.1f} clusters"
    assert all("15 clusters by dnum" in text and kish in text for text in texts)


def test_terms_that_no_half_sample_determines_are_refused():
    with pytest.raises(tajax.TajaxError, match="name the pair as the cluster"):
        tajax.bayesian_bootstrap(survey(2, 10), fn.LinearRegression("y ~ unit + C(h)"), design=Design("unit", "h"))
