"""Partial pooling, against plain quadrature and the normal-normal model."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import interpolate, special, stats

import tajax
from tajax import Design, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.cli import main
from tajax.distributions.text import parse_distributions
from tests import hierarchies, oracles
from tests.likelihoods import log_likelihood_of_a_mean
from tests.oracles import assert_moments

R, MEAN, slow = np.random.default_rng, fn.Mean("y"), pytest.mark.slow
COUNTS = {"a": (0, 20), "b": (0, 45), "c": (3, 25), "d": (9, 30), "e": (14, 60), "f": (1, 8)}
PRIORS = {"overall": "Normal(-1, 2)", "spread": "HalfNormal(1)", "scale": "logit"}


def share(events, rows, prior="Beta(1, 1)", draws=2000):
    return tajax.fit({"y": np.arange(rows) < events}, MEAN, {"mean": prior}, draws=draws)


def binomial(events, rows):
    return lambda logit: events * special.log_expit(logit) + (rows - events) * special.log_expit(-logit)


def assert_all(pooled, exact, within):
    for name, (mean, sd) in zip(pooled.draws, exact, strict=True):
        assert_moments(pooled, name, mean, sd, within)


@pytest.fixture(scope="module")
def shares():
    """Their own priors differ, and must not matter."""
    return {
        label: share(*pair, prior="Beta(2, 6)" if label in "ad" else "Beta(1, 1)") for label, pair in COUNTS.items()
    }


@pytest.fixture(scope="module")
def pooled(shares):
    return tajax.pool(shares, "mean", **PRIORS, draws=25_000)


def test_shares_against_the_binomial_logit_normal_model(pooled):
    logs, grids = [binomial(*pair) for pair in COUNTS.values()], (np.linspace(-8, 3, 111), np.arange(0.025, 5, 0.05))
    exact = hierarchies.on_a_grid(logs, stats.norm(-1, 2), stats.halfnorm(), *grids, special.expit)
    assert list(pooled.draws) == ["overall", "spread", "new", *(f"mean[{label}]" for label in COUNTS)]
    assert_all(pooled, exact, 0.03)


def test_a_spread_near_0_is_one_pooled_prior(shares):
    found = tajax.pool(shares, "mean", "Normal(-1, 2)", "HalfNormal(1e-6)", "logit", draws=10_000)
    logits = np.linspace(-5, 1, 2001)
    masses = stats.norm.pdf(logits, -1, 2) * np.exp(binomial(*np.sum(list(COUNTS.values()), axis=0))(logits))
    for name in ("new", "mean[a]", "mean[d]"):
        assert_moments(found, name, *oracles.moments(special.expit(logits), masses), 0.02)
    assert_moments(found, "spread", 1e-6 * stats.halfnorm.mean(), 1e-6 * stats.halfnorm.std(), 0.02)


@slow
@pytest.mark.parametrize(
    ("counts", "overall", "spread", "laws", "grids"),
    [
        (
            [(0, 20), (0, 50), (0, 400)],
            "Normal(-3, 2)",
            "HalfNormal(1)",
            (stats.norm(-3, 2), stats.halfnorm()),
            (-15, 0, 0, 5),
        ),
        (
            COUNTS.values(),
            "Uniform(1, 2)",
            "Uniform(0.5, 2)",
            (stats.uniform(1, 1), stats.uniform(0.5, 1.5)),
            (1, 2, 0.5, 2),
        ),
        (
            COUNTS.values(),
            "Normal(0, 0.001)",
            "LogNormal(0, 0.3)",
            (stats.norm(0, 0.001), stats.lognorm(0.3)),
            (-0.006, 0.006, 0, 5),
        ),
    ],
    ids=["no events at all", "hard bounds far away", "a narrow overall"],
)
def test_awkward_shares_and_priors(counts, overall, spread, laws, grids):
    found = tajax.pool(
        {j: share(*pair) for j, pair in enumerate(counts)}, "mean", overall, spread, "logit", draws=100_000
    )
    middles = (np.arange(150) + 0.5) / 150
    grids = (low + (high - low) * middles for low, high in (grids[:2], grids[2:]))
    exact = hierarchies.on_a_grid([binomial(*pair) for pair in counts], *laws, *grids, special.expit)
    for name, (mean, sd) in zip(found.draws, exact, strict=True):
        draws = found.draws[name]
        kurtosis = np.mean(((draws - mean) / sd) ** 4)  # a share with no events has a long tail
        assert_moments(found, name, mean, sd, 0.02 + 2 * np.sqrt(kurtosis / draws.size))


@slow
@pytest.mark.parametrize("groups", [6, 120])
def test_large_groups_against_the_normal_normal_model(groups):
    """With 2,000 symmetric rows, a likelihood is the normal that has the mean and sd of a vague prior's posterior."""
    generator, rows = R(groups), stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    centres, sds = generator.normal(1, 0.1, groups), generator.uniform(1, 5, groups)
    each = {
        j: tajax.fit({"y": centres[j] + sds[j] * rows}, MEAN, {"mean": "Normal(0, 5)"}, seed=j, draws=5000)
        for j in range(groups)
    }
    found = tajax.pool(each, "mean", "Normal(0, 5)", "HalfNormal(0.5)", draws=10_000)
    arguments = stats.norm(0, 5), stats.halfnorm(scale=0.5), np.arange(0.0005, 2, 0.001), 100_000, generator
    exact = hierarchies.normal_meta_analysis(
        *np.array([(x.mean()["mean"], x.sd()["mean"]) for x in each.values()]).T, *arguments
    )
    assert_all(found, zip(exact.mean(axis=1), exact.std(axis=1), strict=True), 5 * found.ess()["new"] ** -0.5)


