"""A study's tables, and the files that hold them."""

import dataclasses
import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tajax.engine import machine, runtime
from tajax.errors import TajaxError, encodable, warn
from tajax.results.display.text import spreadsheet_safe
from tajax.results.record import Record
from tajax.results.storage import replacing, replacing_together, write_text
from tajax.studies.checkpoint import Checkpoint, Rows
from tajax.studies.metrics import metrics_frame, results_frame
from tajax.studies.success import success_frame
from tajax.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """What a study found.

    Attributes:
        metrics: A row for each scenario, size, method and parameter.
        results: A row for each data set and parameter.
        settings: What was run, as plain data.
    """

    metrics: pd.DataFrame
    results: pd.DataFrame
    settings: Record

    @classmethod
    def of(cls, settings: Record, rows: Rows) -> "StudyResult":
        ordered = (
            row
            for scenario in settings["scenarios"]
            for n in settings["sizes"]
            for method in settings["methods"]
            for dataset in range(settings["datasets"])
            for row in rows.get((scenario["name"], n, method, dataset), [])
        )
        results = results_frame(ordered, any("success" in scenario for scenario in settings["scenarios"]))
        return cls(metrics_frame(results), results, settings)

    def plot(self) -> "Figure":
        """Coverage against sample size, as a Matplotlib figure."""
        from tajax.studies.plot import coverage_figure

        return coverage_figure(self.metrics, self.settings["level"])

    def plot_success(self) -> "Figure":
        """The share of data sets that meet their scenario's rule of `success`, against the true effect and n."""
        from tajax.studies.plot import success_figure

        if "success" not in self.metrics:
            raise TajaxError('No scenario has a rule. Give one, as in success=("ate > 0", 0.975), and run again.')
        return success_figure(success_frame(self.metrics, self.settings))

    def write(self, out: Path, workers: int | None) -> None:
        with replacing_together(out) as folder:
            self._write(folder, workers)

    def _write(self, out: Path, workers: int | None) -> None:
        for name, frame in (("results.csv", self.results), ("metrics.csv", self.metrics)):
            write_text(out / name, frame.map(spreadsheet_safe).to_csv(index=False, lineterminator="\n"))
        versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "numpyro")}
        record = {
            "settings": self.settings,
            "versions": {"tajax": __version__, "python": platform.python_version()} | versions,
            "devices": [f"{device.platform}: {device.device_kind}" for device in runtime.devices()],
            "cores": machine.cores(),
            "dask_workers": workers,
        }
        write_text(out / "run.json", json.dumps(record, indent=2) + "\n")
        plots = {"coverage": self.plot} | ({"success": self.plot_success} if "success" in self.metrics else {})
        for name, plot in plots.items():
            with replacing(out / f"{name}.png") as stream:
                plot().savefig(stream, format="png", dpi=130)

    def __repr__(self) -> str:
        shown = self.metrics[["scenario", "n", "method", "parameter", "coverage", "size", "bias", "risk", "failed"]]
        tables = [shown]
        if "success" in self.metrics:
            columns = ["scenario", "n", "method", "rule", "success", "success_se", "which is"]
            tables.append(success_frame(self.metrics, self.settings)[columns])
        shares = dict.fromkeys(("coverage", "success", "success_se"), "{:.3f}".format)
        texts = (
            table.to_string(index=False, float_format="{:.3g}".format, na_rep="", formatters=shares) for table in tables
        )
        return encodable("\n\n".join(texts))


def load_study(out: str | os.PathLike[str]) -> StudyResult:
    """Open the study in a folder, from its checkpoint. An unfinished one gives what it has, with a warning."""
    checkpoint = Checkpoint(Path(out).expanduser())
    settings, rows = checkpoint.settings(), checkpoint.rows()
    total = len(settings["scenarios"]) * len(settings["sizes"]) * len(settings["methods"]) * settings["datasets"]
    if len(rows) < total:
        warn(f"This study has finished {len(rows):,} of its {total:,} fits. Run it again to finish it.")
    return StudyResult.of(settings, rows)
