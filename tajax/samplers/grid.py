"""Direct sampling: estimate the proposal's posterior, multiply it by m on a grid, and draw from the cells."""

import numpy as np
from scipy.special import ndtr

from tajax.density.estimate import TooFewDraws, estimate_density
from tajax.density.interface import log_density
from tajax.engine.point_masses import point_masses
from tajax.engine.random import host_generator
from tajax.errors import TajaxError
from tajax.samplers.pool import Chains, Pool, effective_draws, normalised

MOST_PARAMETERS = 2


def check_size(parameters: int) -> None:
    if parameters > MOST_PARAMETERS:
        raise TajaxError(
            f'A grid holds {MOST_PARAMETERS} parameters, and this functional has {parameters}. Use sampler="auto".'
        )


def _edges(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Cell edges that follow both the proposal's posterior and the weighted one."""
    order = np.argsort(values)
    levels = ndtr(np.linspace(-5, 5, count // 2))
    weighted = np.cumsum(weights[order]) - weights[order] / 2
    return np.union1d(np.quantile(values, levels), np.interp(levels * weights.sum(), weighted, values[order]))


class _Cells:
    """A grid over the smooth part of the pool, along axes that undo its correlation."""

    def __init__(self, pool: Pool, smooth: np.ndarray, generator: np.random.Generator) -> None:
        self.pool = pool
        theta = pool.theta[:, smooth]
        self.density = estimate_density(theta, pool.bounds, generator, with_error=False).density
        self.origin = np.median(theta, axis=1)[:, None]
        self.shear = np.eye(len(theta))
        centred = theta - self.origin
        if len(theta) == 2:
            core = np.all(np.abs(centred) <= np.quantile(np.abs(centred), 0.99, axis=1)[:, None], axis=0)
            self.shear[1, 0] = centred[0, core] @ centred[1, core] / (centred[0, core] @ centred[0, core])
        count = 4096 if len(theta) == 1 else 512
        edges = [_edges(axis, pool.weights[smooth], count) for axis in np.linalg.solve(self.shear, centred)]
        self.corners = np.stack([a.ravel() for a in np.meshgrid(*(axis[:-1] for axis in edges))])
        self.widths = np.stack([a.ravel() for a in np.meshgrid(*map(np.diff, edges))])
        # In the pool's units, where one draw weighs m.
        self.log_weights = (
            self.log_target(self.point(slice(None), 0.5)) + np.log(self.widths).sum(axis=0) + np.log(smooth.sum())
        )

    def point(self, cells: np.ndarray | slice, within: np.ndarray | float) -> np.ndarray:
        return self.origin + self.shear @ (self.corners[:, cells] + within * self.widths[:, cells])

    def log_target(self, theta: np.ndarray) -> np.ndarray:
        inside = np.all((theta > self.pool.bounds[:, :1]) & (theta < self.pool.bounds[:, 1:]), axis=0)
        logs = np.full(theta.shape[1], -np.inf)
        if inside.any():
            logs[inside] = log_density(self.density, theta[:, inside]) + self.pool.log_m(theta[:, inside])
        return logs

    def draw(self, cells: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        theta = self.point(cells, generator.random((len(self.origin), len(cells))))
        # A cell may straddle the edge of the prior's support. Its centre is known to be inside.
        outside = np.isneginf(self.log_target(theta))
        theta[:, outside] = self.point(cells[outside], 0.5)
        return theta


def sample(pool: Pool, chains: int, draws: int, seed: int) -> Chains:
    generator = host_generator(seed, "grid")
    # A quantile's posterior has point masses on the data. They stay points, and only the rest is smoothed.
    on_edge = (pool.theta <= pool.bounds[:, :1]) | (pool.theta >= pool.bounds[:, 1:])
    on_mass = [np.isin(values, point_masses(values, len(values)).values) for values in pool.theta]
    lumpy = np.any(on_edge | on_mass, axis=0)
    try:
        cells = _Cells(pool, ~lumpy, generator)
    except TooFewDraws:
        cells, lumpy = None, np.ones_like(lumpy)
    points = np.flatnonzero(lumpy)
    weights = normalised(np.concatenate([pool.log_weights[points], [] if cells is None else cells.log_weights]))
    picked = generator.choice(len(weights), chains * draws, p=weights)
    theta = np.empty((len(pool.theta), len(picked)))
    on_points = picked < len(points)
    theta[:, on_points] = pool.theta[:, points[picked[on_points]]]
    if cells is not None:
        theta[:, ~on_points] = cells.draw(picked[~on_points] - len(points), generator)
    # The draws are independent given the grid, but the grid knows no more than the pool.
    effective = 1 / (1 / effective_draws(pool.theta, pool.weights) + 1 / len(picked))

    def nearest() -> np.ndarray:
        """Among equally near draws, as on a point mass, each is as likely as another."""
        from scipy.spatial import KDTree

        origin = np.median(pool.theta, axis=1, keepdims=True)
        unit = np.maximum(pool.theta.std(axis=1, keepdims=True), 1e-300)
        sources = KDTree(((pool.theta - origin) / unit).T).query(((theta - origin) / unit).T)[1]
        sources[on_points] = points[picked[on_points]]
        return sources.reshape(chains, draws)

    return Chains(theta.reshape(-1, chains, draws), lambda: effective, find_sources=nearest)
