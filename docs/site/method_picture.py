"""Draw the picture of docs/method.md from a real fit. Usage: python docs/site/method_picture.py FILE"""

import sys

import numpy as np
from scipy import stats

import tajax
from tajax.results.display.plots import BLUE, GREY, ORANGE, panels
from tajax.results.smoothing import smoothed

Y = np.array([4.1, 5.3, -0.7, 6.2, 3.8, 5.9, 7.4, -2.1, 4.6, 2.9])
CONCENTRATION, BASE_SD, STICKS = 2, 6, 12


def main(path: str) -> None:
    proposal, mean = tajax.DirichletProcess(CONCENTRATION, {"y": f"Normal(0, {BASE_SD})"}), tajax.functionals.Mean("y")
    first, result = (tajax.fit(Y, mean, prior, proposal=proposal) for prior in (None, {"mean": "Normal(2, 1)"}))
    figure, (draws, priors, weights, posteriors) = panels(4, 2)
    generator, theta = np.random.default_rng(0), np.linspace(-6, 10, 401)
    for level in range(3):
        breaks = generator.beta(1, CONCENTRATION, STICKS)
        sticks = generator.gamma(CONCENTRATION) * breaks * np.cumprod(np.append(1, 1 - breaks[:-1]))
        atoms = np.append(Y, generator.normal(0, BASE_SD, STICKS))
        shares = np.append(generator.exponential(size=len(Y)), sticks)
        shares /= shares.sum()
        for part, colour, label in ((slice(len(Y)), "black", "rows"), (slice(len(Y), None), "#CC79A7", "made-up rows")):
            draws.vlines(atoms[part], level, level + 2.4 * shares[part], colour, label=None if level else label)
        draws.axhline(level, color=GREY, linewidth=0.5)
        draws.plot(shares @ atoms, level - 0.07, "^", color=BLUE, label=None if level else "θ, the mean")
    draws.set(xlabel="y", xlim=(-13, 11), ylim=(-0.2, 3.5))

    p, q = stats.norm.pdf(theta, 2, 1), np.exp(result.log_q({"mean": theta}))
    priors.plot(theta, q, color=GREY, label="q, the proposal's")
    priors.plot(theta, p, color=ORANGE, linewidth=2, label="p, yours")
    weights.plot(theta, p / q, color="black", label="m = p/q")
    for posterior, colour, label in ((first, GREY, "the proposal's"), (result, BLUE, "yours")):
        posteriors.plot(theta, smoothed(posterior.draws["mean"].ravel(), None, theta), color=colour, label=label)
    titles = "Three draws of F, given ten rows", "Two priors on θ", "The weight of each draw", "Two posteriors of θ"
    for axes, title in zip((draws, priors, weights, posteriors), titles, strict=True):
        axes.set_title(title, loc="left", fontsize=11)
        axes.legend(frameon=False, loc="upper left", fontsize=9, ncols=3 if axes is draws else 1)
        axes.spines["left"].set_visible(False)
        axes.set_yticks([])
        if axes is not draws:
            axes.set(xlabel="θ", xlim=(theta[0], theta[-1]), ylim=(0, None))
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
