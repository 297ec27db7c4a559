"""A posterior as one self-contained page of HTML, to show to others."""

import base64
import io
import json
from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING

from tajax.errors import collecting_warnings
from tajax.results.decisions.questions import Questions
from tajax.results.display.html_table import summary_html, table_html
from tajax.results.display.text import answers, ranking_cells, rounded, shown
from tajax.results.posterior import Posterior
from tajax.results.record import Record
from tajax.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; }
body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; overflow-wrap: anywhere; } h2 { font-size: 1.15rem; margin-top: 2.2rem; }
.quiet, figcaption { color: #555; font-size: 0.9rem; } .lead { font-size: 1.15rem; }
.wide { overflow-x: auto; } table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.8rem; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
.warning { border-left: 4px solid #e69f00; background: #fff6e5; padding: 0.6rem 1rem; }
figure { margin: 0; } img { max-width: 100%; height: auto; }
pre { background: #f5f5f5; padding: 1rem; white-space: pre-wrap; overflow-wrap: anywhere; font-size: 0.85rem; }
"""
# Even if some text escaped our escaping, the page could load and run nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _pictures(posterior: Posterior, level: float, questions: Questions) -> Iterator[tuple[str, str, "Figure"]]:
    from tajax.results.display.plots import has_point_masses  # which imports Matplotlib

    has_prior = posterior._cache is not None
    explanation = (
        "The posterior is the prior times the effective likelihood, which is what the data say. "
        "The proposal's posterior is the result before the prior is applied."
    )
    if "pool" in posterior.settings:
        caption = "Each group is pulled towards the overall effect, and the more so the less its own data say."
        yield "The groups, before and after pooling", caption, posterior.plot_forest(level)
    yield (
        "The result",
        explanation if has_prior else "The posterior, with its interval shaded.",
        posterior.plot(level=level),
    )
    if len(posterior.draws) > 1:
        yield (
            "Parameters together",
            "A tilted region means that the two are hard to tell apart.",
            posterior.plot_joint(),
        )
    if tipping := questions.tipping(posterior):
        from tajax.results.display.tipping_plot import tipping_figure  # which imports Matplotlib

        caption = (
            "The weight is how far the informative component is trusted before the data: at 0 nothing is borrowed."
        )
        with collecting_warnings(quiet=True):  # the summary has them
            figure = tipping_figure(tipping, level)
        yield "The tipping point", caption, figure
    if has_prior and not has_point_masses(posterior):
        caption = "A flat line means that the answer rests on the data. A slope means that it rests on the prior too."
        yield "How much the prior matters", caption, posterior.plot_sensitivity(level=level)
    for column in list(posterior.settings.get("predict") or ())[:6]:
        yield (
            f"The distribution of {column}",
            "The band holds for each value by itself.",
            posterior.predictive.plot(column, level),
        )
    yield "The draws", "The chains should overlap, with no trends and no long flat stretches.", posterior.plot_trace()


def figure_html(title: str, caption: str, figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = base64.b64encode(image.getvalue()).decode()
    return (
        f'<h2>{escape(title)}</h2><figure><img width="{round(100 * figure.get_figwidth())}" alt="{escape(title)}" '
        f'src="data:image/png;base64,{source}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _ranking_html(summary: Record) -> str:
    if not (cells := ranking_cells(summary)):
        return ""
    caption = "The expected loss of a choice is how far it falls short of the best one, on average."
    return f'<h2>Which is best</h2>{table_html(cells)}<p class="quiet">{caption}</p>'


def page_html(title: str, body: str, config: str, is_a_command: bool = False) -> str:
    """`config` repeats the run: the text of a config, or a command."""
    advice = "<p>Save this config and pass it to <code>tajax run</code>. The data's path is relative to it.</p>"
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1>
{body}
<h2>Repeating this run</h2>{"" if is_a_command else advice}<pre>{escape(config)}</pre>
<p class="quiet">Made by tajax {__version__}. θ-augmentation is due to Meng and Stephens, arXiv:2204.09862.</p>
</body></html>
"""


def report_body(posterior: Posterior, summary: Record, questions: Questions) -> str:
    level, cache = summary["interval"]["level"], posterior._cache
    name = list(posterior.draws)[0 if cache is None else cache.indices[0]]
    mean, lower, upper = (
        rounded(shown(summary, name)[key], shown(summary, name)["sd"]) for key in ("mean", "lower", "upper")
    )
    scale = posterior.settings.get("pool", {}).get("scale", "identity")
    on_scale = "" if scale == "identity" else f" on the {scale} scale"
    record = json.dumps(
        {"settings": summary["settings"], "diagnostics": summary["diagnostics"]}, indent=2, ensure_ascii=False
    )
    return f"""<p class="lead"><b>{escape(name)}</b> is about <b>{mean}</b>{on_scale},
and lies between {lower} and {upper} with probability {100 * level:g}%.</p>
{"".join(f'<p class="lead">{escape(line)}</p>' for line in answers(summary))}
{summary_html(summary)}
{"" if summary["warnings"] else "<p>There were no warnings.</p>"}
{_ranking_html(summary)}
{"".join(figure_html(*picture) for picture in _pictures(posterior, level, questions))}
<details><summary>All settings and diagnostics</summary><pre class="record">{escape(record)}</pre></details>"""
