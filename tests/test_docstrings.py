import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import nds_jax as nds

pytestmark = pytest.mark.slow

METHODS = [name for name, value in vars(nds.Fit).items() if inspect.isfunction(value) and not name.startswith("_")]
PUBLIC = {name: getattr(nds, name) for name in nds.__all__}
PUBLIC |= {f"Fit.{name}": getattr(nds.Fit, name) for name in METHODS}


@pytest.fixture(scope="module")
def names():
    """What examples take for granted, as the API reference says. `fit` and `data` are those of `Fit`'s example."""
    given = {"nds": nds, "jax": jax, "jnp": jnp, "pd": pd}
    exec(doctest.script_from_examples(inspect.getdoc(nds.Fit)), given)
    return given


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_holds(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), dict(names), name, None, 0)
    assert test.examples
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isfunction(value)])
def test_a_public_function_describes_its_arguments_and_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    described = {*re.findall(r"^    \**(\w+):", text, re.MULTILINE), "self", *["settings"] * ("Keyword Args:" in text)}
    assert set(signature.parameters) <= described
    assert "Returns:" in text or signature.return_annotation is None


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: nds_jax\.(\w+)$", page, re.MULTILINE)) == set(nds.__all__)