@slow
def test_skewed_groups_that_disagree_are_pooled_by_their_exact_tails():
    rows = [R(seed).exponential(size=30) + shift for seed, shift in enumerate([0, 0.2, 0.1, 2])]
    each = {j: tajax.fit({"y": y}, MEAN, {"mean": "Normal(2, 5)"}, seed=j) for j, y in enumerate(rows)}
    effects, logs = np.linspace(0, 4, 41), []
    for y, posterior in zip(rows, each.values(), strict=True):
        law, q = posterior.proposal.base.law, posterior.log_q.estimate.density
        table = log_likelihood_of_a_mean(effects, y, 2, law.centre[0], law.root[0, 0])
        spline = interpolate.CubicSpline(effects, table + q.on_host(effects[None]) - q.floored().on_host(effects[None]))
        logs.append(lambda x, spline=spline: spline(np.clip(x, 0, 4)))
    grids = np.linspace(0.5, 3, 126), np.arange(0.005, 0.3, 0.01)
    found = tajax.pool(each, "mean", "Normal(2, 2)", "HalfNormal(0.05)", draws=10_000)
    assert_all(found, hierarchies.on_a_grid(logs, stats.norm(2, 2), stats.halfnorm(scale=0.05), *grids), 0.05)
    assert each[3]._tails.found
    bare = dataclasses.replace(each[3], _tails=type(each[3]._tails)())
    with pytest.warns(TajaxWarning, match="pulls '3' to where the likelihood is not known"):
        tajax.pool(each | {3: bare}, "mean", "Normal(2, 2)", "HalfNormal(0.05)")


@slow
def test_simulation_based_calibration_with_rare_events():
    generator, fits, ranks = R(0), {}, []
    for seed in range(60):
        overall, spread = generator.normal(-2.5, 0.7), abs(generator.normal(0, 0.7))
        shares = special.expit(generator.normal(overall, spread, 8))
        each = {
            j: fits.get(k) or fits.setdefault(k, share(k, 20)) for j, k in enumerate(generator.binomial(20, shares))
        }
        found = tajax.pool(each, "mean", "Normal(-2.5, 0.7)", "HalfNormal(0.7)", "logit", draws=250, seed=seed)
        truths = {"overall": overall, "spread": spread, "mean[0]": shares[0]}
        ranks.append([np.mean(found.draws[name] < truth) for name, truth in truths.items()])
    for column in np.transpose(ranks):
        oracles.assert_distributed(column, stats.uniform.cdf)


