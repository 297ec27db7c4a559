"""The `tajax` command. JAX is imported only once there is work to do."""

import gc
import inspect
import logging
import os
import re
import secrets
import shlex
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import cyclopts
from cyclopts import Parameter

from tajax.errors import TajaxError, TajaxWarning
from tajax.results.display.text import as_text, printable
from tajax.results.record import Record
from tajax.version import __version__

if TYPE_CHECKING:
    from tajax.config.analysis import Analysis, Output
    from tajax.methods.each import Posteriors
    from tajax.results.posterior import Posterior

app = cyclopts.App(
    name="tajax",
    help="Bayesian inference for any estimator, with a prior on just that quantity.",
    version=__version__,
    default_parameter=Parameter(negative=()),
)
Reading = Annotated[str | None, Parameter(group="Reading the file")]
DesignColumn = Annotated[str | None, Parameter(group="Design")]
Grouping = Annotated[str | None, Parameter(group="Groups and pooling")]
Sampling = Annotated[int | None, Parameter(group="Sampling")]


@app.command
def run(config: Path, /, *, out: Path | None = None, json: bool = False) -> None:
    """Run the analysis that a TOML file describes.

    Args:
        config: The config. Its data path is relative to it.
        out: A folder for the saved posterior, summary.json and report.html.
        json: Print the summary as JSON.
    """
    from tajax.config.analysis import read_analysis

    _analyse(read_analysis(config), config.parent, out, json)


