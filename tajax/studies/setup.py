"""The work that is done once for a scenario: trying it on pilot data, and estimating q."""

import contextlib
import dataclasses
import functools

import numpy as np

from tajax.augmentation.checks import check_pairing
from tajax.augmentation.induced import InducedDensity
from tajax.augmentation.model import Model, Proposal
from tajax.augmentation.priors import Prior, build_prior
from tajax.augmentation.weighting import Weighting
from tajax.data.table import Table
from tajax.density.interface import Estimate, log_density
from tajax.distributions import models
from tajax.draws.request import Request
from tajax.engine import runtime
from tajax.errors import AbsentValue, TajaxError, collecting_warnings
from tajax.expressions.expression import find_parameter
from tajax.methods.checks import check_prior_suits
from tajax.methods.empirical_likelihood import EmpiricalLikelihood
from tajax.methods.general_bayes import loss_for
from tajax.methods.pseudo_posterior import LikelihoodFor, build_target
from tajax.proposals.choice import model_for, proposal_posterior
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.pseudo_values.base import PseudoValueBase
from tajax.recipes.arithmetic_checks import check_independent
from tajax.recipes.estimator import Estimator
from tajax.results.decisions.conditions import Rule
from tajax.studies.plan import Plan
from tajax.studies.scenarios import Scenario

_PILOT_TRIES = 10
_TRIES_FOR_A_RARE_VALUE = 200  # one data set that has it shows that the scenario spells it rightly
_PILOTS_FOR_Q = 8


@dataclasses.dataclass(frozen=True)
class SharedQ:
    """q in a form that can travel to another process."""

    reference: Table
    estimate: Estimate
    prior_draws: int


@dataclasses.dataclass(frozen=True)
class Setup:
    scenario: Scenario
    pilot: Table
    estimator: Estimator
    judged: dict[str, tuple[int, float]]  # each parameter's index and true value
    prior: Prior | None
    model: Model | None  # None if the proposal follows each data set
    q: InducedDensity | None = None

    @classmethod
    def of(cls, plan: Plan, scenario: Scenario) -> "Setup":
        """Whatever is wrong with a scenario itself shows here, before the study starts."""
        for attempt in range(_TRIES_FOR_A_RARE_VALUE):
            try:
                with collecting_warnings(quiet=True):
                    return cls._on_pilot(plan, *plan.read(scenario, max(plan.sizes), f"pilot {attempt}"))
            except TajaxError as error:
                failure = error
            if attempt + 1 >= _PILOT_TRIES and not isinstance(failure, AbsentValue):
                break
        raise TajaxError(f"Scenario {scenario.name!r}: {failure}") from failure

    @classmethod
    def _on_pilot(cls, plan: Plan, scenario: Scenario, pilot: Table) -> "Setup":
        # Each data set is judged by itself later, and with a prior "tab" copes with an arm that has no events.
        is_nonparametric = plan.draws.keys() <= {"tab", "bb"}
        estimator = scenario.functional.bind(pilot, may_be_separated=is_nonparametric)
        request = Request(max(plan.draws.values()), plan.chains, plan.seed)
        request.check_memory(len(estimator.names))
        judged = {
            estimator.names[index]: (index, float(value))
            for name, value in scenario.truth.items()
            for index in find_parameter(name, estimator.names)
        }
        if "joint" in judged and len(judged) > 1:
            raise TajaxError("The name 'joint' stands for the joint region. Rename that parameter.")
        prior = None if scenario.prior is None else build_prior(scenario.prior, estimator.names, is_nonparametric)
        setup = cls(scenario, pilot, estimator, judged, prior, None)
        if setup.rule is not None:
            setup.rule.condition.parameters(estimator.names)
        for method in plan.draws.keys() & {"bel", "gb"}:
            build_target(scenario.functional, estimator, prior, setup.likelihood(method))
        if "tab" not in plan.draws:
            return setup
        model = setup.model_for(pilot)
        with runtime.as_worker():  # for its checks alone, so nothing is compiled ahead
            proposal_posterior(model, model.estimator, plan.sampler, request)
        check_prior_suits(model, prior, plan.sampler)
        if prior is not None:
            check_pairing(model, prior)
        base = getattr(setup.proposal, "base", None)
        # Pseudo-values that were made for another functional give way to the default, which follows each data set.
        is_replaced = isinstance(base, PseudoValueBase) and base is not getattr(model.proposal, "base", None)
        return setup if base is None or is_replaced else dataclasses.replace(setup, model=model)

    @property
    def proposal(self) -> Proposal:
        return self.scenario.proposal or DirichletProcess()

    @functools.cached_property
    def rule(self) -> Rule | None:
        return None if self.scenario.success is None else Rule.of(self.scenario.success)

    @functools.cached_property
    def regions(self) -> dict[str, tuple[int, ...]]:
        """Each region's places among the judged parameters. Those that determine one another have no joint one."""
        alone = {name: (place,) for place, name in enumerate(self.judged)}
        try:
            check_independent(self.estimator, [index for index, _ in self.judged.values()])
        except TajaxError:
            return dict(alone)
        return {**alone, "joint": tuple(range(len(alone)))} if len(alone) > 1 else dict(alone)

    def model_for(self, table: Table) -> Model:
        return model_for(table, self.scenario.functional, self.proposal, prior_for=self.prior_for)

    def prior_for(self, names: tuple[str, ...]) -> Prior | None:
        """A data set with other parameters has none, and goes on to fail."""
        return self.prior if names == self.estimator.names else None

    def likelihood(self, method: str) -> LikelihoodFor:
        rate = self.scenario.learning_rate
        return EmpiricalLikelihood.of if method == "bel" else functools.partial(loss_for, learning_rate=rate)

    def with_q(self, shared: SharedQ | None) -> "Setup":
        if shared is None or self.prior is None:
            return self
        model = self.model_for(shared.reference)
        q = InducedDensity(model, self.prior.indices, self.prior.discrete, 0, shared.estimate, shared.prior_draws)
        return dataclasses.replace(self, model=model, q=q)

    def describe(self, plan: Plan) -> dict[str, object]:
        """The scenario in words, and as a few numbers that change if one of its functions does."""
        scenario, proposal = self.scenario, self.proposal
        probes = []
        for n in plan.sizes:
            with contextlib.suppress(TajaxError), collecting_warnings(quiet=True):
                columns = plan.table(scenario, n, "probe").columns.values()
                probes += [moment(np.nan_to_num(values)) for values in columns for moment in (np.sum, np.std)]
        if self.prior is not None:
            truth = dict(self.judged.values())
            centre = np.array([truth.get(index, 0.5) for index in self.prior.indices])[:, None]
            probes += list(
                np.nan_to_num(log_density(self.prior.density, centre + np.array([0, 0.01, -0.37, 1, 3])), neginf=-1e300)
            )
        if self.model is not None and self.model.base is not None and (atoms := self.model.base.pilot()) is not None:
            probes += [np.mean(np.arcsinh(np.nan_to_num(atoms[name]))) for name in sorted(atoms)]
        if scenario.functional.functions:
            probes += list(self.estimator.on_data())
        return {
            "name": scenario.name,
            "simulate": models.describe(getattr(scenario.simulate, "func", scenario.simulate)),
            "truth": {name: value for name, (_, value) in self.judged.items()},
            "functional": scenario.functional.describe(),
            "prior": self.prior and self.prior.description,
            "proposal": _open_proposal(proposal) if self.model is None else self.model.describe(),
            "learning_rate": np.asarray(scenario.learning_rate).tolist(),
            "probes": np.nan_to_num(probes).tolist(),
            **({"design": scenario.design.columns} if scenario.design else {}),
            **({"where": scenario.where} if scenario.where else {}),
            **({"missing": scenario.missing} if scenario.missing != "error" else {}),
            **({"counts": scenario.counts} if scenario.counts else {}),
            **({"success": [self.rule.condition.text, self.rule.threshold]} if self.rule else {}),
        }


