"""The API reference is generated from docstrings, so these check that the docstrings are whole and true."""

import dataclasses
import doctest
import inspect
import re

import griffe
import pytest

import jaxpomdp as jp

# Users receive these but never make them, so their constructors are no part of the reference.
RESULTS = (
    *("MDPSolution", "AverageSolution", "POMDPSolution", "PassivePolicies", "FilePolicy", "Progress"),
    *("Simulation", "LongRun", "Learning", "Sweep", "TunedRule", "Fit", "Advice", "ClosedLoop"),
    *("ConstrainedMDPSolution", "ConstrainedPOMDPSolution", "Frontier", "FittedProblem", "ModelValues"),
    *("PolicyGraph", "SurveyValues", "Episodes", "OptimisedPolicy", "SearchProgress"),
)
WITH_EXAMPLES = (
    *("MDP", "POMDP", "harvest_mdp", "harvest_pomdp", "grid_mdp", "lagged", "mix", "standard_rules"),
    *("solve", "solve_average", "simulate", "evaluate", "update_belief", "sweep", "sensitivity", "tune_rule"),
    *("adapt", "fit", "advise", "read_stocks", "read_problem", "save", "closed_loop"),
    *("Environment", "environment", "optimise_policy", "NeuralPolicy", "StockFamily"),
)


def _callables():
    """Every function, every class that users make themselves, and every public method."""
    for name in jp.__all__:
        item = getattr(jp, name)
        if name not in (*RESULTS, "InputError"):
            yield name, item
        if inspect.isclass(item):
            for method, function in inspect.getmembers(item, inspect.isfunction):
                if not method.startswith("_") and function.__module__.startswith("jaxpomdp"):
                    yield f"{name}.{method}", function


CALLABLES = dict(_callables())


def _sections(item):
    return {part.kind.value: part.value for part in griffe.Docstring(inspect.getdoc(item) or "").parse("google")}


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_lists_each_argument_and_the_result(name):
    item, sections = CALLABLES[name], _sections(CALLABLES[name])
    signature = inspect.signature(item)
    assert "text" in sections
    listed = [argument.name.lstrip("*") for argument in sections.get("parameters", ())]
    assert listed == [argument for argument in signature.parameters if argument != "self"]
    assert ("returns" in sections) == (not inspect.isclass(item) and signature.return_annotation is not None)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_lists_each_field(name):
    result = getattr(jp, name)
    fields = {field.name for field in dataclasses.fields(result) if not field.name.startswith("_")}
    assert {attribute.name for attribute in _sections(result).get("attributes", ())} >= fields


@pytest.mark.parametrize("name", [name for name in jp.__all__ if dataclasses.is_dataclass(getattr(jp, name))])
def test_fields_have_real_types(name):
    fields = dataclasses.fields(getattr(jp, name))
    assert [field.name for field in fields if re.fullmatch(r"(typing\.)?Any", str(field.type))] == []


@pytest.mark.parametrize(
    "name", [name for name, item in CALLABLES.items() if name in WITH_EXAMPLES or ">>>" in (item.__doc__ or "")]
)
def test_the_example_runs(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLABLES[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted > 0
    assert failed == 0
