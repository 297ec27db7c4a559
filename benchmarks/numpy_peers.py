"""The best NumPy that we could write, where no package does the work: blocked, SFC64, matrix products, one thread.

These use tajax's own algorithms and tolerances, so the ratios measure the engine and not the method.
"""

import numpy as np
import pandas as pd
from scipy import ndimage, special

from tajax.results.highest_density import highest_density_region

Generator = np.random.Generator
STICKS = 7  # as tajax takes for a concentration of 0.5


def generator_for(seed: int) -> Generator:
    return Generator(np.random.SFC64(seed))


def _blocks(draws: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, draws)) for start in range(0, draws, size)]


def _weights(generator: Generator, rows: int, block: slice) -> np.ndarray:
    return generator.standard_exponential((rows, block.stop - block.start), np.float32)


def bootstrap_mean(y: np.ndarray, draws: int, seed: int) -> np.ndarray:
    generator, means = generator_for(seed), np.empty(draws)
    terms = np.stack([np.ones_like(y), y - y.mean()]).astype(np.float32)
    for block in _blocks(draws, 64):
        total, moment = terms @ _weights(generator, len(y), block)
        means[block] = moment / total
    return means[None] + y.mean()


def least_squares(
    x: np.ndarray, y: np.ndarray, draws: int, seed: int, clusters: np.ndarray | None = None
) -> np.ndarray:
    """All the sums of a block of draws are one product in float32, of whitened terms and the fit's residuals."""
    generator = generator_for(seed)
    terms, rows = x.shape
    values = np.empty((len(x), draws))
    whiten = np.linalg.inv(np.linalg.cholesky(x @ x.T / rows))
    z, (first, second) = whiten @ x, np.tril_indices(terms)
    fitted, packed = z @ y / rows, np.empty((terms, terms), np.intp)
    packed[first, second] = packed[second, first] = np.arange(len(first))
    residuals = y - fitted @ z
    codes = None if clusters is None else pd.factorize(clusters)[0]
    pairs = [*((z[i], z[j]) for i, j in zip(first, second, strict=True)), *((term, residuals) for term in z)]
    summands = np.array([a * b if codes is None else np.bincount(codes, a * b) for a, b in pairs], np.float32).T.copy()
    for block in _blocks(draws, 256):
        sums = generator.standard_exponential((block.stop - block.start, len(summands)), np.float32) @ summands
        if terms == 1:
            changes = sums[:, 1:] / sums[:, :1]
        else:
            changes = np.linalg.solve(np.take(sums, packed, axis=1), sums[:, len(first) :, None])[..., 0]
        values[:, block] = whiten.T @ (fitted + changes).T
    return values


def _stick_shares(generator: Generator, sticks: int, count: int) -> np.ndarray:
    breaks = generator.standard_exponential((sticks - 1, count), np.float32)
    remaining = np.exp(np.tri(sticks, sticks - 1, -1, np.float32) @ breaks * np.float32(-2))
    remaining[:-1] -= remaining[1:].copy()
    return remaining


def _base_weights(generator: Generator, count: int) -> np.ndarray:
    # Gamma(½) is half a squared normal.
    return _stick_shares(generator, STICKS, count) * (generator.standard_normal(count, np.float32) ** 2 / 2)


