"""The example of training through shrinkage gives the errors that the manual quotes."""

import re
import runpy

import jax
import numpy as np
import pytest
from reference import ROOT


@pytest.mark.slow
@pytest.mark.optimized
def test_shrinkage_beats_the_same_network_without_it(capsys):
    with jax.enable_x64(False):
        runpy.run_path(str(ROOT / "examples" / "learned_shrinkage.py"), run_name="__main__")
    left_out, raw, shrunk = errors = np.float64(re.findall(r"\d\.\d{3}", capsys.readouterr().out))
    assert shrunk < left_out - 0.03 < raw
    page = (ROOT / "docs" / "learning.md").read_text("utf-8")
    np.testing.assert_allclose(errors, np.float64(re.findall(r"\| (\d\.\d\d) \|", page)), atol=0.02)
