"""The public surface, and what importing it does."""

import doctest
import inspect
import typing

import pytest
from reference import ROOT, python

import pcs_jax as pcs
from pcs_jax import paper, theory
from pcs_jax._methods.registry import named_methods
from pcs_jax._text.names import MethodName

PUBLIC = """
Cells Design EmpiricalBayes Fixed GeneralizedRidge JamesStein Kernel Mallows Method OLS Oracle PCS
Problem Ridge SURE ShrinkageEncoder Smoother Status StudentT asymptotic_risk fit fit_summary
intervals merge compare BetaBinomial GammaPoisson Multilevel TrendEmpiricalBayes
BinomialMultilevel PoissonMultilevel Fit Comparison Simulation Shrinkage Intervals
log_likelihood penalties risk_estimate shrink simulate summarize weights
"""


def test_the_public_names_are_these_and_are_documented():
    assert sorted([*pcs.__all__, "ShrinkageEncoder"]) == sorted(PUBLIC.split())
    stub = (ROOT / "pcs_jax" / "__init__.pyi").read_text()
    assert all(f"import {name} as {name}" in stub for name in PUBLIC.split())
    names = [(pcs, name) for name in PUBLIC.split()]
    names += [(module, name) for module in (theory, paper) for name in module.__all__]
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for module, name in names:
        assert getattr(module, name).__doc__ and inspect.getdoc(getattr(module, name)), name
        assert name in manual, name


def test_every_method_is_in_the_type_of_names_and_in_fits_docstring():
    assert list(typing.get_args(MethodName)) == list(named_methods())
    assert all(f'"{name}"' in pcs.fit.__doc__ for name in named_methods())


@pytest.mark.parametrize(
    "name", [x for x in PUBLIC.split() if ">>>" in (getattr(pcs, x).__doc__ or "")]
)
def test_the_example_in_a_docstring(name):
    example = doctest.DocTestParser().get_doctest(getattr(pcs, name).__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_core_loads_no_extra_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
from pcs_jax import *
assert all(jax.config.values[name] == value for name, value in before.items())
print(sorted({"pandas", "polars", "pyarrow", "matplotlib", "typer", "sklearn"} & set(sys.modules)))
"""
    assert python("-c", code).strip() == "[]"


@pytest.mark.parametrize(
    ("module", "code", "extra"),
    [
        ("sklearn", "pcs.ShrinkageEncoder", "sklearn"),
        ("typer", "import pcs_jax.__main__ as command; command.main()", "cli"),
        ("matplotlib", "import pcs_jax._plots.canvas as canvas; canvas.pyplot()", "plot"),
    ],
)
def test_a_missing_extra_says_how_to_get_it(module, code, extra):
    with pytest.raises(AssertionError, match=rf'pip install "\.\[{extra}\]"'):
        python("-c", f"import sys, pcs_jax as pcs; sys.modules[{module!r}] = None; {code}")


def test_a_new_file_among_the_methods_works_everywhere(tmp_path):
    (tmp_path / "flat.py").write_text(
        "import pcs_jax as pcs\n"
        "class Flat(pcs.Method):\n"
        "    name = 'flat'\n"
        "    def fit(self, problem):\n"
        "        return pcs.Smoother(problem.project)\n"
    )
    code = f"""
import pcs_jax as pcs, pcs_jax._methods, pcs_jax.__main__
pcs_jax._methods.__path__.append({str(tmp_path)!r})
assert pcs.simulate(pcs.Design([0, 0, 0], 1, 90), ["flat"], 500).relative_risk["flat"] < 0.5
pcs_jax.__main__.main()
"""
    options = ["fit", "-", "--y", "y", "--groups", "g", "--method", "flat", "--format", "json"]
    assert (
        python("-c", code, *options, input="g,y\na,0\na,2\nb,2\nb,4\n").count('"estimate": 2.0')
        == 2
    )
