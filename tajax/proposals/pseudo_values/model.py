"""A functional together with a Dirichlet process whose base draws pseudo-values."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from tajax.augmentation.model import Model, Proposal
from tajax.augmentation.priors import Prior
from tajax.data.table import SHARE, Table
from tajax.draws.stream import DrawStream
from tajax.engine import runtime
from tajax.engine.arrays import UNBOUNDED, Bounds
from tajax.errors import TajaxError, collecting_warnings, quoted
from tajax.functionals.interface import Functional
from tajax.proposals.dirichlet.made_up_rows import needs_unseen_rows
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.dirichlet.shares import holds_a_share, is_a_share_under
from tajax.proposals.pseudo_values.base import NormalPseudoValues, PseudoValueBase
from tajax.proposals.pseudo_values.probes import probe
from tajax.proposals.pseudo_values.rule import CONCENTRATION, triangular_root
from tajax.proposals.pseudo_values.scale_mixture import NormalScaleMixture
from tajax.proposals.pseudo_values.scaled import Scaled, are_tied, induced_density
from tajax.recipes.estimator import Estimator


def column_range(table: Table, name: str) -> Bounds:
    """Only shares are taken to be bounded, so that a change of origin changes nothing."""
    return SHARE if holds_a_share(table, name) else UNBOUNDED


def wants_exact_shares(estimator: Estimator, prior: Prior) -> bool:
    """Whether the prior is on shares, to which made-up rows give their binomial likelihood."""
    values = list(estimator.parameters.values())
    is_on_shares = all(
        values[j].expression in estimator.draft.shares or is_a_share_under(prior, j, estimator) for j in prior.indices
    )
    return is_on_shares and estimator.table.layout is None and estimator.takes_made_up_rows


@dataclasses.dataclass(frozen=True)
class Probed:
    """The default's base for one estimator with its parts, and the bootstrap's stream, with nothing drawn."""

    scaled: Scaled
    stream: DrawStream

    @classmethod
    def of(cls, estimator: Estimator, is_for_drawing: bool = True) -> "Probed":
        estimator = estimator.with_parts
        table, stream = estimator.table, DrawStream.bootstrap(estimator, seed=0)
        if is_for_drawing and runtime.on_cpu():  # where the kernel does not depend on how many draws are wanted
            stream.compile_ahead(1)
        bounds = estimator.bounds(functools.partial(column_range, table))
        return cls(Scaled.to(probe(stream, len(estimator.names)), bounds, table), stream)

    @property
    def law(self) -> NormalPseudoValues:
        return self.scaled.law


@dataclasses.dataclass(frozen=True, eq=False)
class PseudoValueModel(Model):
    draws_rows = False

    proposal: DirichletProcess
    law: NormalPseudoValues
    concentration: float
    probed: Probed | None  # None if the base came from an earlier fit

    @classmethod
    def of(
        cls, functional: Functional, proposal: DirichletProcess, estimator: Estimator, probed: Probed | None
    ) -> "PseudoValueModel":
        base = proposal.base
        if probed is not None:
            base = PseudoValueBase(estimator.names, probed.law, functional.describe(), functional.functions)
        assert isinstance(base, PseudoValueBase)
        concentration = proposal.concentration or CONCENTRATION
        proposal = dataclasses.replace(proposal, concentration=concentration, base=base)
        return cls(functional, proposal, estimator, None, {}, base.law, float(concentration), probed)

    def is_for(self, functional: Functional, proposal: Proposal | None) -> bool:
        if not isinstance(proposal := proposal or self.proposal, DirichletProcess) or proposal.grid is not None:
            return False
        is_same_base = proposal.base is None or runtime.same_tree(getattr(proposal.base, "law", None), self.law)
        if not is_same_base or (proposal.concentration or CONCENTRATION) != self.concentration:
            return False
        if functional.describe() != self.functional.describe():
            return False
        if self.estimator.draft.python_calls:  # which no trace can look into
            return functional.functions == self.functional.functions
        return runtime.same_tree(self.trace(functional.bind(self.reference)), self.traced)

    def serves(self, table: Table) -> bool:
        self.check_same_columns(table)
        with collecting_warnings(quiet=True):
            return not needs_unseen_rows(self.functional.bind(table, self.reference, may_be_separated=True))

    def bind(self, table: Table) -> Estimator:
        self.check_same_columns(table)
        return self.functional.bind(table, self.reference)

    def column_bounds(self, name: str) -> Bounds:
        return column_range(self.reference, name)

    def is_continuous(self, name: str) -> bool:
        return True

    def check_atoms(self, estimator: Estimator) -> None:
        """There are none, so a functional is only ever solved on real rows."""

    def closed_form(self, indices: tuple[int, ...]) -> NormalScaleMixture:
        if are_tied(self.law, indices):
            table = self.reference
            raise TajaxError(
                f"The prior is on {quoted(self.estimator.names[index] for index in indices)}, which determine one "
                f"another on these {table.unit_count:,} {table.unit_word}, so they have no joint density. Put the "
                "prior on fewer of them."
            )
        estimate = None if self.probed is None else self.probed.scaled.estimate
        return induced_density(self.law, indices, self.concentration, estimate, self.reference.unit_count)

    def bootstrap(self, estimator: Estimator, seed: int) -> DrawStream:
        if self.probed is not None and estimator is self.estimator.with_parts:
            return self.probed.stream.restarted(seed)
        return DrawStream.bootstrap(estimator, seed)

    def law_for(self, joint: Estimator) -> NormalPseudoValues:
        """For an estimator that has further parameters after the model's own, which keep their law."""
        if (size := len(self.law.centre)) == len(joint.names):
            return self.law
        whole = Probed.of(joint).law
        # In the order in which the model's own root is triangular, so that the two share their first normals.
        order = np.r_[size - 1 : -1 : -1, size : len(joint.names)]
        root = triangular_root(np.asarray(whole.root)[order])[order]
        root[:size, :size] = self.law.root
        centre = np.concatenate([self.law.centre, whole.centre[size:]])
        return NormalPseudoValues(centre, root, self.law.link.followed_by(whole.link.of(range(size, len(centre)))))

    def warn_of_dominant_units(self, estimator: Estimator, indices: Sequence[int]) -> None:
        if self.probed is None or estimator is not self.estimator:
            return
        self.probed.scaled.warn_of_dominant_units(estimator.names, indices, estimator.table)

    def describe(self) -> dict[str, object]:
        assert isinstance(self.proposal.base, PseudoValueBase)
        return self.proposal.describe(self.proposal.base.describe(), is_default=True, grid={})
