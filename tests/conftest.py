import os
from pathlib import Path

import pytest
from hypothesis import settings

import jaxpomdp as jp
from experiments import reference_data

ROOT = Path(__file__).parent.parent
# Shared with the commands that tests start, and kept out of the user's own cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "compiled"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")
# The tests' problems are small, so compiling is nearly all of their time; and each worker has one core.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jp.configure()

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def strict_ranks(request):
    """The core never broadcasts across ranks by accident."""
    import jax

    core = request.path.parent.name in ("numerics", "problems", "builders", "solvers")
    with jax.numpy_rank_promotion("raise" if core else "allow"):
        yield


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, help=reference_data.HELP)


@pytest.fixture(scope="session")
def data(request):
    given = request.config.getoption("--data")
    folder = given or reference_data.default_folder()
    if not folder.is_dir():
        if given:
            pytest.fail(f"--data is {given}, which is not a folder")
        pytest.skip("needs reference data that are not part of the project (docs/studies.md); give DATA=FOLDER to make")
    return folder


@pytest.fixture(scope="session")
def headline():
    from experiments.models import paradox

    return jp.solve(paradox(), tolerance=2e-3)
