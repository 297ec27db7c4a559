"""What every proposal must do."""

import numpy as np
import numpyro.distributions as dist
import pytest

import tajax
from tajax import functionals as fn
from tajax.config.model import ProposalSection
from tests.examples import make_data

PROPOSALS = {
    "dirichlet_process": tajax.DirichletProcess(),
    "dirichlet_process_mixture": tajax.DirichletProcessMixture(),
}
Y = make_data()["y"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROPOSALS)
def test_it_follows_the_data_the_prior_the_unit_and_the_seed(kind, compilations):
    def run(unit, seed=0):
        prior = {"mean": dist.Normal(unit * (Y.mean() + error), unit * error)}
        return tajax.fit(
            {"y": unit * Y}, fn.Mean("y"), prior, proposal=ProposalSection(kind=kind).build(), draws=2500, seed=seed
        )

    error = Y.std() / np.sqrt(len(Y))
    first = run(1)
    assert (first.mean()["mean"] - Y.mean()) / error == pytest.approx(0.5, abs=0.1)
    assert first.sd()["mean"] / error == pytest.approx(0.5**0.5, abs=0.06)
    assert type(first.proposal) is type(PROPOSALS[kind]) and first.settings["proposal"]["kind"] == kind
    with compilations() as compiled:
        again, scaled = run(1), run(1000, seed=1)
    assert not compiled
    np.testing.assert_array_equal(again.draws["mean"], first.draws["mean"])
    assert scaled.mean()["mean"] / 1000 == pytest.approx(first.mean()["mean"], abs=6 * first.mcse()["mean"])
