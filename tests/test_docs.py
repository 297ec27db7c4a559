import os
import re
import runpy
import shutil
import tomllib
from pathlib import Path

import pytest

import tajax
from tajax.config.analysis import Analysis
from tajax.config.model import KINDS
from tajax.config.reading import validated
from tajax.config.study import ScenarioSection, Study
from tests.examples import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


def assert_alike(printed, shown):
    """Other hardware may round a draw differently, and so give the numbers of another seed."""
    number = r"(?<![\w[])-?\d[\d,]*\.?\d*(?:e-\d+)?"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split()
    found, expected = ([float(x.replace(",", "")) for x in re.findall(number, text)] for text in (printed, shown))
    assert found == pytest.approx(expected, rel=0.15, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_examples_run_without_warnings_and_draw_the_pages_pictures(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})  # noqa: S102
    for shown in blocks(page, "text"):
        assert_alike(capsys.readouterr().out, shown)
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
