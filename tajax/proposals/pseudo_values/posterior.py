"""The posterior under a base of pseudo-values: bootstrap draws, each mixed with the base's mean."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from scipy import special

from tajax.augmentation.weighting import Weighting
from tajax.engine import random
from tajax.engine.arrays import Array, Scalar
from tajax.engine.kernel import Kernel
from tajax.engine.runtime import pytree, static
from tajax.proposals.dirichlet import latent as latents
from tajax.proposals.dirichlet.ladder import Mix
from tajax.proposals.dirichlet.posterior import DirichletPosterior
from tajax.proposals.dirichlet.process import StickBreaking
from tajax.proposals.dirichlet.tempering import ParticleSolver, temper
from tajax.proposals.posterior import Sampled
from tajax.proposals.pseudo_values.base import NormalPseudoValues, squared_sticks
from tajax.proposals.pseudo_values.identities import Identities
from tajax.proposals.pseudo_values.model import PseudoValueModel, column_range
from tajax.recipes.arithmetic_checks import check_arithmetic
from tajax.recipes.estimator import Estimator
from tajax.recipes.stage import Solution
from tajax.samplers.pool import Chains


@pytree
class _Normals:
    """Stands in for a source of atoms. Only their normals are used."""

    width: int = static()

    def __call__(self, normals: Array, states: Array) -> tuple[Array, ...]:
        raise NotImplementedError


@pytree
class _MixingSolver(ParticleSolver):
    """Each stick has a normal for each parameter, and one more. The first stick's last gives the rows' total weight."""

    law: NormalPseudoValues
    units: Scalar

    def solve(self, latent: latents.Latent, states: Array, safeguarded: bool) -> Solution:
        solved = self._solve(latent, states, safeguarded, with_atoms=False)
        mass = latents.base_mass(self.process, latent)[0]
        rest = latents.gamma(latent.atoms[-1, 0], self.units)[0]
        normals = jnp.sum(latents.stick_shares(self.process, latent, np.float64) * latent.atoms[:-1], axis=1)
        return solved._replace(values=self.law.mixed(solved.values, mass / (mass + rest), normals, jnp))

    def log_correction(self, latent: latents.Latent) -> Array:
        return super().log_correction(latent) + latents.gamma(latent.atoms[-1, 0], self.units)[1]


@Kernel
def _mixed_in_a_kernel(
    law: NormalPseudoValues, real: Array, units: Scalar, state: Array, numbers: Array, *, concentration: float
) -> Array:
    return law.drawn_in_a_kernel(real, concentration, units, random.word(state, numbers))


@dataclasses.dataclass
class PseudoValuePosterior(DirichletPosterior[PseudoValueModel]):
    draws_as_a_batch = False  # a study sets this, so that a data set gets the same draws whichever way it goes

    def _start(self) -> None:
        # Pseudo-values are drawn for the parts that tie parameters too. The model's own come before any further ones.
        self.whole = self.estimator.with_parts
        if self.joint is not self.estimator:
            self.whole = Estimator(self.joint.draft, {**self.whole.parameters, **self.joint.parameters}).with_parts
        self.shown = [self.whole.names.index(name) for name in self.joint.names]
        self.law = self.model.law_for(self.whole)
        self.stream = self.model.bootstrap(self.whole, self.request.seed)
        bounds = self.whole.bounds(functools.partial(column_range, self.whole.table))
        self.identities = Identities.of(self.whole, bounds)
        self.kept = list[int]()
        self.real: np.ndarray | None = None  # the first bootstrap draws

    def sample(self, weighting: Weighting | None) -> Sampled:
        self.kept = list(weighting.indices) if weighting and weighting.prior else []
        judged = self.kept or range(len(self.estimator.names))
        own, now = self.estimator.with_parts.ties.formulas, self.whole.ties.formulas
        # A further functional must not change a parameter that only it has made a formula of.
        self.kept = self.kept + [j for j in range(len(self.estimator.names)) if j in now.keys() - {*own, *self.kept}]
        sampled = super().sample(weighting)
        self.model.warn_of_dominant_units(self.estimator, judged)
        return sampled

    def check_arithmetic(self, sampled: Sampled) -> None:
        assert self.real is not None
        check_arithmetic(self.estimator, self.real)

    def _mixed(self, real: np.ndarray, first: int) -> np.ndarray:
        seed = self.request.seed
        concentration = self.model.concentration
        units = self.joint.table.unit_count
        if not self.draws_as_a_batch:
            return self.law.drawn(real, concentration, units, random.stream(seed, "pseudo-values", first))
        state = random.stream(seed, "pseudo-values")
        numbers = first + np.arange(real.shape[1])
        return np.array(
            _mixed_in_a_kernel(self.law, real, np.float64(units), state, numbers, concentration=concentration)
        )

    def _take(self, count: int) -> np.ndarray:
        first, real = self.stream.attempted, self.stream.take(count)
        self.real = real if self.real is None else self.real
        mixed = self._mixed(real, first)
        return self._tied(mixed, real)

    def _mix(self, index: int) -> Mix:
        along = np.asarray(self.law.root[index] / (np.linalg.norm(self.law.root[index]) or 1))
        spreads = np.sqrt(squared_sticks(self.model.concentration))

        def mix(real: np.ndarray, share: np.ndarray, scores: np.ndarray, generator: np.random.Generator) -> np.ndarray:
            normals = generator.standard_normal(real.shape) if len(real) > 1 else np.zeros(real.shape)
            normals += along[:, None] * (scores[1] - along @ normals)
            normals *= spreads[np.minimum((special.ndtr(scores[0]) * len(spreads)).astype(np.intp), len(spreads) - 1)]
            return self._tied(np.asarray(self.law.mixed(real, share, normals, np)), real)

        return mix

    def _tied(self, theta: np.ndarray, real: np.ndarray) -> np.ndarray:
        """The draws with their formulas true, and without the parts."""
        if not self.identities.formulas:
            return theta
        # A draw that its pseudo-values take out of a derived parameter's range goes without them.
        restored, is_valid = self.identities.restored(theta, self.law, self.kept, self.joint.table.unit_count)
        return np.where(is_valid, restored, real)[self.shown]

    def _temper(self, weighting: Weighting) -> tuple[Chains, Weighting, dict[str, object]]:
        model, joint = self.model, self.whole
        atoms = _Normals(len(joint.names) + 1)
        tolerance = model.proposal.tolerance / 30
        process = StickBreaking.of(model.concentration, atoms, tolerance, None, is_padded=True)
        plain = ParticleSolver.of(joint, process, has_atoms=False)
        solver = _MixingSolver(**vars(plain), law=self.law, units=np.float64(joint.table.unit_count))
        chains, weighting, diagnostics = temper(joint, solver, None, weighting, self.request)
        if self.identities.formulas:
            restored, is_valid = self.identities.restored(
                chains.draws.reshape(len(joint.names), -1), self.law, self.kept, joint.table.unit_count
            )
            nearest = np.maximum.accumulate(np.where(is_valid, np.arange(len(is_valid)), np.argmax(is_valid)))
            draws, effective = restored[:, nearest].reshape(chains.draws.shape), chains.effective
            chains = dataclasses.replace(chains, draws=draws[self.shown], find_effective=lambda: effective[self.shown])
        return chains, weighting, diagnostics
