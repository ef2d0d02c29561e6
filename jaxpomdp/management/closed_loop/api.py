"""`closed_loop`: test procedures against an operating model."""

import warnings
from collections.abc import Callable, Mapping, Sequence

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.management.closed_loop.manager import Manager
from jaxpomdp.management.closed_loop.operating.protocol import OperatingModel
from jaxpomdp.management.closed_loop.operating.several import Several, as_truth
from jaxpomdp.management.closed_loop.results import ARRAYS_HELD, ClosedLoop, as_result
from jaxpomdp.management.closed_loop.running import run_all
from jaxpomdp.management.closed_loop.world import Scenario
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.checks import TRACING_ERRORS

_TOLERATED_UNCONVERGED = 0.01  # A smaller share of fits that fell short is shown in the summary alone.


def unconverged_warnings(runs: ClosedLoop) -> list[str]:
    """A sentence for each procedure whose fits often fell short."""
    shares = runs._unconverged.mean((1, 2))
    return [
        f"{share:.0%} of the quotas of {name!r} came from a fit that did not converge."
        for name, share in zip(runs.procedures, shares, strict=True)
        if share >= _TOLERATED_UNCONVERGED
    ]


def closed_loop(
    truth: OperatingModel | Sequence[OperatingModel] | Mapping[str, OperatingModel],
    procedures: Mapping[str, Procedure],
    *,
    years: int = 50,
    replicates: int = 500,
    interval: int = 1,
    lag: int = 1,
    index_bias: float = 1.0,
    index_drift: float = 0.0,
    catch_bias: float = 1.0,
    catch_sd: float = 0.0,
    productivity: float = 1.0,
    change_after: int = 0,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
) -> ClosedLoop:
    """Let each procedure manage a simulated stock, with the same random numbers for all.

    A procedure is any callable of the form `quota, memory = procedure(catch, index, memory)`. `catch` and `index` are
    arrays `[replicate, year]`, up to the year before the quota's, with NaN for what is missing or not yet published.
    `memory` is None at the first call, and later whatever the call before returned. `quota` is `[replicate]`.

    A procedure that returns a JAX array is compiled along with the truth. It can then be swept with `sweep` and
    differentiated, and should have no side effects. Any other is called from Python, with NumPy arrays.

    Args:
        truth: An operating model, such as `AgeStructured`, `SurplusProduction`, a `StockFamily` or what
            `Fit.operating_model` gives. Or a list or a dict of them, which the replicates take in turn.
        procedures: By name.
        years: The number of managed years.
        replicates: The number of runs of each procedure. A replicate is the same however many there are.
        interval: The years that a quota holds, for each procedure that has no attribute `interval` of its own.
        lag: How many of the last years' indices are not yet published. With 1, a quota for 2030 has those to 2028.
        index_bias: A factor on the index of every managed year.
        index_drift: The share by which the index's catchability grows in each managed year, such as 0.02.
        catch_bias: What the fleet tries to take, on average, over the quota.
        catch_sd: The standard deviation of the logarithm of that, from year to year.
        productivity: A factor on recruitment, or on surplus production. The reference points stay as they were.
        change_after: The number of managed years that pass before that factor applies.
        seed: The seed of the random numbers.
        progress: Called with the number of runs done, and their total.

    Returns:
        The runs, whose `summary` compares the procedures.

    Raises:
        InputError: If an option is not valid, or a procedure returns a quota that is NaN, negative or of the wrong
            shape. The message then names the procedure, the replicate (from 0) and the year.

    Examples:
        >>> import jaxpomdp as jp
        >>> truth = jp.SurplusProduction(jp.Logistic(r=0.4, K=1000), history=[1.0] * 30)
        >>> def half_as_much(catch, index, memory):
        ...     return catch[:, 29] / 2, memory
        >>> runs = jp.closed_loop(truth, {"half": half_as_much, "too much": jp.ConstantCatch(200)}, replicates=50)
        >>> runs.summary()["prob2"].round().tolist()
        [0.0, 1.0]
    """
    truth = as_truth(truth)
    if not isinstance(procedures, Mapping) or not procedures or not all(isinstance(name, str) for name in procedures):
        raise InputError("procedures must be a dictionary of at least one by its name, as in {'rb': jp.RbRule()}")
    scenario = Scenario.of(years, lag, seed, index_bias, index_drift, catch_bias, catch_sd, productivity, change_after)
    check_count("replicates", replicates)
    checks.check_memory("the closed loop", len(procedures) * replicates * years, ARRAYS_HELD, "use fewer replicates")
    managers = {name: Manager.of(name, procedure, interval, scenario.lag) for name, procedure in procedures.items()}
    try:
        runs = run_all(truth, managers, scenario, int(replicates), progress or (lambda *_: None))
    except TRACING_ERRORS as error:
        raise InputError(
            "the operating model is traced by JAX, as is any procedure inside jit, grad or a sweep; so they cannot use "
            "their arrays in an `if` or a NumPy call; use jnp.where and jax.numpy"
        ) from error
    result = as_result(runs, managers, truth.first_year, scenario, truth.names if isinstance(truth, Several) else ())
    if not is_traced(result):
        for warning in unconverged_warnings(result):
            warnings.warn(warning, stacklevel=2)
    return result