@slow
def test_the_new_groups_effect_as_a_prior(pooled):
    text = pooled.as_prior("new")
    mixture = parse_distributions({"mean": text}, "prior")["mean"]
    parts = [stats.beta(each.concentration1, each.concentration0) for each in mixture.component_distributions]
    weights = np.asarray(mixture.mixing_distribution.probs)
    assert (
        stats.kstest(pooled.draws["new"].ravel(), lambda x: weights @ [each.cdf(x) for each in parts]).statistic < 0.02
    )
    assert pooled.as_prior("new", components=1).startswith("Beta(") and "LogNormal(" in pooled.as_prior("spread")
    assert 0 < share(2, 10, text).mean()["mean"] < 0.25


@slow
def test_a_known_mixture_is_found_again():
    levels = (np.arange(20_000) + 0.5) / 20_000
    draws = R(0).permutation(np.concatenate([stats.norm.ppf(levels, 1e6, 1), stats.norm.ppf(levels[2::4], 1e6 + 2, 4)]))
    text = tajax.Posterior({"x": draws[None]}, {}, {}).as_prior("x")
    mixture = parse_distributions({"x": text}, "prior")["x"]
    found = [(each.loc - 1e6, each.scale) for each in mixture.component_distributions]
    np.testing.assert_allclose([*found, mixture.mixing_distribution.probs], [(0, 1), (2, 4), (0.8, 0.2)], atol=0.03)


@slow
def test_a_saved_one_keeps_its_forest_plot(pooled, tmp_path):
    pooled.save(tmp_path / "pooled")
    [axes] = tajax.load(tmp_path / "pooled").plot_forest(0.9).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [*COUNTS, "overall", "a new group"]
    alone, after, _ = (np.array(each.get_segments())[:, :, 0] for each in axes.collections)
    np.testing.assert_allclose(alone[3], stats.beta(9.5, 21.5).interval(0.9), atol=0.01)
    np.testing.assert_allclose(after[0], pooled.interval(0.9)["mean[a]"], rtol=1e-3)
    assert "logit(mean) ~ Normal(overall, spread)" in repr(pooled)


def test_two_groups_get_a_warning(shares):
    with pytest.warns(TajaxWarning, match="Two groups say next to nothing"):
        found = tajax.pool({label: shares[label] for label in "cd"}, {"c": "mean", "d": "mean"}, scale="logit")
    assert found.settings["prior"]["spread"].startswith("HalfNormal")


@slow
def test_shares_on_their_own_scale_get_a_warning(shares):
    with pytest.warns(TajaxWarning, match="of a new group's effects fall outside"):
        assert tajax.pool(shares, "mean").draws["mean[a]"].min() >= 0


@pytest.mark.parametrize(
    ("part", "first", "second", "message"),
    [
        ("diagnostics", {"comparison": "drug against control"}, {"comparison": "placebo against drug"}, "comparison"),
        ("settings", *({"functional": {"kind": "by_group", "of": {"horizon": x}}} for x in (12, 60)), "horizon"),
    ],
)
def test_one_name_with_two_meanings_gets_a_warning(shares, part, first, second, message):
    pairs = zip("cde", (first, first, second), strict=True)
    each = {j: dataclasses.replace(shares[j], **{part: getattr(shares[j], part) | more}) for j, more in pairs}
    with pytest.warns(TajaxWarning, match=f"differ in their {message}"):
        tajax.pool(each, "mean", **PRIORS, draws=100)


