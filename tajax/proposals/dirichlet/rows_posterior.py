"""The posterior under a base whose atoms are rows: the user's own, or the default's."""

import dataclasses

import numpy as np
from scipy import special

from tajax.augmentation.weighting import Weighting
from tajax.draws.stream import DrawStream
from tajax.proposals.dirichlet.exact_densities import SimplexMeans
from tajax.proposals.dirichlet.model import DirichletModel
from tajax.proposals.dirichlet.posterior import DirichletPosterior
from tajax.proposals.dirichlet.shares import is_a_share
from tajax.proposals.dirichlet.tempering import ParticleSolver, temper
from tajax.proposals.posterior import Sampled
from tajax.recipes.arithmetic_checks import check_arithmetic, check_ranges
from tajax.recipes.estimator import Estimator
from tajax.samplers.pool import Chains

_DRAWS_TO_CHECK = 2000


@dataclasses.dataclass
class MadeUpRowsPosterior(DirichletPosterior[DirichletModel]):
    def _start(self) -> None:
        self.stream = self.model.posterior_stream(self.joint, self.request.seed)

    def _take(self, count: int) -> np.ndarray:
        return self.stream.take(count)

    def _binomial(self, weighting: Weighting) -> np.ndarray | None:
        """A share of plain rows is Beta before the data and after them, so its likelihood is known exactly."""
        table, q = self.estimator.table, weighting.q
        if q is None or len(q.indices) > 1 or table.layout is not None or self.stream.ranges:
            return None
        summary = self.estimator.summaries[q.indices[0]]
        density = q.estimate.density
        is_beta = isinstance(density, SimplexMeans) and tuple(self.model.bounds[q.indices[0]]) == (0, 1)
        if summary is None or not is_beta or not is_a_share(summary, table) or self.stream.failures:
            return None
        assert isinstance(density, SimplexMeans)
        b, a = density.concentrations
        events = round(table.observations * table.shares @ table.columns[summary.column])
        others = table.observations - events
        return np.array([events, others, special.betaln(a, b) - special.betaln(a + events, b + others)])

    def check_arithmetic(self, sampled: Sampled) -> None:
        if self.stream.ranges:  # its draws are within them by force, so only real rows can show a wrong one
            real = DrawStream.bootstrap(self.estimator, self.request.seed)
            check_ranges(self.estimator, real.attempts(_DRAWS_TO_CHECK))
        check_arithmetic(self.estimator, sampled.unweighted)

    def _temper(self, weighting: Weighting) -> tuple[Chains, Weighting, dict[str, object]]:
        def solver(estimator: Estimator) -> ParticleSolver:
            # A conflict can put the weight of many rows on the base, which the sticks must then resolve.
            process = self.model.posterior_process(estimator, finer_by=30, is_padded=self.joint.allows_padding)
            return ParticleSolver.of(estimator, process, is_padded=self.joint.allows_padding)

        further = None if self.joint is self.estimator else solver(self.joint)
        return temper(self.estimator, solver(self.estimator), further, weighting, self.request)
