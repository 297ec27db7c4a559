import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tajax.engine.kernel import Kernel
from tajax.engine.tracing import scalar, trace

pytestmark = pytest.mark.newest_jax

apply = Kernel(lambda function, x: function(x))


def test_a_changed_global_is_seen_without_compiling(compilations):
    settings = {"scale": 2.0, "table": np.ones(3)}

    def function(x):
        return settings["scale"] * jax.nn.relu(x) + jnp.sum(settings["table"] * x)

    assert apply(trace(function, scalar())[0], np.float64(1)) == 5
    settings.update(scale=10.0, table=np.zeros(3))
    with compilations() as compiled:
        assert apply(trace(function, scalar())[0], np.float64(1)) == 10
    assert not compiled


def test_constants_inside_nested_functions_are_part_of_the_key():
    def nested(table, factor):
        return trace(lambda x: jax.jit(lambda y: jnp.sum(y * table) * factor)(x), scalar())[0]

    cases = [(np.ones(2000), 1.0), (np.r_[np.ones(1000), 2, np.ones(999)], 1.0), (np.ones(2000), 1 + 1e-12)]
    assert [float(apply(nested(*case), np.float64(1))) for case in cases] == [2000, 2001, 2000 * (1 + 1e-12)]
