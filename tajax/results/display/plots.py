"""Pictures of a posterior. Figures are made without pyplot, so they need no screen and leave no global state."""

import functools
import io
from collections.abc import Sequence

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import ndimage

from tajax.engine.point_masses import point_masses
from tajax.errors import TajaxError, unknown
from tajax.results.decisions.effective_likelihood import likelihood_of, sole_likelihood
from tajax.results.decisions.stated_prior import StatedPrior
from tajax.results.record import Result
from tajax.results.reweighting_cache import required
from tajax.results.smoothing import smoothed

Names = str | Sequence[str] | None
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#E69F00", "#009E73", "#777777"
_MOST_PANELS = 12
_POINTS = 401
RELIABLE = 200


class Figure(matplotlib.figure.Figure):
    """Shows in a notebook even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def panels(count: int, across: int, height: float = 2.9) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    down = -(-count // across)
    figure = Figure(figsize=(max(4 * across, 8), height * down + (1 if count == 1 else 0.5)), layout="constrained")
    grid = list(figure.subplots(down, across, squeeze=False, gridspec_kw={"wspace": 0.06}).ravel())
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[count:]:
        axes.set_visible(False)
    return figure, grid[:count]


def legend(figure: Figure, grid: Sequence[Axes]) -> None:
    entries = {label: handle for axes in grid for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=5,
        frameon=False,
        fontsize=8.5,
        columnspacing=1.2,
    )


def chosen(posterior: Result, parameters: Names, most: int = _MOST_PANELS) -> list[str]:
    """The parameters to draw. By default the first few, starting with those that have a prior."""
    names, cache = list(posterior.draws), posterior._cache
    if parameters is None:
        most = min(most, 3) if "pool" in posterior.settings else most  # the forest plot shows the groups
        first = [] if cache is None else [names[position] for position in cache.indices]
        return list(dict.fromkeys(first + names))[:most]
    picked = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in picked:
        if name not in names:
            raise unknown("parameter", name, names)
    if not picked:
        raise TajaxError("Name at least one parameter to draw.")
    return picked


def _masses(values: np.ndarray, weights: np.ndarray | None, points: np.ndarray) -> np.ndarray:
    """The share of the draws that falls on each of the ascending `points`, up to rounding."""
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, values)
    is_on_it = np.abs(values - points[nearest]) <= 1e-3 * np.ptp(points) / len(points)
    weights = np.ones(len(values)) if weights is None else weights
    return np.bincount(nearest, weights * is_on_it, len(points)) / weights.sum()


def _likelihood_at(posterior: Result, name: str, points: np.ndarray) -> np.ndarray | None:
    """With 1 at its highest, and NaN where the draws that were made do not show it. None if it has no curve."""
    try:
        curve = likelihood_of(posterior, name, "A plot").curve
    except TajaxError:  # the prior ties this parameter to others
        return None
    if curve is None or not np.any(is_known := curve.covers(points)):
        return None
    logs = np.where(is_known, curve(points), np.nan)
    return np.exp(logs - np.nanmax(logs))


def _point_masses_of_the_prior(posterior: Result, name: str) -> list[float]:
    if "moved_share" not in posterior.diagnostics or (prior := StatedPrior.of(posterior)) is None:
        return []
    return [value for value, _ in line.landmarks.atoms] if (line := prior.on_a_line(name)) else []


def has_point_masses(posterior: Result) -> bool:
    return any(_point_masses_of_the_prior(posterior, name) for name in chosen(posterior, None, 1))


def _draw_update(axes: Axes, posterior: Result, name: str, level: float) -> None:
    cache = posterior._cache
    position = list(posterior.draws).index(name)
    draws = posterior.draws[name].ravel()[:: max(posterior.draws[name].size // 50_000, 1)]
    slot = None if cache is None or position not in cache.indices else list(cache.indices).index(position)
    ends = np.concatenate(
        [
            np.quantile(values, [0.002, 0.998])
            for values in (draws, draws if cache is None else cache.unweighted[position])
        ]
    )
    margin = np.ptp(ends) / 8 or max(abs(ends[0]) * 1e-6, 1e-6)
    discrete = slot is not None and posterior.settings["discrete_prior"]
    line = (
        np.arange(ends.min() - 1, ends.max() + 2).round()
        if discrete
        else np.linspace(ends.min() - margin, ends.max() + margin, _POINTS)
    )
    # Under a continuous prior, or none, coarse point masses are drawn as stems: a curve would show only its kernel.
    atoms = {
        x: float(np.mean(draws == x)) for x in _point_masses_of_the_prior(posterior, name) if line[0] < x < line[-1]
    }
    if (spread := 1 - sum(atoms.values())) > 0:
        draws = draws[~np.isin(draws, list(atoms))]
    masses = point_masses(draws)
    stems = not discrete and masses.are_coarse and masses.shares.sum() > 0.8
    points = line
    if stems:
        proposed = masses if cache is None else point_masses(cache.unweighted[position])
        points = np.union1d(masses.heavy, proposed.heavy)
    curve = _masses if discrete or stems else smoothed
    plot = functools.partial(
        axes.plot, marker="o" if discrete or stems else "", markersize=4, linestyle="" if stems else "-"
    )
    result = curve(draws, None, points) * spread
    lower, upper = posterior.interval(level)[name]
    inside = (points >= lower) & (points <= upper)
    label = f"{100 * level:g}% interval"
    if stems:
        axes.vlines(points[inside], 0, result[inside], color=BLUE, alpha=0.18, linewidth=9, label=label)
        axes.vlines(points, 0, result, color=BLUE, linewidth=2.2)
    else:
        axes.fill_between(points, result, where=inside, color=BLUE, alpha=0.18, linewidth=0, label=label)
    plot(points, result, color=BLUE, linewidth=2.2, label="posterior", zorder=3)
    if cache is not None:
        alone = curve(cache.unweighted[position], None, points)
        plot(points, alone, color=GREY, linewidth=1.3, label="proposal's posterior")
    if cache is not None and slot is not None:
        prior = np.exp(
            np.interp(line, cache.curve_points[slot], np.maximum(cache.curve_log_p[slot], -700), np.nan, np.nan)
        )
        several = len(cache.indices) > 1
        prior *= 0.5 * result.max() / np.nanmax(prior) if several or stems else 1
        label = "prior (a scaled slice)" if several else "prior (scaled)" if stems else "prior"
        prior = np.minimum(prior, 1.5 * max(result.max(), alone.max()))
        axes.plot(line, prior, marker="o" if discrete else "", markersize=4, color=ORANGE, linewidth=1.8, label=label)
        likelihood = _likelihood_at(posterior, name, points) if curve is smoothed else None
        if likelihood is not None:
            likelihood *= min(1 / np.nansum(likelihood * np.gradient(points)), 1.5 * max(result.max(), alone.max()))
        else:  # The proposal's draws, weighted by 1/q. A few far ones would swamp it, so they are capped.
            logs = np.minimum(np.median(cache.unweighted_log_q) - cache.unweighted_log_q, np.log(30))
            likelihood = curve(cache.unweighted[position], np.exp(logs), points)
        style = "" if stems else "--"
        plot(points, likelihood, color=GREEN, linestyle=style, linewidth=1.5, label="effective likelihood (scaled)")
    for value, share in atoms.items():
        height = 1.1 * max(result.max(), alone.max())
        axes.vlines(value, 0, height, color=BLUE, linewidth=2.2)
        axes.plot(value, height, "^", color=BLUE)
        axes.annotate(f"{share:.0%}", (value, height), (7, -4), textcoords="offset points", color=BLUE)
    axes.set_xlabel(name, parse_math=False)
    axes.set(ylim=(0, None), yticks=[], xlim=(line[0], line[-1]))
    axes.locator_params(axis="x", nbins=6)
    axes.spines["left"].set_visible(False)


def update_figure(posterior: Result, parameters: Names, level: float) -> Figure:
    names = chosen(posterior, parameters)
    figure, grid = panels(len(names), 3)
    for axes, name in zip(grid, names, strict=True):
        _draw_update(axes, posterior, name, level)
    legend(figure, grid)
    return figure


def _contours(axes: Axes, pair: np.ndarray, colour: str, label: str, filled: bool) -> np.ndarray:
    """Draw the 50% and 95% regions, and return points that span them."""
    # The histogram is taken along axes that undo the correlation, or a narrow ridge would be smoothed wide.
    origin = np.median(pair, axis=1, keepdims=True)
    centred = pair - origin
    core = centred[:, np.all(np.abs(centred) <= np.quantile(np.abs(centred), 0.99, axis=1)[:, None], axis=0)]
    slope = core[0] @ core[1] / (core[0] @ core[0] or 1)
    sheared = np.stack([centred[0], centred[1] - slope * centred[0]])
    low, high = np.quantile(sheared, [0.001, 0.999], axis=1)
    margin = np.maximum((high - low) / 8, 1e-9 * (1 + np.abs(origin[:, 0])))
    counts, across, up = np.histogram2d(sheared[0], sheared[1], 80, np.column_stack([low - margin, high + margin]))
    density = ndimage.gaussian_filter(counts, 2.2)
    order = np.argsort(-density, axis=None)
    held = np.cumsum(counts.ravel()[order]) / pair.shape[1]
    levels = np.unique(
        density.ravel()[order][np.minimum(np.searchsorted(held, [0.95, 0.5]), len(held) - 1)] * [1, 1 + 1e-9]
    )
    x, y = np.meshgrid((across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2, indexing="ij")
    x, y = x + origin[0], y + slope * x + origin[1]
    if filled:
        axes.contourf(x, y, density, [*levels, np.inf], colors=[(colour, 0.15), (colour, 0.35)])
    axes.contour(x, y, density, levels, colors=colour, linewidths=1.5 if filled else 1)
    axes.plot([], [], color=colour, label=label)
    inside = ndimage.binary_dilation(density >= levels[0], iterations=3)
    return np.stack([x[inside], y[inside]])


def joint_figure(posterior: Result, parameters: Names) -> Figure:
    names = chosen(posterior, parameters, most=4)
    everything = list(posterior.draws)
    cache = posterior._cache
    if len(names) < 2:
        raise TajaxError("Joint contours need at least two parameters.")
    pairs = [(first, second) for index, first in enumerate(names) for second in names[index + 1 :]]
    figure, grid = panels(len(pairs), 3, height=3.3)
    for axes, pair in zip(grid, pairs, strict=True):
        spans = []
        if cache is not None:
            spans.append(
                _contours(
                    axes,
                    cache.unweighted[[everything.index(name) for name in pair]],
                    GREY,
                    "proposal's posterior",
                    filled=False,
                )
            )
        draws = np.stack([posterior.draws[name].ravel() for name in pair])
        x, y = np.hstack([*spans, _contours(axes, draws, BLUE, "posterior (50% and 95% regions)", filled=True)])
        across, up = (np.array([side.min(), side.max()]) + np.ptp(side) * np.array([-0.04, 0.04]) for side in (x, y))
        axes.set(xlim=across, ylim=up)
        axes.locator_params(nbins=5)
        axes.set_xlabel(pair[0], parse_math=False)
        axes.set_ylabel(pair[1], parse_math=False)
    legend(figure, grid)
    return figure


def trace_figure(posterior: Result, parameters: Names) -> Figure:
    names = chosen(posterior, parameters, most=6)
    figure, grid = panels(len(names), 1, height=1.7)
    for axes, name in zip(grid, names, strict=True):
        stride = max(posterior.draws[name].shape[1] // 500, 1)
        for number, chain in enumerate(posterior.draws[name][:8], start=1):
            axes.plot(
                np.arange(len(chain))[::stride], chain[::stride], linewidth=0.6, alpha=0.75, label=f"chain {number}"
            )
        axes.set_ylabel(name, parse_math=False)
    grid[-1].set_xlabel("draw" if stride == 1 else f"draw (one in {stride:,} is shown)")
    legend(figure, grid)
    return figure


def sensitivity(posterior: Result, name: str, level: float) -> pd.DataFrame:
    """The posterior as the prior is raised to the power 1/width², which makes a normal prior `width` times as wide."""
    cache = required(posterior._cache, "Sensitivity to the prior")
    if has_point_masses(posterior):
        raise TajaxError(
            "A point mass in the prior has no width to vary. Use plot_tipping_point, which varies its weight."
        )
    position = list(posterior.draws).index(name)
    likelihood, rows, prior = sole_likelihood(posterior), [], None
    if likelihood is not None and (stated := StatedPrior.of(posterior)) is not None:
        prior = stated.on_a_line(list(posterior.draws)[likelihood.index])
    for width in 2.0 ** np.arange(-2, 3.01, 0.5):
        found = cache.under(
            cache.unweighted_log_p / width**2, cache.kept_log_p / width**2, min(posterior.ess().values())
        )
        wider = prior and prior.to_the_power(width**-2)
        if likelihood and wider and (along := likelihood.under(wider, len(cache.kept_log_p))):
            plain = cache.from_unweighted(cache.unweighted_log_p / width**2)
            if not along.is_outdone_by(found, cache) or likelihood.is_needed_for(wider, plain.weights):
                found = along.weighted()
        lower, upper = np.quantile(
            found.theta[position], [(1 - level) / 2, (1 + level) / 2], weights=found.weights, method="inverted_cdf"
        )
        rows.append(
            {
                "width": width,
                "mean": found.weights @ found.theta[position],
                "lower": lower,
                "upper": upper,
                "ess": found.effective,
            }
        )
    return pd.DataFrame(rows)


def sensitivity_figure(posterior: Result, parameters: Names, level: float) -> Figure:
    names = chosen(posterior, parameters, most=6)
    figure, grid = panels(len(names), 3)
    for axes, name in zip(grid, names, strict=True):
        table = sensitivity(posterior, name, level)
        sure = table.where(table.ess >= RELIABLE)
        unsure = table[table.ess < RELIABLE]
        axes.fill_between(
            table.width, sure.lower, sure.upper, color=BLUE, alpha=0.18, linewidth=0, label=f"{100 * level:g}% interval"
        )
        axes.plot(table.width, sure["mean"], color=BLUE, marker="o", markersize=4, label="posterior mean")
        if len(unsure):
            axes.plot(unsure.width, unsure["mean"], "x", color=GREY, label="too few effective draws")
        axes.axvline(1, color=ORANGE, linewidth=1.5, label="your prior")
        axes.set_xscale("log", base=2)
        axes.set_xticks([0.25, 0.5, 1, 2, 4, 8], ["¼", "½", "1", "2", "4", "8"])
        axes.set_xlabel("the prior's width, times")
        axes.set_ylabel(name, parse_math=False)
    legend(figure, grid)
    return figure


def predictive_figure(
    name: str, data: np.ndarray, cdf: pd.DataFrame, density: pd.DataFrame | None, level: float
) -> Figure:
    bands = {"distribution function": cdf} | ({} if density is None else {"density": density})
    figure, grid = panels(len(bands), 2, height=3.1)
    grid[0].ecdf(data, color=GREY, linewidth=1, label="data")
    if density is not None:
        grid[1].hist(data, min(max(len(data) // 10, 8), 40), density=True, color=GREY, alpha=0.3)
    for axes, (label, band) in zip(grid, bands.items(), strict=True):
        axes.fill_between(
            band.value,
            band.lower,
            band.upper,
            color=BLUE,
            alpha=0.22,
            linewidth=0,
            label=f"pointwise {100 * level:g}% band",
        )
        axes.plot(band.value, band["mean"], color=BLUE, linewidth=1.8, label="posterior mean")
        axes.set_xlabel(name, parse_math=False)
        axes.set_ylabel(label)
    legend(figure, grid)
    return figure
