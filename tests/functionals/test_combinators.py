"""`Derived`, `ByGroup`, and a prior on a further functional."""

import html
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tajax
from tajax import functionals as fn
from tajax.cli import main
from tajax.expressions.expression import parse_expression
from tajax.expressions.ranges import range_of
from tests.examples import make_data, model_of

DATA = make_data() | {"g": np.resize(list("uvw"), 120)}
COINS = {"y": [1] * 7 + [0] * 13 + [1] * 12 + [0] * 8, "arm": ["a"] * 20 + ["b"] * 20}


def assert_law(posterior, name, exact):
    assert abs(posterior.mean()[name] - exact.mean()) < 4 * posterior.mcse()[name]
    assert abs(posterior.sd()[name] - exact.std()) < 6 * posterior.mcse()[name]


@pytest.mark.parametrize("sampler", ["auto", pytest.param("smc", marks=pytest.mark.slow)])
def test_a_prior_on_the_odds_is_the_beta_prior_on_the_share_that_it_implies(sampler):
    odds = fn.Derived(fn.Mean("y"), {"odds": "mean / (1 - mean)", "log_odds": "log(odds)"})
    posterior = tajax.fit(COINS, odds, {"log_odds": "Logistic(0, 1)"}, where="arm == 'a'", sampler=sampler)
    assert_law(posterior, "mean", stats.beta(8, 14))
    np.testing.assert_allclose(posterior.draws["odds"], np.exp(posterior.draws["log_odds"]), rtol=1e-9)


@pytest.mark.slow
def test_priors_on_each_groups_share_give_their_beta_posteriors():
    shares = fn.ByGroup(fn.Mean("y"), "arm", "odds_ratio")
    posterior = tajax.fit(COINS, shares, {"mean[a]": "Beta(2, 2)", "mean[b]": "Beta(3, 1)"})
    assert_law(posterior, "mean[a]", stats.beta(9, 15))
    assert_law(posterior, "mean[b]", stats.beta(15, 9))
    assert tajax.plug_in(COINS, shares)["odds_ratio"] == pytest.approx(12 * 13 / (8 * 7))


@pytest.mark.slow
def test_a_further_functional_takes_the_prior():
    data = {"x": DATA["x"][:20], "y": COINS["y"][:20]}
    posterior = tajax.fit(data, fn.Mean("x"), {"share": "Beta(2, 2)"}, also={"share": fn.Mean("y")})
    assert list(posterior.draws) == ["mean", "share"]
    assert_law(posterior, "share", stats.beta(9, 15))


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner",
    [
        fn.Quantile("y", [0.3, 0.7]),
        fn.PoissonRegression("count ~ x"),
        fn.AIPWMean("gappy ~ x", "~ x"),
        fn.Skewness("t"),
    ],
)
@pytest.mark.filterwarnings("ignore:Overlap")
def test_each_group_has_the_estimate_and_the_spread_of_its_own_rows(inner):
    data = make_data(rows=600) | {"g": np.resize(list("uvw"), 600)}
    grouped, alone = fn.ByGroup(inner, "g"), tajax.plug_in(data, inner, where="g == 'w'")
    name, found = list(alone)[-1], tajax.plug_in(data, grouped)
    contrast = f"difference[{name}, w]" if len(alone) > 1 else "difference[w]"
    assert found[f"{name}[w]"] == pytest.approx(alone[name], rel=1e-6)
    assert found[contrast] == pytest.approx(alone[name] - found[f"{name}[u]"], abs=1e-6)
    spread = np.hypot(*(tajax.bayesian_bootstrap(data, inner, where=f"g == '{g}'").sd()[name] for g in "uw"))
    assert tajax.bayesian_bootstrap(data, grouped).sd()[contrast] == pytest.approx(spread, rel=0.02)
    draws = tajax.fit(data, grouped, {contrast: f"Normal(0, {10 * spread})"}, draws=1000).draws[contrast]
    assert 0.85 < stats.iqr(draws) / 1.349 / spread < 1.5  # the base adds a little


def test_a_difference_in_differences():
    means = pd.DataFrame(DATA).groupby(["g", "a"]).y.mean().unstack()
    found = tajax.plug_in(DATA, fn.ByGroup(fn.MeanDifference("y", "a"), "g"))
    assert found["difference_of_difference[v]"] == pytest.approx((means[1] - means[0]).diff()["v"])


