"""The results of an analysis with `by`: one table for all groups, in text, as a file and as a page."""

import dataclasses
from collections.abc import Mapping
from html import escape
from pathlib import Path

import pandas as pd

from tajax.data.labels import Label
from tajax.errors import TajaxError, collecting_warnings
from tajax.results.decisions.questions import Questions
from tajax.results.display.html_table import table_html, warnings_html
from tajax.results.display.text import aligned, answers, printable, ranking_cells, spreadsheet_safe, table_cells
from tajax.results.posterior import Posterior
from tajax.results.record import Record
from tajax.results.report import figure_html, page_html
from tajax.results.storage import write_text

TABLE_NAME = "groups.csv"


@dataclasses.dataclass(frozen=True)
class Groups:
    by: str
    summaries: dict[str, Record]  # of each group that was fitted
    failures: dict[str, str]
    marks: dict[str, tuple[float, float, float]]  # the mean and interval of the `lead` parameter
    lead: str

    @classmethod
    def of(
        cls,
        by: str,
        posteriors: Mapping[Label, Posterior],
        failures: Mapping[Label, str],
        questions: Questions,
        level: float,
        kind: str,
    ) -> "Groups":
        summaries, lead = {}, ""
        for label, posterior in posteriors.items():
            with collecting_warnings(quiet=True):  # each summary holds its own
                try:
                    summaries[str(label)] = questions.summary(posterior, level, kind)
                except TajaxError as error:  # a question that one group cannot answer must not cost the others
                    summary = summaries[str(label)] = Questions().summary(posterior, level, kind)
                    summary["warnings"].append(f"The questions have no answer: {error}")
            lead = lead or list(posterior.draws)[0 if (cache := posterior._cache) is None else cache.indices[0]]
        rows = {label: each["parameters"][lead] for label, each in summaries.items() if lead in each["parameters"]}
        marks = {label: (row["lower"], row["mean"], row["upper"]) for label, row in rows.items()}
        return cls(by, summaries, {str(label): message for label, message in failures.items()}, marks, lead)

    def to_dict(self) -> Record:
        return {"by": self.by, "groups": self.summaries, "failures": self.failures}

    def frame(self) -> pd.DataFrame:
        """A row for each group and parameter, and one for each group that failed."""
        rows = []
        for label, summary in self.summaries.items():
            about = {f"P({text})": answer["value"] for text, answer in summary.get("probability", {}).items()}
            about |= {"bayes_factor": summary["bayes_factor"]["value"]} if "bayes_factor" in summary else {}
            about |= {"tipping_point": summary["tipping_point"]["weight"]} if "tipping_point" in summary else {}
            about |= {"rows": summary["settings"]["rows"], "warning": " ".join(summary["warnings"]), "failure": ""}
            ranks = summary.get("ranking", {}).get("parameters", {})
            parameters = summary["parameters"].items()
            rows += [
                {"group": label, "parameter": name, **row, **ranks.get(name, {}), **about} for name, row in parameters
            ]
        rows += [{"group": label, "failure": message} for label, message in self.failures.items()]
        return pd.DataFrame(rows).astype({"rows": "Int64"})

    def _cells(self) -> list[list[str]]:
        rows: list[list[str]] = []
        for label, summary in self.summaries.items():
            header, *own = table_cells(summary)
            rows = rows or [[self.by, "rows", *header]]
            rows += [[label, f"{summary['settings']['rows']:,}", *row] for row in own]
        return rows

    def _answers(self) -> list[str]:
        lines = []
        for label, summary in self.summaries.items():
            own = answers(summary)
            if cells := ranking_cells(summary):
                own.append(f"{cells[1][0]} ranks first, with {cells[0][2]} = {cells[1][2]}")
            lines += [f"{self.by} {label}: {line}" for line in own]
        return lines

    def _troubles(self) -> list[str]:
        failed = [f"{self.by} {label} failed: {message}" for label, message in self.failures.items()]
        return failed + [
            f"{self.by} {label}: {text}" for label, each in self.summaries.items() for text in each["warnings"]
        ]

    def _heading(self) -> str:
        return f"{len(self.summaries):,} group(s) by {self.by}" + f", and {len(self.failures):,} that failed" * bool(
            self.failures
        )

    def as_text(self) -> str:
        paragraphs = filter(None, [[self._heading()], aligned(self._cells()), self._answers(), self._troubles()])
        return "\n\n".join("\n".join(map(printable, lines)) for lines in paragraphs)

    def write_table(self, out: Path) -> None:
        write_text(out / TABLE_NAME, self.frame().map(spreadsheet_safe).to_csv(index=False, lineterminator="\n"))

    def as_html(self, title: str, config: str, level: float) -> str:
        from tajax.results.display.forest_plot import groups_figure  # which imports Matplotlib

        figure = groups_figure(self.marks, f"{self.lead}: mean and {100 * level:g}% interval")
        body = (
            f'<p class="quiet">{escape(self._heading())}</p>{table_html(self._cells())}'
            f"<p>{'<br>'.join(map(escape, self._answers()))}</p>{warnings_html(self._troubles())}"
            + figure_html(
                "The groups", "Each group is fitted by itself. Add [pool] to let them share strength.", figure
            )
        )
        return page_html(title, body, config)
