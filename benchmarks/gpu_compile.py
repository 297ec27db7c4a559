"""Compile the kernels for real cards, with no card present. These are facts of compilation, and no timings.

Each analysis runs here with every choice made as for a GPU, and the kernels that it calls are then compiled for each
card. It needs Python 3.13 and `pip install . scikit-learn "jax[cuda13]==0.12.1"`.
Run `python -m benchmarks.gpu_compile`.
"""

import argparse
import contextlib
import dataclasses
import functools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "TAJAX_CACHE_DIR": ""}

import jax
import numpy as np
import numpyro.distributions as dist
from jax.experimental import topologies
from sklearn.dummy import DummyClassifier, DummyRegressor

import tajax
from benchmarks import batches, jobs, report
from tajax import functionals as fn
from tajax.engine import runtime
from tajax.engine.kernel import Kernel


@dataclasses.dataclass(frozen=True)
class Card:
    """From the maker's data sheets."""

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    threads: int  # of each multiprocessor
    shared_kilobytes: int
    gigabytes: int
    gigabytes_per_second: int
    cache_megabytes: int
    gigahertz: float
    platform = "gpu"

    def memory_stats(self) -> dict[str, int]:
        return {"bytes_limit": self.gigabytes * 2**30 * 3 // 4}  # what JAX takes by default

    def compiler(self) -> jax.Device:
        fields = {
            "threads_per_block_limit": 1024,
            "threads_per_warp": 32,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": (self.shared_kilobytes - 1) * 1024,
            "shared_memory_per_core": self.shared_kilobytes * 1024,
            "threads_per_core_limit": self.threads,
            "core_count": self.multiprocessors,
            "fpus_per_core": 128,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
            "memory_bandwidth": self.gigabytes_per_second * 10**9,
            "l2_cache_size": self.cache_megabytes * 2**20,
            "clock_rate_ghz": self.gigahertz,
            "device_memory_size": self.gigabytes * 2**30,
            "registers_per_core_limit": 2**16,
            "registers_per_block_limit": 2**16,
            "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*self.capability),
        }
        info = " ".join(f"{name}: {value}" for name, value in fields.items())
        text = f'gpu_device_info {{ {info} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
        text += f' device_description_str: "{self.name}"'
        return topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1").devices[0]


CARDS = {
    "h100": Card("NVIDIA H100", (9, 0), 132, 2048, 228, 80, 3350, 50, 1.98),
    "rtx4070": Card("NVIDIA GeForce RTX 4070", (8, 9), 46, 1536, 100, 12, 504, 36, 2.475),
}


def _analyses() -> dict[str, Callable[[], object]]:
    generator = np.random.default_rng(0)
    births = jobs.births()
    y = generator.normal(size=1000)
    normal = {"mean": dist.Normal(0, 1)}
    visits = {"t": generator.exponential(size=500), "d": generator.random(500) < 0.7}
    scenario = tajax.Scenario("normal", lambda rng, n: {"y": rng.normal(size=n)}, {"mean": 0.0}, fn.Mean("y"))
    effect = fn.AverageTreatmentEffect("weight ~ age", "smoke ~ age")
    few = {"draws": 250}
    equation = fn.EstimatingEquation(lambda row, theta: jax.numpy.tanh(row["y"] - theta["m"]), {"m": 0.0})
    many = {"y": generator.normal(size=40_000), "n": generator.integers(1, 4, 40_000)}
    trial = visits | {"arm": np.arange(500) % 2, "site": np.arange(500) % 5, "score": y[:500]}
    trial["cause"] = trial["d"] * generator.integers(1, 3, 500)
    judged = {"y": np.where(np.arange(1000) < 100, y, np.nan), "judge": y + generator.normal(size=1000)}
    learners = DummyRegressor(), DummyClassifier()  # which run on the host in any case
    return {
        "bootstrap mean": lambda: tajax.bayesian_bootstrap({"y": y}, fn.Mean("y"), draws=2500),
        "mean of counted rows": lambda: tajax.bayesian_bootstrap(many, fn.Mean("y"), counts="n", **few),
        "median": lambda: tajax.fit({"y": y}, fn.Quantile("y"), {"quantile": dist.Normal(0, 1)}, sampler="mh"),
        "probes of many rows": lambda: tajax.fit(many, fn.Mean("y"), counts="n", **few),
        "far tails": lambda: tajax.fit({"y": y}, fn.Mean("y"), {"mean": "Normal(0.25, 0.03)"}, **few),
        "logistic": lambda: jobs.logistic_fit(births, jobs.covariates(births)),
        "100 terms": lambda: jobs.linear_fit(2000, 100, 0, 1000)(0),
        "joint prior": lambda: jobs.linear_fit(200, 3, 3, 1000)(0),
        "effect": lambda: tajax.fit(births, effect, **few),
        "survival": lambda: tajax.fit(visits, fn.RestrictedMeanSurvival("t", "d", 1), **few),
        "classification": lambda: tajax.fit(trial, fn.Classification("arm", "d"), {"f1": "Beta(1, 1)"}, **few),
        "prediction-powered": lambda: tajax.fit(judged, fn.PredictionPowered(fn.Mean("y"), {"y": "judge"}), **few),
        "cross-fitted": lambda: tajax.fit(trial, fn.CrossFittedEffect("score ~ t", "arm ~ t", *learners), **few),
        "win ratio": lambda: tajax.fit(trial, fn.WinRatio([("t", "d"), "score"], "arm"), **few),
        "incidence": lambda: tajax.fit(trial, fn.CumulativeIncidence("t", "cause", horizon=1), **few),
        "stratified Cox": lambda: tajax.fit(trial, fn.CoxRegression("~ arm + strata(site)", "t", "d"), **few),
        "own equation": lambda: tajax.bayesian_bootstrap({"y": y}, equation, **few),
        "smc": lambda: tajax.fit({"y": y[:50]}, fn.Mean("y"), normal, sampler="smc", **few),
        "mixture": lambda: tajax.fit({"y": y[:50]}, fn.Mean("y"), proposal=tajax.DirichletProcessMixture(), **few),
        "empirical likelihood": lambda: tajax.empirical_likelihood({"y": y[:50]}, fn.Mean("y"), normal, **few),
        "study": lambda: tajax.study(scenario, 50, "bb", datasets=20),
        **_estimands(),
        **_in_batches(),
    }


def _estimands() -> dict[str, Callable[[], object]]:
    """The rest of the functionals, and the designs."""
    generator = np.random.default_rng(0)
    data = batches.trial(generator, 300) | {"t": generator.gamma(3, size=300), "d": generator.random(300) < 0.7}
    data |= {
        "k": generator.poisson(3, 300),
        "c": np.arange(300) // 10,
        "s": np.arange(300) // 50,
        "size": np.full(300, 900),
    }
    data |= {"gappy": np.where(data["d"], data["y"], np.nan), "dose": data["arm"] + generator.normal(size=300) / 2}
    line = fn.LinearRegression("y ~ arm + x")
    functionals = {
        "skewness": fn.Skewness("t"),
        "correlation": fn.Correlation("x", "y"),
        "ratio of means": fn.MeanRatio("t", "arm"),
        "Poisson": fn.PoissonRegression("k ~ x"),
        "gamma": fn.GeneralizedLinear("t ~ x", "gamma"),
        "probit": fn.GeneralizedLinear("d ~ x", "binomial", "probit"),
        "quantile regression": fn.QuantileRegression("y ~ x"),
        "instruments": fn.InstrumentalVariables("y ~ dose", "~ arm"),
        "weighted effect": fn.WeightedEffect("y", "arm ~ x"),
        "matched effect": fn.MatchedEffect("y", "arm ~ x"),
        "effect on the treated": fn.EffectOnTheTreated("y ~ x", "arm ~ x"),
        "AIPW mean": fn.AIPWMean("gappy ~ x", "~ x"),
        "survival by group": fn.ByGroup(fn.SurvivalProbability("t", "d", 2), "arm"),
        "Cox": fn.CoxRegression("~ arm + x", "t", "d"),
        "AUC": fn.AUC("y", "arm"),
        "own loss": fn.LossMinimizer(lambda row, theta: jax.numpy.cosh(row["x"] - theta["m"]), {"m": 0.0}),
        "own statistic": fn.Statistic(lambda atoms, weights: weights @ atoms["x"] ** 2, "square"),
    }
    designs = {
        "clusters": tajax.Design(clusters="c"),
        "survey": tajax.Design(clusters="c", strata="s", weights="t", population="size"),
    }
    fit = functools.partial(tajax.fit, data, draws=250)
    return {name: functools.partial(fit, each) for name, each in functionals.items()} | {
        name: functools.partial(fit, line, design=design) for name, design in designs.items()
    }


def _in_batches() -> dict[str, Callable[[], object]]:
    def in_clusters(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        data = batches.trial(generator, n)
        return data | {"c": np.arange(n) % 20, "b": data["y"] > 0}

    power = batches.power_scenario()
    ratio = fn.MarginalEffect("b ~ arm + x", "arm", "logistic", "ratio")
    risks = tajax.Scenario("risks", in_clusters, {"ratio": 1.3}, ratio, {"ratio": "LogNormal(0, 1)"})
    clustered = dataclasses.replace(power, simulate=in_clusters, design=tajax.Design(clusters="c"))
    sites = in_clusters(np.random.default_rng(0), 2000)
    return {
        "power study": lambda: tajax.study(power, 100, "tab", datasets=256, sampler="mh"),
        "study of a risk ratio": lambda: tajax.study(risks, 100, "tab", datasets=32, draws=250, sampler="importance"),
        "study in clusters": lambda: tajax.study(clustered, 200, "tab", datasets=32, draws=250, sampler="mh"),
        "fit_each": lambda: tajax.fit_each(sites, power.functional, power.prior, by="c", draws=250),
    }


@contextlib.contextmanager
def _choosing_for(card: Card) -> Iterator[None]:
    with mock.patch.multiple(runtime, devices=lambda: [card], shares_host_memory=lambda: True, worker_count=lambda: 1):
        yield


def _calls(analysis: Callable[[], object]) -> list[tuple[Kernel, tuple, dict]]:
    calls, original = {}, Kernel.on_device

    def recorded(kernel: Kernel, *arguments: object, **settings: object) -> object:
        shapes = tuple(map(np.shape, jax.tree.leaves(arguments)))
        calls[kernel, jax.tree.structure(arguments), shapes, str(settings)] = kernel, arguments, settings
        return original(kernel, *arguments, **settings)

    with mock.patch.object(Kernel, "on_device", recorded), warnings.catch_warnings(action="ignore"):
        analysis()
    return list(calls.values())


def _facts(text: str) -> dict[str, object]:
    """From the compiled module. A launch in a loop counts once."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    launches, waiting, nested, sizes = 0, 0, 0, {True: 0, False: 0}

    def visit(name: str, is_in_a_loop: bool) -> None:
        nonlocal launches, waiting, nested
        for line in bodies[name].splitlines():
            if launch := re.search(r"= (.*?) (?:fusion|custom-call)\(", line):
                launches += 1
                for bits, shape in re.findall(r"\bf(32|64)\[([\d,]*)\]", launch[1]):
                    sizes[bits == "64"] += math.prod(map(int, re.findall(r"\d+", shape)))
            elif loop := re.search(r" while\(.*body=%([\w.\-]+)", line):
                waits = "known_trip_count" not in line
                waiting, nested = waiting + waits, nested + (waits and is_in_a_loop)
                visit(loop[1], is_in_a_loop or not waits)
            elif re.search(r" (conditional|call)\(", line):
                for called in set(re.findall(r"%([\w.\-]+)", line)) & bodies.keys():
                    visit(called, is_in_a_loop)

    visit(re.findall(r"^ENTRY %([\w.\-]+)", text, re.M)[0], False)
    share = f"{sizes[True] / max(sum(sizes.values()), 1):.0%}"
    return {"launches": launches, "loops that wait": waiting, "inside a counted loop": nested, "float64": share}


def _compiled(kernel: Kernel, arguments: tuple, settings: dict, device: jax.Device) -> dict[str, object]:
    leaves, structure = jax.tree.flatten(arguments)
    sharding = jax.NamedSharding(jax.sharding.Mesh([device], "card"), jax.P())
    with runtime.float64_with_jax_defaults():
        shapes = [
            jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf), sharding=sharding) for leaf in leaves
        ]
        function = jax.jit(lambda *leaves: jax.tree.leaves(kernel.function(*structure.unflatten(leaves), **settings)))
        try:
            compiled = function.lower(*shapes).compile()
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            return {"error": str(error).splitlines()[0][:90]}
    blocking, memory = settings.get("blocking"), compiled.memory_analysis()
    return {
        "draws computed": blocking and blocking.draws,
        "returned": blocking and blocking.capacity,
        "temporary, MB": memory.temp_size_in_bytes / 2**20,
        **_facts(compiled.as_text()),
    }


def main() -> None:
    analyses = _analyses()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_compile", description=__doc__)
    parser.add_argument("--cards", nargs="+", choices=CARDS, default=list(CARDS))
    parser.add_argument("--only", nargs="+", choices=analyses, default=list(analyses))
    options = parser.parse_args()
    for card in map(CARDS.get, options.cards):
        device = card.compiler()
        with _choosing_for(card):
            rows = [
                {"analysis": name, "kernel": call[0].function.__name__, **_compiled(*call, device)}
                for name in options.only
                for call in _calls(analyses[name])
            ]
        budget = card.memory_stats()["bytes_limit"] // 4 // 2**20
        print(f"## {card.name}: a budget of {budget:,} MB for each call\n\n{report.table(rows)}\n", flush=True)


if __name__ == "__main__":
    main()
