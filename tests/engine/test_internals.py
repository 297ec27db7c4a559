"""JAX's private parts are used in one module, and losing any of them changes no answer."""

import ast
import re
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tajax
from tajax.engine import internals, kernel
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.engine.tracing import scalar, trace
from tests.engine import changes

pytestmark = pytest.mark.newest_jax

PACKAGE = Path(tajax.__file__).parent
PRIVATE_MODULE = re.compile(
    r"jaxlib\.\w|jax\.(experimental|interpreters|lib)\b|(jax|numpyro|optax|chex)(\.\w+)*\._[a-z]"
)
PYTHONS_OWN = {"_replace", "_fields", "_asdict", "_make", "_exit", "_getframe"}
UNDOCUMENTED = {"call_wrapped", "callback_func", "const_args", "ctx", "platform_version"}
NAMESPACES = {"experimental", "interpreters"}


def names_defined(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                yield name
            case ast.Attribute(_, name, ast.Store()):
                yield name


def private_uses(tree, ours):
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (each.name for each in names if PRIVATE_MODULE.match(each.name))
            case ast.ImportFrom(module, names):
                yield from (module for each in names if PRIVATE_MODULE.match(f"{module}.{each.name}"))
            case ast.Constant(str(text)) if PRIVATE_MODULE.match(text) or text.startswith("xla_"):
                yield text
            case ast.Attribute(_, name) | ast.Call(ast.Name("getattr" | "hasattr"), [_, ast.Constant(name), *_]):
                is_foreign = re.match("_[a-z]", name) and name not in ours
                if is_foreign or name in UNDOCUMENTED | NAMESPACES:
                    yield name


def test_no_other_module_uses_what_is_private():
    trees = {path: ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
    ours = {name for tree in trees.values() for name in names_defined(tree)} | PYTHONS_OWN
    uses = {path.name: found for path, tree in trees.items() if (found := set(private_uses(tree, ours)))}
    assert uses.pop("internals.py") >= {
        internals._SERIALISER,
        "_lowering",
        "call_wrapped",
        "xla_cpu_prefer_vector_width",
    }
    uses.pop("supports.py", None)  # NumPyro's are kept there
    assert not uses


@pytest.fixture
def restart(monkeypatch):
    """Forgets the kernels in memory, and returns how many have been compiled since it was last called."""
    compiled, original = [], kernel._compile
    monkeypatch.setattr(kernel, "_compile", lambda *arguments: compiled.append(1) or original(*arguments))

    def forget():
        monkeypatch.setattr(kernel, "_kept", type(kernel._kept)())
        count = len(compiled)
        compiled.clear()
        return count

    forget()
    return forget


def test_under_an_untested_jax_only_our_own_kernels_reach_the_disk(folder, restart, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99.0.0")
    for kind in ("table", "custom_vjp"):
        changes.evaluated(changes.FUNCTIONS[kind](2.0))
    assert Kernel(lambda x: 2 * x)(np.ones(1)) == 2 and restart() == 3 and not folder.exists()
    assert [(Kernel(materialise)(np.ones(1)), restart()) for _ in range(2)] == [(1, 1), (1, 0)]
    assert len(list(folder.iterdir())) == 1


def test_without_the_serialiser_kernels_are_compiled(folder, restart, monkeypatch):
    assert Kernel(materialise)(np.ones(1)) == 1 and restart() == 1
    monkeypatch.setattr(internals, "_SERIALISER", "jax.gone")
    assert Kernel(materialise)(np.ones(1)) == 1 and restart() == 1


def test_without_the_hidden_constants_a_text_is_no_key(folder, restart, monkeypatch):
    original = Kernel.lower

    def lower(*arguments):
        lowered = original(*arguments)
        return types.SimpleNamespace(as_text=lambda: "jax.const", compile=lowered.compile, out_tree=lowered.out_tree)

    monkeypatch.setattr(Kernel, "lower", lower)
    assert [Kernel(lambda x, k=k: k * x)(np.ones(1)) for k in (2, 3)] == [2, 3] and not folder.exists()


@pytest.mark.parametrize(
    ("name", "kind", "left"),
    [
        ("split_rule", "defjvps", types.SimpleNamespace(params={}, invars=[])),
        ("callback_of", "callback's table", object()),
        ("context_of", "closure", object()),
    ],
)
def test_a_trace_that_cannot_be_read_equals_no_other(name, kind, left, monkeypatch):
    function, original = changes.FUNCTIONS[kind](2.0), getattr(internals, name)
    expected = changes.evaluated(function)
    monkeypatch.setattr(internals, name, lambda _: original(left))
    assert trace(function, scalar())[0].program != trace(function, scalar())[0].program
    assert changes.evaluated(function) == expected


def test_a_compiler_that_cannot_be_named_keeps_nothing_on_disk(folder, restart, monkeypatch):
    original = internals.compiler
    monkeypatch.setattr(internals, "compiler", lambda _: original(object()))
    assert Kernel(materialise)(np.ones(1)) == 1 and not folder.exists()


def test_an_option_that_xla_has_dropped_is_left_out(folder, monkeypatch):
    monkeypatch.setattr(internals, "_dropped", set())
    monkeypatch.setitem(internals.CPU_OPTIONS, "xla_gone", True)
    assert Kernel(lambda x: jnp.sum(x))(np.ones(3)) == 3 and "xla_gone" in internals._dropped


def test_without_the_one_cache_to_clear_all_are_cleared(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(1))
    internals.forget_lowerings()
    assert not cleared
    monkeypatch.setattr(internals, "_LOWERING", "jax.gone")
    internals.forget_lowerings()
    assert cleared


def test_a_setting_that_a_later_jax_has_dropped_is_passed_over(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99.0.0")
    assert internals.setting("jax_gone") is None
