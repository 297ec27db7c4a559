"""A posterior's summary in words and aligned columns."""

import math
import re

from tajax.errors import encodable, listed
from tajax.results.record import Record

METHOD_NAMES = {
    "tab": "Theta-augmented posterior",
    "bb": "Bayesian bootstrap",
    "bel": "Bayesian empirical likelihood",
    "gb": "General Bayes",
    "pool": "Pooled posterior",
}


def rounded(value: float, sd: float) -> str:
    """A number with as many digits as its uncertainty makes worth reading."""
    if not sd > 0:
        return f"{value:.12g}"
    decimals = 2 - math.floor(math.log10(sd))
    if -3 <= decimals <= 8:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{min(max(decimals + math.floor(math.log10(max(abs(value), sd))), 2), 16)}e}"


def shown(summary: Record, name: str) -> Record:
    """A parameter's row. Where it may have no mean, the median and half the central 68% interval stand in."""
    row, found = summary["parameters"][name], summary["diagnostics"]
    if "median" not in found:
        return row
    spread = found["robust_sd"][name]
    return row | {"mean": found["median"][name], "sd": spread, "mcse": spread * (math.pi / 2 / row["ess"]) ** 0.5}


def table_cells(summary: Record) -> list[list[str]]:
    """The header and one row of text for each parameter."""
    level = f"{100 * summary['interval']['level']:g}%"
    found = summary["diagnostics"]
    centre, spread = ("median", "robust sd") if "median" in found else ("mean", "sd")
    rows = [["parameter", centre, spread, f"{level} from", "to", "ESS", "R-hat", "MC error"]]
    for name in summary["parameters"]:
        row = shown(summary, name)
        numbers = [rounded(row[key], row["sd"]) for key in ("mean", "sd", "lower", "upper")]
        r_hat = "inf" if row["r_hat"] is None else f"{row['r_hat']:.3f}"
        rows.append([name, *numbers, f"{row['ess']:,.0f}", r_hat, f"{row['mcse']:.2g}"])
    return rows


def ranking_cells(summary: Record) -> list[list[str]]:
    """The same for a ranking, the best first. It has no rows unless one was asked for."""
    if not (ranking := summary.get("ranking")):
        return []
    rows = [["parameter", "rank", f"P({'lowest' if ranking['lowest'] else 'highest'})", "expected loss"]]
    sd = min(shown(summary, name)["sd"] for name in ranking["parameters"])
    for name, row in sorted(ranking["parameters"].items(), key=lambda item: item[1]["rank"]):
        loss = rounded(row["expected_loss"], sd) if sd > 0 else f"{row['expected_loss']:.3g}"
        rows.append([name, str(row["rank"]), f"{row['best']:.3f}", loss])
    return rows


def heading(summary: Record) -> str:
    settings = summary["settings"]
    return (
        f"{METHOD_NAMES[settings['method']]}: {settings['functional']['kind']}, {settings['rows']:,} rows, "
        f"{settings['chains']} x {settings['draws']:,} draws ({settings['sampler']})"
    )


def _design_in_words(design: Record) -> str:
    parts = [
        f"{design[role]:,} {role} by {name}" if role in design else f"{role} {name}"
        for role, name in design["columns"].items()
    ]
    units = "clusters" if design["clusters"] else "rows"
    return f"Design: {', '.join(parts)}. Effective sample size: {design['effective_sample_size']:,.1f} {units}."


def _chance(answer: Record) -> str:
    """With the digits that its error allows. Where no draw disagrees, the draws give only a bound."""
    if answer["value"] in (0, 1):
        bound = min(3 / answer["ess"], 1)
        decimals = max(-math.floor(math.log10(bound)) - 1, 1)
        step = 10**-decimals
        return f"> {1 - step:.{decimals}f}" if answer["value"] else f"< {step:.{decimals}f}"
    decimals = max(-math.floor(math.log10(answer["mcse"])), 2)
    return f"= {answer['value']:.{decimals}f} (MC error {answer['mcse']:.{decimals}f})"


def _two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.12g}"


def answers(summary: Record) -> list[str]:
    """To the questions that the analysis asked."""
    lines = [f"P({text}) {_chance(answer)}" for text, answer in summary.get("probability", {}).items()]
    if factor := summary.get("bayes_factor"):
        point = ", ".join(f"{name} = {x:g}" for name, x in factor["for"].items())
        value = factor["value"]
        odds = f", or {_two_digits(1 / value)} to 1 against" if 1e-300 < value < 0.5 else ""
        lines.append(f"Bayes factor for {point}: {_two_digits(value)}{odds}{' (see the warning)' * factor['doubtful']}")
    if prior := summary.get("prior_for_a_new_group"):
        lines.append(f"Prior for a new group: {prior}")
    if tipping := summary.get("tipping_point"):
        if tipping["weight"] is None:
            when = f"{'holds at every' if tipping['met_at_0'] else 'holds at no'} weight"
        else:
            when = f"holds {'below' if tipping['met_at_0'] else 'above'} a weight of {tipping['weight']:.2f}"
        lines.append(f"Tipping point: {tipping['rule']} {when} on the informative component.")
        lines[-1] += f" The vague one is {_shortened(tipping['vague'])}."
    return lines


