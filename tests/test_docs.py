import math
import os
import re
import runpy
import shutil
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest

import tajax
from tajax.config.analysis import Analysis
from tajax.config.model import KINDS
from tajax.config.reading import validated
from tajax.config.study import ScenarioSection, Study
from tajax.results.decisions.bayes_factor import bayes_factor
from tests.examples import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


NUMBER = re.compile(r"(?<![\w[+])-?\d(?:,?\d)*(?:\.\d+)?(?:e-\d+)?")
# Other hardware may round a draw differently, and so give the numbers of another seed. Two such runs differ by √2
# Monte Carlo errors, of which four are allowed.
ERRORS = 4 * math.sqrt(2)
END_OF_AN_INTERVAL = 2.7  # the error of a normal's 2.5% quantile, in those of its mean


def last_digit(number):
    return 10.0 ** Decimal(number.replace(",", "")).as_tuple().exponent


def allowances(line, values, posterior, bayes_factor_error):
    """How far another seed may move each number of a printed line. What no draw decides may not move at all."""
    ess, error = min(posterior.ess().values()), posterior.mcse()
    from_q = max(posterior.diagnostics.get("q_error", {"": 0}).values())
    relative = ERRORS * math.sqrt(1 / ess + from_q**2)
    name = line.partition("  ")[0]
    if name in error:
        mean, end = ERRORS * error[name], ERRORS * END_OF_AN_INTERVAL * error[name]
        if len(values) == 3:
            return [mean, end, end]
        # The sd's error is allowed a heavy tail. The diagnostics are themselves rough estimates.
        return [mean, 1.5 * mean, end, end, 0.15 * values[4], 0.002, 0.3 * values[6]]
    if "group" in posterior.settings and len(values) == 4:  # a row of `fit_each`: no group has fewer rows than this
        mean = ERRORS * max(error.values())
        return [mean, END_OF_AN_INTERVAL * mean, END_OF_AN_INTERVAL * mean, 0]
    fixed = [0] * (len(values) - 1)
    if line.startswith("P(") or line.endswith(" after"):
        return [*fixed, relative * math.sqrt(values[-1] * (1 - values[-1]) + 1 / ess)]
    if line.startswith("Bayes factor"):
        return [*fixed, values[-1] * ERRORS * bayes_factor_error]
    if line.startswith("Tipping point"):  # the probability's error, over a slope that may be as low as 0.1
        return [10 * relative * math.sqrt(0.975 * 0.025)]
    if "is worth" in line:  # n (V₀/V − 1), from two variances
        return [0] + [2 * relative * (values[0] + worth) for worth in values[1:]]
    return [0] * len(values)


def assert_alike(printed, shown, posterior, bayes_factor_error=0.0):
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for ours, theirs in zip(printed.strip().splitlines(), shown.strip().splitlines(), strict=True):
        found, expected = ([float(x.replace(",", "")) for x in NUMBER.findall(line)] for line in (ours, theirs))
        allowed = allowances(theirs, expected, posterior, bayes_factor_error)
        for a, b, digits, noise in zip(found, expected, NUMBER.findall(theirs), allowed, strict=True):
            step = last_digit(digits)
            if "is worth" in theirs:  # which is rounded to two digits
                step = max(step, 10 ** (len(str(int(b))) - 2))
            assert abs(a - b) <= (noise and noise + step), f"{ours!r} is shown as {theirs!r}"


def test_a_page_that_shows_other_numbers_fails():
    posterior = tajax.bayesian_bootstrap({"y": [1, 0, 0, 1, 1, 1]}, tajax.functionals.Mean("y"))
    shown = f"{posterior}\nP(a gain): 0.944\nBayes factor for no effect: 0.017\n"
    again = tajax.bayesian_bootstrap({"y": [1, 0, 0, 1, 1, 1]}, tajax.functionals.Mean("y"), seed=1)
    assert_alike(f"{again}\nP(a gain): 0.946\nBayes factor for no effect: 0.019\n", shown, posterior, 0.05)
    mean = NUMBER.search(shown, shown.index("\nmean "))[0]
    for old, new in (("0.017", "0.09"), ("0.944", "0.96"), ("6 rows", "7 rows"), (mean, f"{float(mean) + 0.01:.3f}")):
        with pytest.raises(AssertionError, match="is shown as"):
            assert_alike(shown.replace(old, new), shown, posterior, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_examples_run_without_warnings_and_draw_the_pages_pictures(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    names, factors = {}, []

    def watched(*arguments):
        factors.append(bayes_factor(*arguments))
        return factors[-1]

    monkeypatch.setattr("tajax.results.posterior.bayes_factor", watched)
    exec("\n".join(blocks(page, "python")), names)  # noqa: S102
    for shown in blocks(page, "text"):
        printed = capsys.readouterr().out
        if os.environ.get("TAJAX_DOC_OUTPUTS"):
            text = PAGES[page].read_text(encoding="utf-8")
            PAGES[page].write_text(text.replace(f"```text\n{shown}", f"```text\n{printed}"), encoding="utf-8")
        else:
            assert_alike(printed, shown, names["posterior"], max((each.error for each in factors), default=0))
    if page == "method.md":
        runpy.run_path(str(ROOT / "docs/site/method_picture.py"))["main"]("method.png")
    for name in set(re.findall(r"images/(\S+\.png)", PAGES[page].read_text(encoding="utf-8"))) - {"success.png"}:
        assert Path(name).exists()
        if folder := os.environ.get("TAJAX_DOC_IMAGES"):
            shutil.copy(name, ROOT / folder)


def test_the_study_config_is_valid():
    config = validated(Study, tomllib.loads(*blocks("studies.md", "toml")))
    assert config.scenarios[0].build(config).truth == {"Intercept": 1, "x": 2}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists()


def test_the_reference_names_everything():
    text = PAGES["reference.md"].read_text(encoding="utf-8") + PAGES["functionals.md"].read_text(encoding="utf-8")
    names = [*Analysis.model_fields, *Study.model_fields, *ScenarioSection.model_fields, *KINDS]
    assert [name for name in names if not re.search(rf"`\[*{name}\b", text)] == []


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: tajax\.(\S+)", PAGES["api.md"].read_text(encoding="utf-8"), re.MULTILINE)
    public = {*tajax.__all__, *(f"functionals.{name}" for name in tajax.functionals.__all__)}
    assert public - set(listed) == {"__version__", "functionals"}
    members = {name for name, value in vars(tajax.Posterior).items() if value.__doc__ and not name.startswith("_")}
    shown = re.search(r"members: \[(.*)\]", PAGES["api.md"].read_text(encoding="utf-8"))[1].split(", ")
    assert members - set(shown) <= set(tajax.Posterior.__dataclass_fields__)
