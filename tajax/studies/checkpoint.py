"""A study's progress on disk: its settings, and one small file for each finished batch."""

import contextlib
import json
import math
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from tajax.errors import TajaxError, one_line, warn
from tajax.results.record import Record
from tajax.results.storage import write_text
from tajax.studies.plan import Task

_FORMAT, _VERSION = "tajax study checkpoint", 2
_RESULTS = ("results.csv", "metrics.csv", "run.json", "coverage.png", "success.png")
_OPTIONAL = ("design", "where", "missing", "counts", "success")
FINGERPRINT = "data"  # the key, in a row, that tells which data it came from
Row = dict[str, object]  # one data set's results for one parameter
Rows = dict[tuple[str, int, str, int], list[Row]]


def file_name(task: Task) -> str:
    return f"batch-{task.scenario}-{task.n}-{task.method}-{task.first}.json"


def by_dataset(rows: Iterable[Record]) -> Rows:
    found: Rows = {}
    for row in rows:
        found.setdefault((row["scenario"], row["n"], row["method"], row["dataset"]), []).append(row)
    return found


def _first_difference(old: object, new: object, where: str) -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        # A later release may record more settings, which an old study simply did not have.
        pairs = [(old[key], new.get(key), f"{where}.{key}".lstrip(".")) for key in old]
        if where == "draws" or where.endswith(("truth", "prior", "base", "grid")):
            pairs.append((sorted(old), sorted(new), where))
        if "probes" in old:  # a scenario, which records these only if it has them
            pairs += [(None, new[key], f"{where}.{key}") for key in _OPTIONAL if key in new and key not in old]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = [(a, b, f"{where}[{index}]") for index, (a, b) in enumerate(zip(old, new, strict=True))]
    elif "probes" in where:
        # Other hardware rounds a little differently.
        same = isinstance(old, float) and isinstance(new, float) and math.isclose(old, new, rel_tol=1e-5)
        return (
            None if same else f"the data, prior, base or functional of {where.partition('.')[0]} now give other numbers"
        )
    elif isinstance(old, str) and re.search(r"Mixture(General|SameFamily)\(\)", old):
        return None  # recorded without its components, which the probes check
    else:
        return None if old == new else f"{where} was {old!r:.80} and is now {new!r:.80}"
    return next(filter(None, (_first_difference(*pair) for pair in pairs)), None)


def _has_the_default_base(scenario: Record) -> bool:
    proposal = scenario["proposal"]
    return bool(proposal.get("default_base") or proposal.get("base", "a mixture") is None)


def _outdated(settings: Record) -> list[str]:
    """Patterns for the batches of version 1 that this release would compute otherwise."""
    patterns = []
    for index, scenario in enumerate(settings["scenarios"]):
        if "population" in (design := scenario.get("design", {})) and "weights" not in design:
            patterns.append(f"batch-{index}-*.json")  # a population then implied no weights
        elif _has_the_default_base(scenario):
            patterns.append(f"batch-{index}-*-tab-*.json")
    return patterns


def _in_todays_words(old: Record, new: Record) -> Record:
    """Settings of version 1, with today's text for what it wrote otherwise. The probes still check the priors."""
    scenarios = [dict(scenario) for scenario in old["scenarios"]]
    for before, now in zip(scenarios, new["scenarios"], strict=False):
        if (before["prior"] or {}).keys() == (now["prior"] or {}).keys():
            before["prior"] = now["prior"]
        if before["proposal"].get("default_base") and _has_the_default_base(now):
            before["proposal"] = now["proposal"]
    return old | {"scenarios": scenarios}


class Checkpoint:
    def __init__(self, out: Path) -> None:
        self.out, self.folder = out, out / "checkpoint"
        self.header = self.folder / "study.json"
        self.continued = self.folder / "version-2"  # only in a study that was begun under version 1

    def settings(self) -> Record:
        return self._read_header()[1]

    def sampler(self) -> str | None:
        """That of the study begun here, if there is one."""
        return self.settings().get("sampler") if self.header.exists() else None

    def _read_header(self) -> tuple[int, Record]:
        try:
            header = json.loads(self.header.read_text(encoding="utf-8"))
            kind, version, settings = header["format"], header["version"], header["settings"]
        except FileNotFoundError:
            raise TajaxError(f"{str(self.out)!r} holds no study. Check the path.") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise TajaxError(f"{str(self.header)!r} is damaged ({one_line(error)}). Use a new folder.") from None
        if kind != _FORMAT or version > _VERSION:
            raise TajaxError(
                f"{str(self.out)!r} has {kind} version {version}, and this tajax reads up to {_VERSION}. Upgrade tajax."
            )
        return version, settings

    def start(self, settings: Record) -> None:
        """Begin a study here, or check that the one begun earlier is the same."""
        settings = json.loads(json.dumps(settings))
        if not self.header.exists():
            if (self.out / "metrics.csv").exists() or any(self.folder.glob("batch-*")):
                raise TajaxError(f"{str(self.out)!r} already holds results, but not their settings. Use a new folder.")
            write_text(
                self.header, json.dumps({"format": _FORMAT, "version": _VERSION, "settings": settings}, indent=1)
            )
            return
        version, old = self._read_header()
        old = _in_todays_words(old, settings) if version == 1 else old
        if difference := _first_difference(old, settings, ""):
            raise TajaxError(
                f"{str(self.out)!r} holds a study with other settings: {difference}. Use a new folder, or restore them."
            )
        if version == 1 and _outdated(old) and not self.continued.exists():
            self._upgrade(old)

    def _upgrade(self, settings: Record) -> None:
        """Leave every file of version 1 as it is, and go on in a folder beside them. A table never mixes the two."""
        batches = self._outdated_batches(settings)
        earlier = self.out / "results-of-version-1"
        try:
            for path in filter(Path.exists, (self.out / name for name in _RESULTS if batches)):
                earlier.mkdir(exist_ok=True)
                shutil.copy2(path, earlier)
            self.continued.mkdir()
        except OSError as error:
            raise TajaxError(
                f"Cannot write in {str(self.out)!r}: {error.strerror}. Copy the study elsewhere."
            ) from None
        if batches:
            warn(
                f"{len(batches):,} finished batch(es) of this study were made by tajax 0.1, under its old default "
                "proposal or its old weights for a population, so they are run again. Their files are kept in "
                f"{str(self.folder)!r}, and the new ones go to {str(self.continued)!r}."
            )

    def _outdated_batches(self, settings: Record) -> set[Path]:
        return {path for pattern in _outdated(settings) for path in self.folder.glob(pattern)}

    def _batches(self) -> list[Path]:
        paths = set(self.folder.glob("batch-*.json"))
        if self.continued.exists():
            paths -= self._outdated_batches(self.settings())
        return [*sorted(paths), *sorted(self.continued.glob("batch-*.json"))]

    def save(self, task: Task, rows: list[Row]) -> None:
        write_text((self.continued if self.continued.exists() else self.folder) / file_name(task), json.dumps(rows))

    def rows(self) -> Rows:
        """The finished rows, by scenario, size, method and data set; so the batches may be cut otherwise later."""
        found: Rows = {}
        for path in self._batches():
            with contextlib.suppress(ValueError, KeyError, TypeError):  # a damaged batch is simply run again
                found |= by_dataset(json.loads(path.read_text(encoding="utf-8")))
        return found
