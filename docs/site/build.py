"""Build the manual into out/site, and fail on any fault in it.

Zensical reads its pages from one folder, so they are first gathered there. That folder cannot be the repository's
root, where Zensical would work through every file of a virtual environment.
"""

import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]
_OUTSIDE = {"index.md": "README.md", "example-data.md": "configs/data/README.md", "LICENSE.txt": "LICENSE"}


def _gather(folder: Path) -> None:
    """Copy docs/ and the pages that live outside it, and mend the links between them."""
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(_ROOT / "docs", folder, ignore=shutil.ignore_patterns("site"))
    for name, source in _OUTSIDE.items():
        shutil.copyfile(_ROOT / source, folder / name)
    for page in folder.rglob("*.md"):
        text = page.read_text(encoding="utf-8")
        text = re.sub(r"(?:\.\./)?configs/data/README\.md(?=[#)])", "example-data.md", text)
        text = text.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")
        # GitHub needs a bar in a table's code escaped, and Python-Markdown would show the backslash.
        page.write_text(text.replace("\\|", "|"), encoding="utf-8")


def _pages_in(nav: str | list | dict) -> Iterator[str]:
    if isinstance(nav, str):
        yield nav
    else:
        for entry in nav.values() if isinstance(nav, dict) else nav:
            yield from _pages_in(entry)


def main() -> None:
    config = tomllib.loads((_ROOT / "zensical.toml").read_text(encoding="utf-8"))["project"]
    folder = _ROOT / config["docs_dir"]
    _gather(folder)

    # Zensical's strict mode checks the links, but neither the navigation nor the docstrings.
    pages = {page.relative_to(folder).as_posix() for page in folder.rglob("*.md")}
    if unmatched := pages.symmetric_difference(_pages_in(config["nav"])):
        sys.exit(f"The nav of zensical.toml must list exactly the pages. Add or remove: {', '.join(sorted(unmatched))}")

    # Without --clean, the cache would hide a changed docstring.
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    build = subprocess.run(command, cwd=_ROOT, stderr=subprocess.PIPE, encoding="utf-8", errors="replace")
    print(build.stderr, end="", file=sys.stderr)
    if build.returncode != 0:
        sys.exit(build.returncode)
    if re.search(r"^(griffe|mkdocstrings\w*): ", build.stderr, re.MULTILINE):
        sys.exit("The API reference has warnings. Mend the docstrings named above.")


if __name__ == "__main__":
    main()
