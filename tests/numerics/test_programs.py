"""Programs on disk. A new wrapper of a function knows nothing of the last one's, so stands for a later run."""

import functools
import os
import sys
import types

import jax
import numpy as np
import pytest

from jaxpomdp.numerics import arrays, cache_folder, compiling, digests, linear, program_keys, programs
from tests.helpers import run_python

WEIGHTS = np.array([[1.0, 3.0], [2.0, 2.0]])
NORMALISED = [[0.25, 0.75], [0.5, 0.5]]


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """The names of the functions that have had to be compiled, with an empty folder at first."""
    names, compile_program = [], programs._compile

    def noting(path, function, *arguments):
        names.append(function.__name__)
        return compile_program(path, function, *arguments)

    monkeypatch.setattr(programs, "_folder", tmp_path)
    monkeypatch.setattr(programs, "_compile", noting)
    return names


def in_a_later_run(function, *arguments, static=()):
    return compiling.jit(*static, work="brief")(function)(*arguments)


def test_a_later_run_loads_the_program_unless_the_call_or_the_code_differs(compiled, monkeypatch):
    for _ in range(2):
        np.testing.assert_allclose(in_a_later_run(arrays.normalise, WEIGHTS), NORMALISED)
    assert jax.typeof(in_a_later_run(arrays.normalise, WEIGHTS)) == jax.typeof(WEIGHTS)
    assert len(compiled) == 1
    assert in_a_later_run(arrays.normalise, WEIGHTS[:1]).shape == (1, 2)
    with jax.enable_x64(False):
        assert in_a_later_run(arrays.normalise, WEIGHTS).dtype == np.float32
    assert [in_a_later_run(arrays.indices, size, static=["size"]).size for size in (2, 3, 2)] == [2, 3, 2]
    assert len(compiled) == 5
    monkeypatch.setattr(program_keys, "_installation", lambda _: b"the next release")
    in_a_later_run(arrays.normalise, WEIGHTS)
    assert len(compiled) == 6


@pytest.mark.parametrize("damage", ["cut short", "one bit", "another's", "unloadable"])
def test_a_damaged_entry_is_replaced_and_changes_no_result(compiled, tmp_path, damage):
    in_a_later_run(arrays.normalise, WEIGHTS)
    in_a_later_run(arrays.argmax, WEIGHTS)
    (other,), (entry,) = (list(tmp_path.glob(f"programs/{name}-*")) for name in ("argmax", "normalise"))
    content = entry.read_bytes()
    damaged = {
        "cut short": content[:-100],
        "one bit": content[:-500] + bytes([content[-500] ^ 1]) + content[-499:],
        "another's": other.read_bytes(),
    }
    if damage in damaged:
        entry.write_bytes(damaged[damage])
    else:
        cache_folder.write(entry, b"intact, but no program")
    for _ in range(2):
        np.testing.assert_allclose(in_a_later_run(arrays.normalise, WEIGHTS), NORMALISED)
    assert compiled == ["normalise", "argmax", "normalise"]


FACTOR = 0.5


def users_step(x):
    return FACTOR * x


def test_a_call_with_a_users_function_is_not_kept(compiled, tmp_path):
    ones = np.ones(2)
    solution, _ = in_a_later_run(linear.fixed_point, users_step, ones, ones, 1e-9, static=["step"])
    np.testing.assert_allclose(solution, 2)
    assert not compiled
    assert not list(tmp_path.iterdir())


@functools.cache
def users_cached_function():
    return FACTOR


def test_a_users_function_is_found_inside_a_librarys_wrapper():
    for wrapped in (users_cached_function, jax.jit(users_step), functools.partial(max, key=users_step)):
        assert digests.of_value([wrapped]) is None
    assert digests.of_value([functools.partial(max, key=arrays.normalise)])


def test_the_digest_of_the_source_follows_every_edit(tmp_path):
    seen = set()
    for first, second in [("x = 1", ""), ("x = 2", ""), ("", "x = 2")]:
        (tmp_path / "inner").mkdir(exist_ok=True)
        (tmp_path / "a.py").write_text(first)
        (tmp_path / "inner" / "b.py").write_text(second)
        seen |= {digests._source_digest(tmp_path) for _ in range(2)}
    assert len(seen) == 3


