import jax.numpy as jnp
import numpy as np
import pytest

from tajax.engine import linalg
from tajax.engine.kernel import Kernel
from tajax.engine.newton import Step, broyden, damped_newton
from tajax.engine.status import Status


@pytest.mark.parametrize("size", [1, 3, 12])
def test_ridge_inverse_matches_numpy(size):
    x = np.random.default_rng(size).normal(size=(size, 30, 5))
    inverse, lost = Kernel(lambda x: linalg.invert_with_ridge(linalg.symmetric(linalg.pair_products(x).sum(1)), 0.1))(x)
    matrices = np.einsum("iab,jab->bij", x, x) + 0.1 * np.eye(size)
    np.testing.assert_allclose(np.moveaxis(inverse, -1, 0), np.linalg.inv(matrices), atol=1e-13)
    np.testing.assert_allclose(lost, np.einsum("bii,bii->bi", matrices, np.linalg.inv(matrices)).max(axis=1))


def test_damping_rescues_newton_and_each_lane_has_its_own_status():
    def solve(targets):
        def propose(x):
            value = jnp.arctan(x) - targets
            direction = -value * (1 + x**2)
            return Step(
                direction,
                jnp.abs(direction[0]) < 1e-9,
                lambda point, _: (jnp.abs(jnp.arctan(point) - targets) < jnp.abs(value))[0],
            )

        return damped_newton(propose, jnp.full((1, 3), 10.0), 50)

    roots, status = Kernel(solve)(np.array([0.5, 2.0, np.nan]))  # arctan never reaches 2
    assert roots[0, 0] == pytest.approx(np.tan(0.5))
    assert status[0] == Status.OK and status[1] != Status.OK and status[2] == Status.SINGULAR


def test_broyden_solves_a_coupled_system():
    def solve(targets):
        identity = jnp.ones(8) * jnp.eye(2)[:, :, None]
        return broyden(lambda z: z + 0.2 * jnp.sin(z[::-1]) - targets, -targets, identity, 1e-9, 30)

    targets = np.random.default_rng(0).normal(size=(2, 8)) * (np.arange(8) > 0)  # one lane starts at its root
    roots, status = Kernel(solve)(targets)
    np.testing.assert_allclose(roots + 0.2 * np.sin(roots[::-1]), targets, atol=1e-9)
    assert not status.any()


@pytest.mark.parametrize("size", [1, 4])
def test_an_inverse_near_the_identity_matches_numpy_and_a_far_one_is_not_tried(size):
    matrices = np.eye(size) + np.random.default_rng(size).normal(0, 0.15, (6, size, size))
    matrices[0, -1], matrices[1, 0, 0] = 0, np.nan
    inverses = np.moveaxis(Kernel(linalg.invert_near_identity)(np.moveaxis(matrices, 0, -1)), -1, 0)
    np.testing.assert_allclose(inverses, [np.eye(size), np.eye(size), *np.linalg.inv(matrices[2:])], atol=1e-13)
