"""Posteriors of normal hierarchies by plain grids, without any of tajax's code."""

import numpy as np
from scipy import special, stats

from tests.oracles import moments


def on_a_grid(log_likelihoods, overall, spread, overalls, spreads, to_own_scale=lambda effect: effect):
    """The mean and sd of the overall effect, the spread, a new group's effect, and each group's."""
    scores = np.linspace(-7, 7, 201)
    effects = overalls[:, None, None] + spreads[:, None] * scores
    normal = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    joints = [np.exp(log(effects)) * normal + 1e-300 for log in log_likelihoods]
    logs = overall.logpdf(overalls)[:, None] + spread.logpdf(spreads) + sum(np.log(each.sum(axis=2)) for each in joints)
    weights = special.softmax(logs)
    found = [moments(overalls, weights.sum(axis=1)), moments(spreads, weights.sum(axis=0))]
    for joint in (normal, *joints):
        found.append(moments(to_own_scale(effects), weights[..., None] * joint / joint.sum(axis=-1, keepdims=True)))
    return found


def normal_meta_analysis(estimates, errors, overall, spread, spreads, count, generator):
    """Draws (3 + groups, count) of the same, if each estimate is normal with a known error. `overall` is normal."""
    precisions = 1 / (spreads[:, None] ** 2 + errors**2)
    total = precisions.sum(axis=1) + 1 / overall.var()
    means = (precisions @ estimates + overall.mean() / overall.var()) / total
    logs = np.sum(np.log(precisions) - precisions * estimates**2, axis=1) + total * means**2 - np.log(total)
    rows = generator.choice(len(spreads), count, p=special.softmax(logs / 2 + spread.logpdf(spreads)))
    centre, sd = generator.normal(means[rows], total[rows] ** -0.5), spreads[rows]
    trust = sd**2 / (sd**2 + errors[:, None] ** 2)
    effects = generator.normal(centre + trust * (estimates[:, None] - centre), np.sqrt(trust) * errors[:, None])
    return np.vstack([centre, sd, generator.normal(centre, sd), effects])
