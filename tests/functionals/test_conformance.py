"""What every functional must do. A new one joins by an entry in tests/examples.py."""

import dataclasses
import json

import numpy as np
import numpyro.distributions as dist
import pytest

import tajax
from tajax import functionals as fn
from tajax.data.inputs import Input, rows_of
from tajax.draws.stream import DrawStream
from tajax.engine import random
from tajax.engine.atoms import SharedRows
from tajax.engine.kernel import Kernel
from tajax.expressions.expression import Expression
from tests.examples import EXAMPLES, make_data, rows_model_of, table_of

pytestmark = pytest.mark.parametrize("kind", EXAMPLES)
DATA = make_data()


def test_plug_in_matches_an_independent_library(kind):
    example = EXAMPLES[kind]
    # A Python function runs in no kernel, and test_python.py puts it through the same checks.
    assert {getattr(fn, name).kind for name in fn.__all__} - EXAMPLES.keys() == {"python_estimator"}
    ours = tajax.plug_in(DATA, example.functional)
    np.testing.assert_allclose(list(ours.values()), example.reference(DATA, np.ones(120)), rtol=2e-5)


@Kernel
def explicit_measures(process, rows, state):
    def featurise(inputs, shared):
        return inputs[0]

    shared = SharedRows.of(rows, featurise, rows.size)
    measure = process.block(random.word(state, np.arange(6)), shared, featurise, np.float64)
    return [(part.features, part.weights) for part in measure.parts()]


@pytest.mark.slow
def test_posterior_draws_match_it_on_the_same_weights(kind):
    model = rows_model_of(DATA, EXAMPLES[kind].functional)
    if not model.estimator.recipe.reads_row_weights:
        pytest.skip("its draws use no weights, and are checked against their closed form instead")
    stream, names = model.posterior_stream(model.estimator, seed=0), list(model.reference.columns)
    theta, columns = stream.take(500), [Input(tuple(map(Expression.name, names)), len(names))]
    _, process, _, state = stream.first.arguments
    process = dataclasses.replace(process, atoms=model.base.source(columns, model.grid))
    (rows, row_weights), (own, own_weights) = explicit_measures(process, rows_of(columns, model.reference, 128), state)
    for draw in range(6):
        weights = np.concatenate([row_weights[:, draw], own_weights[:, draw]])
        atoms = np.hstack([rows[..., 0], own[..., draw]])[:, weights > 0]
        expected = EXAMPLES[kind].reference(dict(zip(names, atoms, strict=True)), weights[weights > 0])
        assert np.all(np.abs(theta[:, draw] - expected) < 2e-3 * theta.std(axis=1))


@pytest.mark.slow
def test_values_under_given_weights_match_it(kind):
    """They are all that the default asks of a functional."""
    functional, weights = EXAMPLES[kind].functional, np.random.default_rng(0).uniform(0.3, 1.7, (120, 3))
    found = DrawStream.bootstrap(functional.bind(table_of(DATA, functional)), 0).under(lambda some: weights[:, some], 3)
    expected = np.transpose([EXAMPLES[kind].reference(DATA, each) for each in weights.T])
    assert np.all(np.abs(found - expected) <= 0.01 * np.ptp(expected, axis=1, keepdims=True) + 2e-5 * np.abs(expected))


def centre_and_spread(posterior, name):
    if name != "skewness":
        return posterior.mean()[name], posterior.sd()[name]
    lower, centre, upper = np.quantile(posterior.draws[name], [0.25, 0.5, 0.75])  # only its core is near normal
    return centre, (upper - lower) / 1.349


@pytest.mark.slow
def test_a_prior_works_with_the_default_proposal_and_a_second_fit_compiles_nothing(kind, compilations):
    def run(seed):
        data, functional = make_data(seed), dataclasses.replace(EXAMPLES[kind].functional)
        plain = tajax.fit(data, functional, draws=2000, seed=seed)
        name = list(plain.draws)[-1]
        centre, spread = centre_and_spread(plain, name)
        posterior = tajax.fit(data, functional, {name: dist.Normal(centre + spread, spread)}, draws=2000, seed=seed)
        # Two normals of equal width meet halfway. The rest allows for skew and for q's own slope.
        new_centre, new_spread = centre_and_spread(posterior, name)
        assert 0.25 < (new_centre - centre) / spread < 0.75
        assert 0.55 < new_spread / spread < 0.9
        assert posterior.failed_solves == 0
        assert json.loads(json.dumps(posterior.to_dict()))["settings"]["functional"]["kind"] == functional.kind

    run(0)
    with compilations() as compiled:
        run(1)
    assert not compiled