@given(
    st.sampled_from(["a + b", "a - b", "a * b", "a / b", "a ** 2", "a ** 3", "a ** -1", "a ** b", "abs(a)", "exp(-a)",
                     "log(a)", "sqrt(a)", "expit(a)", "maximum(a, b)", "where(a > 0, a, b)", "1 / -a", "log1p(a)"]),
    st.lists(st.sampled_from([-np.inf, -3.0, -1.0, 0.0, 0.5, 1.0, 2.0, np.inf]), min_size=4, max_size=4, unique=True),
)  # fmt: skip
def test_a_worked_out_range_holds_every_value(text, ends):
    ranges = {"a": tuple(sorted(ends[:2])), "b": tuple(sorted(ends[2:]))}

    def of(part):
        return ranges[part.plain_name] if part.plain_name else range_of(part, [*map(of, part.operands)])

    generator, expression = np.random.default_rng(0), parse_expression(text)
    with np.errstate(all="ignore"):
        values = expression.evaluate({n: generator.uniform(*np.clip(r, -9, 9), 500) for n, r in ranges.items()}, np)
    low, high = of(expression)
    assert not np.any((values < low) | (values > high))


def test_ranges_are_worked_out_or_given():
    texts = {"up": "exp(mean)", "odds": "mean / (1 - mean)", "part": "mean / (mean + 1)"}
    bounds = model_of(COINS, fn.Derived(fn.Mean("y"), texts, {"part": (0, 0.5)})).bounds
    np.testing.assert_allclose(bounds, [[0, 1], [1, np.e], [0, np.inf], [0, 0.5]])


def test_groups_share_their_centres_and_must_share_their_levels():
    x = np.array([0.0, 1, 2, 3, 10, 14, 18, 22])
    data = {"x": x, "y": 2 * x + np.tile([1, -1, -1, 1], 2), "arm": list("aaaabbbb"), "f": list("uuwwvvww")}
    found = tajax.plug_in(data, fn.ByGroup(fn.LinearRegression("y ~ scale(x)"), "arm"))
    assert [found["difference[Intercept]"], found["difference[scale(x)]"]] == pytest.approx([0, 0], abs=1e-5)
    with pytest.raises(tajax.TajaxError, match="other levels of f"):
        tajax.plug_in(data, fn.ByGroup(fn.LinearRegression("y ~ f"), "arm"))


@pytest.mark.parametrize(
    "functional", [fn.ByGroup(fn.Mean("y"), "a", "ratio"), fn.MarginalEffect("y ~ a", "a", contrast="ratio")]
)
def test_a_ratio_to_a_group_with_no_events_is_refused(functional):
    with pytest.raises(tajax.TajaxError, match="group with no events"):
        tajax.bayesian_bootstrap({"y": [0] * 30 + [1] * 10, "a": [0] * 20 + [1] * 20}, functional)


def test_a_square_written_as_a_product_is_never_negative():
    assert range_of(parse_expression("a * a"), [(-2, 3), (-2, 3)]) == (0, 9)


def test_a_denominator_that_can_be_zero_is_warned_of():
    with pytest.warns(tajax.TajaxWarning, match="denominator of 'inverse' can be 0"):
        tajax.bayesian_bootstrap([-3, 1, 2, 0.5], fn.Derived(fn.Mean("y"), {"inverse": "1 / mean"}))