def _shortened(text: str) -> str:
    return re.sub(r"\d+\.\d{8,}", lambda number: f"{float(number[0]):.6g}", text)


def _in_rows(worth: float) -> str:
    return "under 1 row" if abs(worth) < 1 else f"about {_two_digits(round(worth))} row{'s' * (abs(worth) >= 1.5)}"


def _prior_in_words(summary: Record) -> list[str]:
    texts = summary["settings"].get("prior") or {}
    mixtures = summary.get("prior_components", {})
    lines = [
        f"Prior: {name} ~ {'a mixture' if name in mixtures and mixtures[name][0]['prior'] is not None else text}"
        for name, text in texts.items()
    ]
    for name, components in mixtures.items():
        for part in components:
            before = "" if part["prior"] is None else f"{part['prior']:.3g} before the data and "
            lines.append(f"  {name}, {_shortened(part['component'])}: weight {before}{part['posterior']:.3f} after")
    if not mixtures and any(re.search(r"Mixture\w+\(\)", text) for text in texts.values()):
        lines.append("  Its components are not recorded. To see them, pass the prior as text to tajax.reweight.")
    if worth := summary.get("prior_worth"):
        amounts = listed([f"{_in_rows(x)} for {name}" for name, x in worth.items()], 3)
        lines.append(f"Beside the data's {summary['settings']['rows']:,} rows, the prior is worth {amounts}.")
    return lines


def remarks(summary: Record) -> list[str]:
    """What a reader should know beside the table, short of a warning."""
    settings, found = summary["settings"], summary["diagnostics"]
    lines = _prior_in_words(summary)
    if pooled := settings.get("pool"):
        own = pooled["parameter"] if pooled["scale"] == "identity" else f"{pooled['scale']}({pooled['parameter']})"
        lines.append(f"In each of {len(pooled['groups']):,} groups, and in a new one, {own} ~ Normal(overall, spread).")
    if found.get("competing_causes"):
        lines.append(f"Competing causes: {listed(found['competing_causes'])}")
    if "labelled_rows" in found:
        weights = listed([f"{weight:.2f} for {name}" for name, weight in found["lambda"].items()], 4)
        lines.append(f"Labelled rows: {found['labelled_rows']:,}. The predictions' weight lambda: {weights}.")
    if "cases" in found:
        lines.append("The case, coded 1: " + ", ".join(f"{name} = {label}" for name, label in found["cases"].items()))
    lines += [f"Order in {name}: {' < '.join(labels)}" for name, labels in found.get("rankings", {}).items()]
    if "comparison" in found:
        lines.append(f"Compared: {found['comparison']}")
    if found.get("first_stage_f"):
        lines.append("First-stage F: " + ", ".join(f"{x:.3g} for {name}" for name, x in found["first_stage_f"].items()))
    if design := settings.get("design"):
        lines.append(_design_in_words(design))
    if "where" in settings:
        lines.append(f"Where {settings['where']}: {settings['excluded_rows']:,} other row(s) were left out.")
    if settings["dropped_rows"]:
        lines.append(f"Dropped {settings['dropped_rows']:,} row(s) with missing values.")
    if found.get("acceptance_rate") is not None:
        lines.append(f"Acceptance rate: {found['acceptance_rate']:.1%}")
    if failed := sum(found.get("failed_solves", {}).values()):
        lines.append(f"Failed solves: {failed:,}")
    if "propensity_range_1" in found:
        ranges = [found[key] for key in ("propensity_range_1", "propensity_range_0") if key in found]
        # Propensities that are fitted once, as by cross-fitting, are clipped before any draw.
        is_refitted = "clipped_draws" in found and "folds" not in found
        in_draws = f" and in {found['clipped_draws']:.2%} of the draws" if is_refitted else ""
        lines.append(
            f"Propensities: {min(low for low, _ in ranges):.3g} to {max(high for _, high in ranges):.3g}; clipped in "
            f"{found['rows_clipped']:,} row(s) of the data{in_draws}."
        )
    return lines


def printable(text: str) -> str:
    """Keep a name from a file from steering the terminal, or from stopping a stream that has no such letters."""
    return encodable("".join(character if character.isprintable() else " " for character in text))


def spreadsheet_safe(cell: object) -> object:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def aligned(rows: list[list[str]]) -> list[str]:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def as_text(summary: Record, with_warnings: bool = True) -> str:
    tables = aligned(table_cells(summary)), aligned(ranking_cells(summary))
    notes = remarks(summary) + [f"Warning: {message}" for message in summary["warnings"] if with_warnings]
    paragraphs = filter(None, [[heading(summary)], *tables, answers(summary), notes])
    return "\n\n".join("\n".join(map(printable, lines)) for lines in paragraphs)
