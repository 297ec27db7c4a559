"""A case as the arguments of a fit, and the ways to ask it through each door."""

import dataclasses
import functools
import os
from pathlib import Path
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import tajax
from tajax import functionals as fn
from tajax.engine.random import host_generator
from tests.crossed import data
from tests.crossed.axes import CHAINS, DRAWS, Case
from tests.crossed.estimators import ESTIMATORS

_SCENARIO = "crossed"
_IN_A_CALL = 2  # data sets, where there are to be several calls


def robust_sd(draws):
    low, high = np.quantile(draws, [0.025, 0.975])
    return float(high - low) / 3.92


@dataclasses.dataclass(frozen=True)
class Question:
    case: Case
    folder: Path

    def _dataset(self, number):
        """The one that a study would simulate."""
        return data.make(self.case, host_generator(self.case.seed, "data", _SCENARIO, self.case.rows, number))

    @property
    def _last(self):
        return _IN_A_CALL if self.case.several_calls else 1

    @functools.cached_property
    def data(self):
        return self._dataset(self._last)

    @functools.cached_property
    def source(self):
        return data.as_source(self.data.given, self.case, self.folder)

    @property
    def options(self):
        return data.options(self.case)

    @property
    def plain_options(self):
        return {"design": self.options["design"]}

    @property
    def effort(self):
        return {"draws": DRAWS, "chains": CHAINS, "seed": self.case.seed}

    def _inner(self, kind=None):
        return ESTIMATORS[kind or self.case.estimator].build(data.further_covariates(self.case))

    def _grouped(self, kind=None):
        return fn.ByGroup(self._inner(kind), "region") if self.case.groups > 1 else self._inner(kind)

    def plain_estimate(self, functional):
        return tajax.plug_in(self.data.plain, functional, **self.plain_options)

    @functools.cached_property
    def scale(self):
        """Of the last parameter, from which `Derived` makes `new`."""
        return 1 + round(abs(list(self.plain_estimate(self._grouped()).values())[-1]), 3)

    def functional_of(self, kind=None, bounds=None):
        grouped = self._grouped(kind)
        if not self.case.derived:
            return grouped
        last = list(self.plain_estimate(grouped))[-1]
        return fn.Derived(grouped, {"new": f"exp(`{last}` / {self.scale})"}, bounds)

    @functools.cached_property
    def functional(self):
        return self.functional_of()

    @functools.cached_property
    def estimate(self):
        return self.plain_estimate(self.functional)

    @functools.cached_property
    def bootstrap(self):
        return tajax.bayesian_bootstrap(self.source, self.functional, **self.options, **self.effort | {"seed": 2**20})

    @functools.cached_property
    def target(self):
        """The parameter that has the prior: the last as often as not, as that is a contrast or a derived one."""
        generator, names = np.random.default_rng(self.case.seed), list(self.estimate)
        return names[-1] if generator.random() < 0.5 else names[generator.integers(len(names))]

    def normal(self, strength):
        """The mean and the sd of the prior. An informative one has the data's width, and lies that far from them."""
        centre, sd = self.estimate[self.target], robust_sd(self.bootstrap.draws[self.target])
        return (centre, 30 * sd) if strength == "vague" else (centre + sd, sd)

    def prior_of(self, strength, name=None):
        return None if strength == "none" else {name or self.target: dist.Normal(*self.normal(strength))}

    @functools.cached_property
    def prior(self):
        return self.prior_of(self.case.prior)

    def fit(self, functional, prior):
        return tajax.fit(self.source, functional, prior, **self.options, **self.effort)

    @functools.cached_property
    def posterior(self):
        return self.fit(self.functional, self.prior)

    def _batch_size(self):
        return mock.patch.dict(os.environ, {"TAJAX_BATCH_DATASETS": str(_IN_A_CALL) * self.case.several_calls})

    def fit_each(self, functional, prior):
        """The data are one group among others, which have clusters and strata of their own."""
        frames = [self.data.given, *(self._dataset(number).given for number in range(self._last))]
        frames = [
            frame.assign(study=f"s{number}", cluster=frame.cluster + number * 10**4, stratum=frame.stratum + 2 * number)
            for number, frame in enumerate(frames)
        ]
        source = data.as_source(pd.concat(frames, ignore_index=True), self.case, self.folder)
        with self._batch_size():
            each = tajax.fit_each(source, functional, prior, by="study", **self.options, **self.effort)
        if "s0" in each.failures:
            raise tajax.TajaxError(each.failures["s0"])
        return each["s0"], each.summary().loc["s0"]

    def study(self, functional, prior):
        """The study's row for these data and the target."""
        case, folder = self.case, self.folder

        def simulate(generator, n):
            return data.as_source(data.make(case, generator).given, case, folder)

        truth = {self.target: self.estimate[self.target]}
        scenario = tajax.Scenario(_SCENARIO, simulate, truth, functional, prior, **self.options)
        with self._batch_size():
            results = tajax.study(scenario, case.rows, "tab", datasets=self._last + 1, **self.effort).results
        row = results[(results.dataset == self._last) & (results.parameter == self.target)].iloc[0]
        if row.failure:
            raise tajax.TajaxError(row.failure)
        return row