@app.command
def fit(
    file: Path,
    /,
    *,
    functional: Annotated[str, Parameter(group="Functional")],
    by_group: Annotated[str | None, Parameter(group="Functional")] = None,
    derived: Annotated[list[str] | None, Parameter(group="Functional")] = None,
    prediction_powered: Annotated[list[str] | None, Parameter(group="Functional")] = None,
    method: Annotated[str | None, Parameter(group="Model")] = None,
    prior: Annotated[list[str] | None, Parameter(group="Model")] = None,
    base: Annotated[list[str] | None, Parameter(group="Model")] = None,
    concentration: Annotated[float | None, Parameter(group="Model")] = None,
    grid: Annotated[float | None, Parameter(group="Model")] = None,
    by: Grouping = None,
    pool: Grouping = None,
    overall: Grouping = None,
    spread: Grouping = None,
    scale: Grouping = None,
    missing: Reading = None,
    counts: Reading = None,
    where: Reading = None,
    clusters: DesignColumn = None,
    strata: DesignColumn = None,
    weights: DesignColumn = None,
    population: DesignColumn = None,
    separator: Reading = None,
    decimal: Reading = None,
    encoding: Reading = None,
    sheet: Reading = None,
    missing_values: Annotated[list[str] | None, Parameter(group="Reading the file")] = None,
    sampler: Annotated[str | None, Parameter(group="Sampling")] = None,
    draws: Sampling = None,
    chains: Sampling = None,
    seed: Sampling = None,
    prior_draws: Sampling = None,
    probability: Annotated[list[str] | None, Parameter(group="Decisions")] = None,
    threshold: Annotated[float | None, Parameter(group="Decisions")] = None,
    bayes_factor: Annotated[list[str] | None, Parameter(group="Decisions")] = None,
    ranking: Annotated[list[str] | None, Parameter(group="Decisions")] = None,
    lowest: Annotated[bool | None, Parameter(group="Decisions")] = None,
    credibility: float | None = None,
    interval: str | None = None,
    out: Path | None = None,
    json: bool = False,
    **arguments: object,
) -> None:
    """Run one analysis without a config.

    Args:
        file: The data.
        functional: The kind of functional, such as mean, quantile, linear_regression or ate.
        by_group: A column of groups, within each of which the functional is fitted. --contrast then compares them.
        derived: A further parameter, such as "odds_ratio=exp(smoke)"; repeat it for several.
        prediction_powered: A column with few labels and its prediction, such as "y=judge"; repeat it for several.
        method: tab (the default), or one of its competitors: bb, bel or gb.
        prior: Such as "mean=Normal(3, 2)"; repeat it for several parameters.
        base: Such as "y=Normal(0, 10)"; repeat it for every column.
        concentration: The Dirichlet process's concentration.
        grid: The width to which continuous columns are rounded.
        by: A column of groups, each of which gets an analysis of its own.
        pool: A parameter to pool across those groups.
        overall: The prior for the groups' mean, on the pooling scale, such as "Normal(0, 5)".
        spread: The prior for their sd, such as "HalfNormal(1)".
        scale: The pooling scale: identity, log or logit.
        missing: "drop" leaves out rows with a missing value; by default they are an error.
        counts: A column that says how often each row was observed.
        where: A condition such as "age >= 65"; only rows that meet it are analysed.
        clusters: A column whose labels mark the rows that were sampled together.
        strata: A column of the groups within which they were sampled.
        weights: A column of sampling weights.
        population: A column of how many clusters, or else rows, each stratum had to choose from.
        separator: The character between cells.
        decimal: "." or ",".
        encoding: The file's encoding.
        sheet: The workbook's sheet.
        missing_values: A cell that means "no value"; repeat it for several.
        sampler: auto, mh, importance, grid or smc.
        draws: The draws in each chain (10,000).
        chains: The number of chains (4).
        seed: The seed (0).
        prior_draws: How many draws estimate q; by default, as many as needed.
        probability: A comparison such as "ate > 0", whose probability is reported; repeat it for several.
        threshold: The probability at which the first of those counts as shown, for a tipping point (0.975).
        bayes_factor: A point value such as "ate=0", to set against the prior; repeat it for several parameters.
        ranking: A vector such as "mean", whose entries get their chances of being the highest; or repeat it for names.
        lowest: Rank the lowest first.
        credibility: The interval's probability (0.95).
        interval: equal-tailed or hdi.
        out: A folder for the saved posterior, summary.json and report.html.
        json: Print the summary as JSON.
    """
    options = {name: value for name, value in locals().items() if value is not None}
    from tajax.config.analysis import Analysis, FileSection
    from tajax.config.reading import validated

    def take(*names: str) -> dict[str, object]:
        return {name: options.pop(name) for name in names if name in options}

    take("file", "functional", "out", "json", "arguments")
    for name in options.keys() & {"prior", "base", "derived"}:
        options[name] = _assignments(options[name], name)
    if bayes_factor:
        options["bayes_factor"] = {name: float(x) for name, x in _assignments(bayes_factor, "bayes-factor").items()}
    if prediction_powered:
        options["prediction_powered"] = {"predictions": _assignments(prediction_powered, "prediction-powered")}
    if pooling := take("pool", "overall", "spread", "scale"):
        if pooling.pop("pool", None) is None:
            raise TajaxError(f"--{next(iter(pooling))} is for pooling. Name the parameter with --pool, or remove it.")
        options["pool"] = {"parameter": pool, **pooling}
    if by_group is not None:  # --contrast is then that of the groups
        options["by_group"] = {"group": by_group, "contrast": arguments.pop("contrast", None) or "difference"}
    arguments = {name: x[0] if isinstance(x, list) and len(x) == 1 else x for name, x in arguments.items()}
    settings: dict[str, object] = {
        "data": str(file),
        "file": take(*FileSection.model_fields),
        "design": take("clusters", "strata", "weights", "population"),
        "proposal": take("base", "concentration", "grid"),
    }
    settings |= take(*Analysis.model_fields)
    _analyse(validated(Analysis, settings | {"functional": {"kind": functional, **arguments}}), Path(), out, json)


