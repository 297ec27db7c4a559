import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tajax.engine.alias import AliasTable


@given(st.lists(st.sampled_from([0, 1e-9, 0.1, 1 / 3, 1, 1, 2, 50]), min_size=1, max_size=40).filter(any))
def test_the_cells_add_up_to_the_chances(chances):
    count, table = len(chances), AliasTable.of(np.array(chances, float), 64)
    own = np.clip(table.thresholds[:count], 0, 1)
    total = own + np.bincount(table.aliases[:count], 1 - own, count)
    np.testing.assert_allclose(total / count, np.divide(chances, sum(chances)), atol=1e-12)