def test_what_cannot_be_pooled(shares):
    numbers = tajax.fit({"y": oracles.TEN}, MEAN, {"mean": "Normal(3, 2)"})
    renamed = dataclasses.replace(numbers, draws={"ate": numbers.draws["mean"]})
    for others, options, message in [
        ({"z": renamed}, {}, "must share the parameter.*'z' has 'ate'"),
        ({"z": numbers}, {"scale": "logit"}, "between 0 and 1, but 'mean' is about 3.* in group 'z'"),
        ({"z": tajax.bayesian_bootstrap({"y": oracles.TEN}, MEAN)}, {}, "'z' has no likelihood"),
        ({"z": "z.npz"}, {}, "tajax.load"),
        ({1: numbers, "1": numbers}, {}, "print alike"),
        ({}, {"spread": "Normal(0, 1)"}, "cannot allow negative"),
        ({}, {"overall": "Poisson(3)"}, "must be continuous"),
        ({}, {"scale": "logist"}, "Did you mean 'logit'"),
    ]:
        with pytest.raises(TajaxError, match=message):
            tajax.pool(shares | others, "mean", **options)
    for given in ({"a": numbers}, [numbers, numbers]):
        with pytest.raises(TajaxError, match="at least two"):
            tajax.pool(given, "mean")
    with pytest.raises(TajaxError, match="result of tajax.pool"):
        numbers.plot_forest()


@slow
def test_clusters_that_span_groups_are_refused():
    data = {"y": R(0).normal(size=90), "site": np.arange(90) % 3, "doctor": np.arange(90) // 6}
    each = tajax.fit_each(data, MEAN, {"mean": "Normal(0, 5)"}, by="site", design=Design(clusters="doctor"), draws=500)
    with pytest.raises(TajaxError, match="clusters have rows in several groups"):
        tajax.pool(each, "mean")


@slow
def test_the_command_line_pools_groups_and_saved_files(shares, tmp_path, capsys):
    lines = [f"{label},{int(row < events)}" for label, (events, rows) in COUNTS.items() for row in range(rows)]
    (tmp_path / "sites.csv").write_text("site,y\n" + "\n".join(lines))
    flags = [word for key, value in PRIORS.items() for word in (f"--{key}", value)]
    start = ["fit", str(tmp_path / "sites.csv"), "--functional", "mean", "--column", "y", "--prior", "mean=Beta(1, 1)"]
    main([*start, "--by", "site", "--pool", "mean", *flags, "--ranking", "mean", "--out", str(tmp_path / "out")])
    printed, page = capsys.readouterr().out, (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Prior for a new group: Mixture(" in printed and "before and after pooling" in page and "[pool]" in page
    assert len((tmp_path / "out/groups.csv").read_text().splitlines()) == 1 + len(COUNTS)
    expected = tajax.pool(shares, "mean", **PRIORS)
    for name, mean in expected.mean().items():
        assert tajax.load(tmp_path / "out").mean()[name] == pytest.approx(mean, abs=6 * expected.mcse()[name])

    for label, posterior in shares.items():
        posterior.save(tmp_path / f"{label}.npz")
    main(["pool", *(str(tmp_path / f"{label}.npz") for label in shares), "--parameter", "mean", *flags, "--json"])
    assert json.loads(capsys.readouterr().out)["parameters"] == expected.to_dict()["parameters"]
    for arguments, message in ([*start, "--pool", "mean"], "column as by"), ([*start, "--scale", "log"], "--pool"):
        with pytest.raises(SystemExit, match="1"):
            main(arguments)
        assert message in capsys.readouterr().err


def test_a_groups_warning_stays_with_the_result(shares, tmp_path):
    with pytest.warns(TajaxWarning, match="disagree"):
        doubtful = share(3, 25, "Beta(200, 200)")
    with pytest.warns(TajaxWarning, match="From the fit of 'c': The prior and the data disagree"):
        found = tajax.pool(shares | {"c": doubtful}, "mean", **PRIORS, draws=100)
    found.save(tmp_path / "pooled")
    loaded = tajax.load(tmp_path / "pooled")
    assert loaded.to_dict()["warnings"] == [f"From the fit of 'c': {doubtful.warnings[0]}"]
    assert all("the data disagree" in text for text in (repr(loaded), loaded._repr_html_()))


def test_many_groups_warnings_are_all_kept(shares):
    many = {j: dataclasses.replace(shares["c"], warnings=(f"Doubt {j}.",)) for j in range(12)}
    with pytest.warns(TajaxWarning):
        found = tajax.pool(many, "mean", **PRIORS, draws=100)
    assert "'10', '11' raised further warnings" in found.warnings[-1]
    assert found.diagnostics["group_warnings"]["11"] == ["Doubt 11."]
