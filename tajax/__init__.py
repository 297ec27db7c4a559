"""Bayesian inference for any estimator, with a prior on just that quantity.

Names are imported at first use, so that importing tajax, or asking the command line for help, is instant.
"""

import importlib
from typing import TYPE_CHECKING

from tajax.engine import source as _source  # noqa: F401 (it notes the files before any other module is read)
from tajax.errors import TajaxError, TajaxWarning
from tajax.version import __version__

if TYPE_CHECKING:
    from tajax import functionals
    from tajax.data.design import Design
    from tajax.io.files import DataFile
    from tajax.methods.bootstrap import bayesian_bootstrap, plug_in
    from tajax.methods.each import Posteriors, fit_each
    from tajax.methods.empirical_likelihood import empirical_likelihood
    from tajax.methods.fit import fit
    from tajax.methods.general_bayes import general_bayes
    from tajax.methods.pooling.pool import pool
    from tajax.methods.reweighting import reweight
    from tajax.proposals.dirichlet.process import DirichletProcess
    from tajax.proposals.mixture.process import DirichletProcessMixture
    from tajax.results.posterior import Posterior, load
    from tajax.studies.result import load_study
    from tajax.studies.runner import study
    from tajax.studies.scenarios import Scenario

_MODULES = {
    "DataFile": "io.files",
    "Design": "data.design",
    "DirichletProcess": "proposals.dirichlet.process",
    "DirichletProcessMixture": "proposals.mixture.process",
    "Posterior": "results.posterior",
    "Posteriors": "methods.each",
    "Scenario": "studies.scenarios",
    "bayesian_bootstrap": "methods.bootstrap",
    "empirical_likelihood": "methods.empirical_likelihood",
    "fit": "methods.fit",
    "fit_each": "methods.each",
    "general_bayes": "methods.general_bayes",
    "load": "results.posterior",
    "load_study": "studies.result",
    "plug_in": "methods.bootstrap",
    "pool": "methods.pooling.pool",
    "reweight": "methods.reweighting",
    "study": "studies.runner",
}

__all__ = [
    "DataFile",
    "Design",
    "DirichletProcess",
    "DirichletProcessMixture",
    "Posterior",
    "Posteriors",
    "Scenario",
    "TajaxError",
    "TajaxWarning",
    "__version__",
    "bayesian_bootstrap",
    "empirical_likelihood",
    "fit",
    "fit_each",
    "functionals",
    "general_bayes",
    "load",
    "load_study",
    "plug_in",
    "pool",
    "reweight",
    "study",
]


def __getattr__(name: str) -> object:
    if name == "functionals":
        return importlib.import_module("tajax.functionals")
    if name not in _MODULES:
        raise AttributeError(f"module 'tajax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tajax.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
