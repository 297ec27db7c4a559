"""The posterior under a base whose atoms are rows: the user's own, or the default's."""

import dataclasses

import numpy as np

from tajax.augmentation.weighting import Weighting
from tajax.draws.stream import DrawStream
from tajax.proposals.dirichlet.model import DirichletModel
from tajax.proposals.dirichlet.posterior import DirichletPosterior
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