def _add_functional_flags() -> None:
    """Put them in the place of `fit`'s **arguments. That imports JAX, so it waits until the command is asked for."""
    from tajax.config.flags import functional_flags

    signature = inspect.signature(fit)
    file, kind, *others, last = signature.parameters.values()
    if last.kind is not last.VAR_KEYWORD:
        return
    flags = {
        name: Annotated[flag.type | None, Parameter(group="Functional", help=flag.help)]
        for name, flag in functional_flags().items()
    }
    added = [inspect.Parameter(name, kind.kind, default=None, annotation=flag) for name, flag in flags.items()]
    fit.__annotations__ |= flags
    vars(fit)["__signature__"] = signature.replace(parameters=[file, kind, *added, *others])


@app.command
def pool(
    files: list[Path],
    /,
    *,
    parameter: str,
    overall: str | None = None,
    spread: str | None = None,
    scale: str = "identity",
    draws: Sampling = None,
    chains: Sampling = None,
    seed: Sampling = None,
    probability: Annotated[list[str] | None, Parameter(group="Decisions")] = None,
    ranking: Annotated[list[str] | None, Parameter(group="Decisions")] = None,
    lowest: Annotated[bool | None, Parameter(group="Decisions")] = None,
    credibility: float = 0.95,
    interval: str = "equal-tailed",
    out: Path | None = None,
    json: bool = False,
) -> None:
    """Pool one parameter across saved posteriors of separate rows.

    Args:
        files: Saved posteriors, or folders that tajax run wrote. Their names label the groups.
        parameter: The parameter to pool.
        overall: The prior for the groups' mean, on the pooling scale, such as "Normal(0, 5)".
        spread: The prior for their sd, such as "HalfNormal(1)".
        scale: The pooling scale: identity, log or logit.
        draws: The draws in each chain (2,500).
        chains: The number of chains (4).
        seed: The seed (0).
        probability: A comparison such as "new > 0", whose probability is reported; repeat it for several.
        ranking: The parameter's name, to give each group's chance of being the highest.
        lowest: Rank the lowest first.
        credibility: The interval's probability.
        interval: equal-tailed or hdi.
        out: A folder for the pooled posterior, summary.json and report.html.
        json: Print the summary as JSON.
    """
    given = {
        name: value for name, value in locals().items() if name not in ("files", "out", "json") and value is not None
    }
    import tajax
    from tajax.config.analysis import Output
    from tajax.results.decisions.conditions import Condition
    from tajax.results.decisions.questions import Questions
    from tajax.results.posterior import FILE_NAME

    places = [path.resolve().parent if path.name == FILE_NAME else path.resolve() for path in files]
    labels = [place.name.removesuffix(".npz") for place in places]
    if len(set(labels)) < len(labels):
        raise TajaxError(
            f"Two posteriors are named {max(labels, key=labels.count)!r}. Give each once, under a name of its own."
        )
    words = ["tajax", "pool", *map(str, files)]
    for name, value in given.items():
        for each in value if isinstance(value, list) else [value]:
            words += [f"--{name}"] if each is True else [f"--{name}", str(each)]
    questions = Questions([Condition.of(text) for text in probability or ()], ranked=ranking, lowest=bool(lowest))
    output = Output(questions, credibility, interval, f"{parameter}, pooled", shlex.join(words), is_a_command=True)
    if out is not None:
        if out.resolve() in places:
            raise TajaxError(
                f"{str(out)!r} holds one of the posteriors, which would be overwritten. Choose another --out."
            )
        _check_writable(out)
    posteriors = {label: tajax.load(path) for label, path in zip(labels, files, strict=True)}
    sampling = {name: given[name] for name in ("draws", "chains", "seed") if name in given}
    _answer(output, tajax.pool(posteriors, parameter, overall, spread, scale, **sampling), out, json)


@app.command
def study(config: Path, /, *, out: Path, scheduler: str | None = None, quiet: bool = False) -> None:
    """Run the simulation study that a TOML file describes, or resume it.

    Args:
        config: The config.
        out: A folder for metrics.csv, the other results and the checkpoint.
        scheduler: The address of a Dask scheduler, to run on its workers. This process then keeps to the CPU.
        quiet: Show no progress.
    """
    import jax

    if scheduler is not None:  # before JAX starts on a GPU, whose memory the workers need
        jax.config.update("jax_platforms", "cpu")
        logging.getLogger("distributed.client").disabled = True  # we report a lost scheduler ourselves
    from tajax.config.study import read_study

    settings = read_study(config)
    _check_writable(out)
    print(settings.run(out=out, client=scheduler, progress=not quiet))


