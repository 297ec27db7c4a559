"""Fixed atoms that stand in for one smooth component of a mixture."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from tajax.engine.arrays import Array
from tajax.engine.runtime import pytree, static

_HERMITE_POINTS = {1: 16, 2: 8, 3: 5}
_MOST_COMBINATIONS = 16


@pytree
class Nodes:
    normals: Array  # (continuous variables, nodes)
    discrete: Array  # (discrete variables, nodes): the value itself if it is listed, and otherwise a uniform
    weights: Array  # (nodes,)
    listed: tuple[bool, ...] = static()
    combinations: int = static()  # of the listed values; the nodes come in that many equal groups
    is_exact: bool = static(default=False)


def _quasi_random(normals: int, uniforms: int, count: int) -> np.ndarray:
    """Mirrored Sobol points whose normal part has exactly the right moments up to the third."""
    if normals + uniforms == 1:
        half = (np.arange(count // 2)[None] + 0.5) / count
    else:
        from scipy.stats import qmc

        half = qmc.Sobol(normals + uniforms, rng=0).random_base2(math.ceil(math.log2(count / 2))).T
    points = np.concatenate([half, 1 - half], axis=1)
    if normals:
        z = ndtri(points[:normals])
        points[:normals] = np.linalg.solve(np.linalg.cholesky(z @ z.T / z.shape[1]), z)
    return points


def choose_nodes(normals: int, levels: Sequence[int], binary_responses: int, rule: str, count: int) -> Nodes:
    """Nodes for `normals` continuous variables, factors with these `levels`, and some binary responses.

    The rule is "cubic" (exact for polynomials up to that degree), "smooth" (Gauss-Hermite, in up to three
    dimensions) or "rough" (`count` quasi-random points). Discrete values are listed in full if they are few.
    """
    few = math.prod(levels) <= _MOST_COMBINATIONS
    uniforms = 0 if few else len(levels)
    weights = None
    if not normals and not uniforms:
        points = np.zeros((0, 1))
    elif rule == "cubic" and few:
        points = math.sqrt(normals) * np.hstack([np.eye(normals), -np.eye(normals)])
    elif rule == "smooth" and few and normals in _HERMITE_POINTS:
        line, masses = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS[normals])
        index = np.indices((len(line),) * normals).reshape(normals, -1)
        points = line[index]
        weights = np.prod(masses[index] / masses.sum(), axis=0)
    else:
        points = _quasi_random(normals, uniforms, max(count, 4 * normals))
    size = points.shape[1]
    combinations = list(itertools.product(*map(range, [*(levels if few else ()), *(2,) * binary_responses])))
    values = np.repeat(np.array(combinations, float).reshape(len(combinations), -1).T, size, axis=1)
    points = np.tile(points, len(combinations))
    return Nodes(
        points[:normals],
        np.concatenate([points[normals:], values]),
        np.tile(np.full(size, 1 / size) if weights is None else weights, len(combinations)),
        (few,) * len(levels) + (True,) * binary_responses,
        len(combinations),
        few and (rule == "cubic" or not normals),
    )
