"""Bring the pages that live outside docs/ into the site, and mend the links to them."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_OUTSIDE = {"index.md": "README.md", "example-data.md": "configs/data/README.md", "LICENSE.txt": "LICENSE"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, source in _OUTSIDE.items():
        text = (Path(config.config_file_path).parent / source).read_text(encoding="utf-8")
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"(?:\.\./)?configs/data/README\.md(?=[#)])", "example-data.md", markdown)
    # GitHub needs a bar in a table's code escaped, and Python-Markdown would show the backslash.
    return markdown.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)").replace("\\|", "|")