def _solve_2x2(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([a[2] * b[0] - a[1] * b[1], a[0] * b[1] - a[1] * b[0]]) / (a[0] * a[2] - a[1] ** 2)


def aipw_mean(x: np.ndarray, y: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """The paper's AIPW mean under its Dirichlet process."""
    generator, values = generator_for(seed), np.empty(draws)
    centre, scale = x.mean(), x.std()
    z = ((x - centre) / scale).astype(np.float32)
    seen = ~np.isnan(y)
    y = np.nan_to_num(y).astype(np.float32)
    powers = np.stack([z**0, z, z * z])
    sign = np.where(seen, 1, -1).astype(np.float32)
    signed, start = powers[:2] * sign, np.zeros(2, np.float32)
    for _ in range(10):
        miss = special.expit(-start @ signed)
        curvature = powers @ (miss * (1 - miss))
        start += _solve_2x2(curvature, signed @ miss)
    outcome = np.concatenate([powers * seen, powers[:2] * y])
    first_pass = np.concatenate([powers[:2], outcome, signed * miss, powers * (miss * (1 - miss))])
    bend = np.stack([z**power * sign for power in range(4)]) @ (miss * (1 - miss) * (miss - 0.5))
    last_pass = outcome[[0, 1, 3]]
    for block in _blocks(draws, 256):
        weights = _weights(generator, len(x), block)
        own = _base_weights(generator, weights.shape[1])
        own_z = (generator.standard_normal(own.shape, np.float32) + np.float32(10 - centre)) / np.float32(scale)
        own_seen = generator.random(own.shape, np.float32) < 0.2
        own_y = 50 * generator.standard_normal(own.shape, np.float32) * own_seen
        own_sign = own_seen * np.float32(2) - 1
        own_powers = np.stack([own, own * own_z, own * own_z**2])
        own_outcome = np.concatenate([own_powers * own_seen, own_powers[:2] * own_y])
        sums = first_pass @ weights
        sums[:7] += np.concatenate([own_powers[:2], own_outcome]).sum(axis=1)
        own_miss = special.expit(-own_sign * (start[0] + start[1] * own_z))
        sums[7:9] += np.sum(own_powers[:2] * (own_sign * own_miss), axis=1)
        sums[9:] += np.sum(own_powers * (own_miss * (1 - own_miss)), axis=1)
        a, b = _solve_2x2(sums[9:], sums[7:9])
        bent = np.stack([bend[:3], bend[1:]]) @ np.stack([a * a, 2 * a * b, b * b])
        psi = start[:, None] + _solve_2x2(sums[9:], sums[7:9] - bent)
        moving: slice | np.ndarray = slice(None)  # only the draws that have not converged go on
        for _ in range(8):
            point = psi[:, moving]
            signs = own_sign[:, moving]
            terms = own_powers[..., moving]
            missed = np.exp(signed.T @ point)
            missed += 1
            np.reciprocal(missed, out=missed)
            pulled = weights[:, moving] * missed
            own_missed = special.expit(-signs * (point[0] + point[1] * own_z[:, moving]))
            gradient = signed @ pulled + np.sum(terms[:2] * (signs * own_missed), axis=1)
            missed *= pulled
            pulled -= missed
            step = _solve_2x2(powers @ pulled + np.sum(terms * (own_missed * (1 - own_missed)), axis=1), gradient)
            psi[:, moving] += step
            moving = np.arange(psi.shape[1])[moving][step[0] ** 2 + step[1] ** 2 >= 4e-3 / np.sqrt(len(x))]
            if not len(moving):
                break
        inverse = np.exp(signed.T @ -psi)
        inverse += 1
        np.minimum(inverse, 1000, out=inverse)
        inverse *= weights
        own_inverse = np.minimum(1 + np.exp(-(psi[0] + psi[1] * own_z)), 1000)
        weighted = last_pass @ inverse + np.sum(own_outcome[[0, 1, 3]] * own_inverse, axis=1)
        beta = _solve_2x2(sums[2:5], sums[5:7])
        values[block] = (np.sum(beta * (sums[:2] - weighted[:2]), axis=0) + weighted[2]) / sums[0]
    return values[None]


def _mean_and_variance(generator: Generator, rows: np.ndarray | None, draws: int) -> np.ndarray:
    theta = np.empty((2, draws))
    for block in _blocks(draws, 2048):
        count = block.stop - block.start
        own = _stick_shares(generator, 10, count) if rows is None else _base_weights(generator, count)
        atoms = 10 * generator.standard_normal(own.shape, np.float32)
        sums = np.stack([own.sum(axis=0), np.einsum("kd,kd->d", own, atoms), np.einsum("kd,kd->d", own * atoms, atoms)])
        if rows is not None:
            sums += rows @ _weights(generator, rows.shape[1], block)
        mean, square = sums[1:] / sums[0]
        theta[:, block] = mean, square - mean**2
    return theta


def _metropolis(log_m: np.ndarray, generator: Generator) -> np.ndarray:
    """The visited places of an independence chain, with its segments run side by side until they agree."""
    logs = log_m.reshape(-1, 100).T.copy()
    offers = logs + generator.standard_exponential(logs.shape)
    accepted = np.empty(logs.shape, bool)
    starts = np.full(logs.shape[1], -np.inf)
    while True:
        current = starts.copy()
        for step in range(len(logs)):
            np.greater(offers[step], current, out=accepted[step])
            np.copyto(current, logs[step], where=accepted[step])
        if np.array_equal(current[:-1], starts[1:]):
            return np.maximum.accumulate(np.where(accepted.T.ravel(), np.arange(len(log_m)), 0))
        starts[1:] = current[:-1]


def mean_variance_study(datasets: list[np.ndarray], draws: int, seed: int) -> np.ndarray:
    """The sizes of the three regions for each data set. m is tabulated once, over mean and log variance."""
    generator, cells = generator_for(seed), 400
    low = np.array([[-30.0], [-4.0]])
    step = np.array([[60.0], [12.0]]) / cells

    def position(theta: np.ndarray) -> np.ndarray:
        return (np.stack([theta[0], np.log(np.maximum(theta[1], 1e-9))]) - low) / step

    places = np.clip(position(_mean_and_variance(generator, None, 2**19)) + 0.5, 0, cells - 1).astype(np.intp)
    q = ndimage.gaussian_filter(
        np.bincount(places[0] * cells + places[1], minlength=cells**2).reshape(cells, -1) + 1e-9, 6
    )
    mean = low[0] + step[0] * np.arange(cells)[:, None]
    log_variance = low[1] + step[1] * np.arange(cells)
    log_m = -7.123 * log_variance - (60.442 + (mean - 3.5) ** 2 / 2) * np.exp(-log_variance) - np.log(q)
    truth, sizes = np.array([3.5, 10.75]), []
    for x in datasets:
        theta = _mean_and_variance(generator, np.stack([x**0, x, x * x]).astype(np.float32), draws)
        logs = ndimage.map_coordinates(log_m, position(theta), order=1, mode="nearest")
        chain = np.take(theta, _metropolis(logs, generator), axis=1)
        regions = [highest_density_region(chain[part], truth[part]) for part in (slice(0, 1), slice(1, 2), slice(0, 2))]
        risks = [errors @ errors / draws for errors in chain - truth[:, None]]
        sizes.append([region.size for region in regions] + risks)
    return np.array(sizes).T
