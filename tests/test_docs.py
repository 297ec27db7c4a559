import os
import re
import shutil
import tomllib
from pathlib import Path

import pytest

import tajax
from tajax.config.analysis import Analysis
from tajax.config.model import KINDS
from tajax.config.reading import validated
from tajax.config.study import Study
from tests.examples import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_examples_run_without_warnings_and_draw_the_pages_pictures(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})  # noqa: S102
    for name in re.findall(r"images/(\S+\.png)", PAGES[page].read_text(encoding="utf-8")):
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
    names = [
        *(name for name in tajax.__all__ if name != "__version__"),
        *Analysis.model_fields,
        *Study.model_fields,
        *KINDS,
    ]
    assert [name for name in names if not re.search(rf"`\[*{name}\b", text)] == []
