"""Every model explains itself, and every example in a docstring runs."""

import doctest
import pkgutil
from importlib import import_module

import pytest

from idlecast import models
from idlecast.models.registry import entries, find_model

MODULES = [import_module(module.name) for module in pkgutil.walk_packages(models.__path__, "idlecast.models.")]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name.removeprefix("idlecast.models."))
def test_an_example_runs(example):
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.parametrize("entry", entries(), ids=lambda entry: f"{entry.kind}-{entry.name}")
def test_a_model_has_its_formula_its_reference_and_an_example_of_its_own(entry):
    model = find_model(entry.name, entry.kind)
    docstring = model.__doc__ or ""
    assert "Formula:" in docstring and "Reference:" in docstring
    examples = doctest.DocTestParser().get_examples(docstring)
    assert any(f"{model.__name__}(" in example.source for example in examples)
    assert any(example.want for example in examples)