def _assignments(items: Sequence[str], option: str) -> dict[str, str]:
    forms = {"derived": (r"\S.*", "exp(x)"), "bayes-factor": (r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*", "0")}
    forms["prediction-powered"] = r"[^\s=()][^=()]*|[^=()]*\(.*\)[^=()]*", "judge"
    pairs = {}
    right, example = forms.get(option, (r"[\w.]+\s*\(.*", "Normal(3, 2)"))
    for item in items:
        if not (match := re.fullmatch(rf"\s*(.+?)\s*[=~]\s*({right})", item)):
            raise TajaxError(f'Cannot read --{option} {item!r}. Write it like "name={example}".')
        if match[1] in pairs:
            raise TajaxError(f"--{option} names {match[1]!r} twice. Remove one.")
        pairs[match[1]] = match[2]
    return pairs


def _check_writable(folder: Path) -> None:
    """Fail before a long fit, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, tempfile tries new names almost for ever in a folder that is denied.
        probe = folder / f".{secrets.token_hex(8)}"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise TajaxError(
            f"Cannot write to the folder {str(folder)!r}: {error.strerror}. Choose another --out."
        ) from None


def _analyse(analysis: "Analysis", folder: Path, out: Path | None, json: bool) -> None:
    from tajax.config.out_folder import check_keeps_the_users_table

    if out is not None:
        _check_writable(out)
        if analysis.by is not None:
            check_keeps_the_users_table(out)
    log = logging.getLogger("tajax")
    log.disabled = not json  # the printed summary counts the dropped rows itself
    try:
        output, found = analysis.output, analysis.run(folder)
    finally:
        log.disabled = False
    if not isinstance(found, Mapping):
        _answer(output, found, out, json)
    elif analysis.pool is None:
        _show_groups(output, found, out, json)
    else:
        try:
            pooled = analysis.pool.run(found, analysis.chains, analysis.seed)
        except TajaxError:  # which must not cost the groups' fits
            _show_groups(output.without_questions(), found, out, json)
            raise
        _answer(output if out is None else output.beside(found), pooled, out, json)


def _show_groups(output: "Output", each: "Posteriors", out: Path | None, json: bool) -> None:
    from tajax.config.analysis import as_json

    groups = output.groups(each)
    try:
        print(as_json(groups.to_dict()) if json else groups.as_text(), flush=True)
    finally:
        if out is not None:
            output.write_groups(groups, out)


def _answer(output: "Output", posterior: "Posterior", out: Path | None, json: bool) -> None:
    try:
        summary = output.summarise(posterior)
    except TajaxError:  # a question that cannot be answered must not cost the fit
        output = output.without_questions()
        _show(output, posterior, output.summarise(posterior), out, json)
        raise
    _show(output, posterior, summary, out, json)


def _show(output: "Output", posterior: "Posterior", summary: Record, out: Path | None, json: bool) -> None:
    from tajax.config.analysis import as_json

    try:
        print(as_json(summary) if json else as_text(summary, with_warnings=False), flush=True)
    finally:  # even if whoever read our output has gone
        if out is not None:
            output.write(posterior, summary, out)


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    gc.set_threshold(50_000)  # importing and tracing make millions of objects, and next to no garbage
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # an ASCII terminal must not turn a label into a crash
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", TajaxWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if "fit" in (sys.argv[1:] if arguments is None else arguments)[:2]:
                _add_functional_flags()
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            command(*bound.args, **bound.kwargs)
    except (TajaxError, cyclopts.CycloptsError) as error:
        _say("error", error)
        sys.exit(1 if isinstance(error, TajaxError) else 2)
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