USERS_PACKAGE = """
import jaxpomdp as jp

class Fished(jp.Logistic):
    def _grow(self, s):
        return s + {factor} * self.r * s * (1 - s / self.K)
"""
USERS_SCRIPT = """
import sys, jaxpomdp as jp
jp.configure()
sys.path.insert(0, sys.argv[1])
sys.modules.pop("code", None)
from code.curves import Fished
truth = jp.SurplusProduction(Fished(0.4, 1000), history=[1.0] * 3, sigma_g=0)
print(jp.closed_loop(truth, {"none": jp.ConstantCatch(0)}, years=2, replicates=2).stock[0, 0, -1])
"""


@pytest.mark.slow
def test_an_edit_to_a_users_package_that_is_named_like_a_standard_module_is_followed(tmp_path):
    def run(factor, cache):
        (tmp_path / "code" / "curves.py").write_text(USERS_PACKAGE.format(factor=factor))
        result = run_python("-B", "-c", USERS_SCRIPT, tmp_path, JAX_COMPILATION_CACHE_DIR=str(tmp_path / cache))
        assert result.returncode == 0, result.stderr
        return float(result.stdout)

    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "__init__.py").touch()
    assert run(1, "used") != run(2, "used") == run(2, "empty")


def test_no_standard_modules_name_makes_a_users_class_covered(monkeypatch):
    module = types.ModuleType("code")
    module.Mine = type("Mine", (), {"__module__": "code"})
    monkeypatch.setitem(sys.modules, "code", module)
    assert digests.of_value(module.Mine()) is None


def test_the_entries_used_longest_ago_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 3500)
    for age, name in enumerate("cba"):
        cache_folder.write(tmp_path / name, bytes(1000))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    assert cache_folder.read(tmp_path / "a") == bytes(1000)
    cache_folder.write(tmp_path / "d", bytes(1000))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c", "d"]


def test_an_unknown_compiler_option_does_not_take_the_others_with_it(monkeypatch):
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_no_such_option", True)
    options = compiling.compiler_options("brief")
    assert "xla_no_such_option" not in options
    assert options["xla_backend_optimization_level"] == 0


SCRIPT = """
import jaxpomdp as jp
jp.configure()
import jax.numpy as jnp, numpy as np, numpyro.distributions as dist
from jaxpomdp.assessment.priors import draw_from
from tests.helpers import rivals
draws = np.asarray(draw_from({"r": dist.Normal(100.0, 1.0), "K": dist.Gamma(50.0, 0.5)})["K"])
print(draws.sum(), float(jp.solve(rivals()[0]).values[0]), float(jnp.arange(5.0).cumsum()[-1]))
"""


@pytest.mark.slow
def test_other_processes_share_programs_and_mend_jaxs_own_entries(tmp_path):
    """numpyro orders a distribution's fields by their hashes, and policy iteration calls LAPACK."""

    def run(seed):
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        result = run_python("-c", SCRIPT, PYTHONHASHSEED=str(seed), **cache)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout, {path.name: path.stat().st_ino for path in tmp_path.glob("programs/*")}

    first = run(0)
    (entry,) = tmp_path.glob("jit_cumsum-*")
    entry.write_bytes(b"damaged")
    assert [run(seed) for seed in (1, 2, 3)] == [first] * 3
    assert entry.read_bytes() != b"damaged"


def test_only_so_many_programs_stay_in_memory(compiled):
    """Without a limit, a long run would use up the regions that a process may map, and crash."""
    indices = compiling.jit("size", work="brief")(arrays.indices)
    for size in [*range(1, compiling._MOST_PROGRAMS + 3), 1]:
        assert indices(size).size == size
    assert len(compiled) == compiling._MOST_PROGRAMS + 2
    assert compiling._program_for.cache_info().currsize == compiling._MOST_PROGRAMS