def _open_proposal(proposal: Proposal) -> dict[str, object]:
    """One that is filled in anew for each data set."""
    if isinstance(proposal, DirichletProcess):
        proposal = dataclasses.replace(proposal, base=None)
    return dataclasses.asdict(proposal)


def estimate_qs(plan: Plan, setups: list[Setup]) -> list[SharedQ | None]:
    """One q for each distinct proposal, made accurate where the widest posteriors of its scenarios lie."""
    densities: list[InducedDensity] = []
    chosen: list[int | None] = []
    for setup in setups:
        if setup.model is None or setup.prior is None:
            chosen.append(None)
            continue
        fitting = (
            index
            for index, q in enumerate(densities)
            if q.indices == setup.prior.indices
            and q.model.reference.levels == setup.pilot.levels
            and q.model.is_for(setup.scenario.functional, setup.proposal)
        )
        index = next(fitting, len(densities))
        if index == len(densities):
            densities.append(InducedDensity.of(setup.model, setup.prior.indices, setup.prior.discrete, plan.seed))
        densities[index] = _sharpened(plan, setup, densities[index])
        chosen.append(index)
    shared = [SharedQ(q.model.reference, q.estimate, q.prior_draws) for q in densities]
    return [None if index is None else shared[index] for index in chosen]


def _sharpened(plan: Plan, setup: Setup, q: InducedDensity) -> InducedDensity:
    assert setup.prior is not None
    weighting = Weighting.of(q.model, setup.prior, plan.seed, q)
    for pilot in range(_PILOTS_FOR_Q if q.prior_draws else 0):
        try:
            with collecting_warnings(quiet=True):
                estimator = q.model.bind(plan.table(setup.scenario, min(plan.sizes), f"q {pilot}"))
                theta = proposal_posterior(q.model, estimator, "mh", Request(2**12, 1, pilot)).sample(None).unweighted
                weighting = weighting.refined_on(theta, pilot)[0]
        except TajaxError:
            continue  # the study itself records such data sets
    return weighting.q or q