@pytest.mark.parametrize(
    ("make", "prior", "message"),
    [
        (
            lambda: fn.Derived(fn.Mean("y"), {"e": "exp(mean)"}),
            {"mean": "Normal(0, 1)", "e": "Gamma(1, 1)"},
            "determine one",
        ),
        (lambda: fn.ByGroup(fn.Mean("y"), "a"), dict.fromkeys(["mean", "difference"], "Normal(0, 1)"), "determine one"),
        (lambda: fn.Derived(fn.Mean("y"), {"e": "exp(maen)"}), None, "Did you mean 'mean'"),
        (lambda: fn.Derived(fn.Mean("y"), {"mean": "2 * mean"}), None, "already a parameter"),
        (lambda: fn.Derived(fn.Mean("y"), {"e": "open('x')"}), None, "function"),
        (lambda: fn.Derived(fn.Mean("y"), {"e": "3"}), None, "arithmetic on the parameters"),
        (lambda: fn.Derived(fn.Mean("y"), {"e": "mean + 5"}, {"e": (0, 1)}), None, "between 0 and 1"),
        (lambda: fn.Derived("y", {"e": "mean"}), None, "needs a functional"),
        (lambda: fn.ByGroup(fn.Mean("y"), "I(x == x)"), None, "2 to 32 values"),
        (lambda: fn.ByGroup(fn.Mean("y"), f"I(x > {np.sort(DATA['x'])[-2]})"), None, "has one row"),
        (lambda: fn.ByGroup(fn.Mean("y"), "y"), None, "cannot use it too"),
        (lambda: fn.ByGroup(fn.Mean("y"), "a", "diference"), None, "Did you mean 'difference'"),
        (lambda: fn.Quantile("y", [0.5, 0.5]), None, "different levels"),
    ],
)
def test_input_with_no_answer_is_refused(make, prior, message):
    with pytest.raises(tajax.TajaxError, match=message):
        tajax.fit(DATA, make(), prior, draws=200)


def test_the_competitors_refuse_parameters_that_follow_from_others():
    with pytest.raises(tajax.TajaxError, match="vary independently"):
        tajax.empirical_likelihood(DATA, fn.ByGroup(fn.Mean("y"), "a"))


@pytest.mark.slow
def test_a_config_and_the_command_line_give_the_same_analysis(tmp_path, capsys):
    pd.DataFrame(COINS).to_csv(tmp_path / "coins.csv", index=False)
    (tmp_path / "trial.toml").write_text(
        'data = "coins.csv"\nfunctional = { kind = "mean", column = "y" }\nprior.gain = "Normal(0, 1)"\n'
        'by_group = { group = "arm", contrast = "ratio" }\nderived.gain = "log(ratio)"'
    )
    main(["run", str(tmp_path / "trial.toml"), "--json", "--out", str(tmp_path / "out")])
    expected = json.loads(capsys.readouterr().out)
    flags = "--functional mean --column y --by-group arm --contrast ratio --derived gain=log(ratio) --json"
    main(["fit", str(tmp_path / "coins.csv"), *flags.split(), "--prior", "gain=Normal(0, 1)"])
    assert json.loads(capsys.readouterr().out) == expected
    assert list(tajax.load(tmp_path / "out/posterior.npz").draws) == ["mean[a]", "mean[b]", "ratio", "gain"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "functional", "name"),
    [
        (
            "marginal_effect --formula d~a+x --treatment a --family logistic --contrast ratio",
            fn.MarginalEffect("d~a+x", "a", "logistic", "ratio"),
            "ratio",
        ),
        ("glm --formula cost~x --family gamma --link log", fn.GeneralizedLinear("cost~x", "gamma", "log"), "x"),
        ("cox --formula ~a --time t --event d", fn.CoxRegression("~a", "t", "d"), "a"),
        ("instrumental_variables --formula y~dose --instruments ~a", fn.InstrumentalVariables("y~dose", "~a"), "dose"),
        ("quantile_regression --formula y~x --level 0.6", fn.QuantileRegression("y~x", 0.6), "x"),
        ("auc --score x --label a", fn.AUC("x", "a"), "auc"),
    ],
)
def test_each_estimand_runs_alike_from_python_the_command_line_and_its_config(
    flags, functional, name, tmp_path, capsys
):
    pd.DataFrame(make_data(rows=300)).assign(unit=np.arange(300) // 3).to_csv(
        file := tmp_path / "rows.csv", index=False
    )
    options = ["--prior", f"{name}=Normal(1, 5)", "--clusters", "unit", "--draws", "500", "--json"]
    main(["fit", str(file), "--functional", *flags.split(), *options, "--out", str(tmp_path)])
    printed = json.loads(capsys.readouterr().out)
    expected = tajax.fit(file, functional, {name: "Normal(1, 5)"}, design=tajax.Design(clusters="unit"), draws=500)
    assert printed["parameters"] == expected.to_dict()["parameters"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    (tmp_path / "again.toml").write_text(html.unescape(page.split("<pre>")[1].split("</pre>")[0]))
    main(["run", str(tmp_path / "again.toml"), "--json"])
    assert json.loads(capsys.readouterr().out) == printed
