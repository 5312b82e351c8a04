"""The examples and the code in the manual run, and print what the manual says."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import jax
import pytest
from reference import ROOT

from pcs_jax.__main__ import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The one that is left out has a test of its own.
SCRIPTS = sorted(x for x in (ROOT / "examples").glob("*.py") if x.stem != "learned_shrinkage")
BLOCK = re.compile(r"```(python|console)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
# An example's arguments and what it must print. Any other runs as it is, and must print something.
EXAMPLES = {
    "choose_a_method": ([], "multilevel has the least error"),
    "clustered_did": (["256"], "Wrote clustered_did.png"),
    "minimum_wage": ([], "Burger King"),
    "paper_figures": (["16"], "Wrote figure_6_1.png"),
    "pretest": (["512"], "Wrote pretest_estimates.png"),
    "rare_events": (["64"], "Average coverage of 95% intervals"),
    "risk_by_cells": (["8"], "| 8 | 3 |"),
    "risk_theory": ([], "Wrote risk_theory.png"),
}
QUICK = {"README", "minimum_wage"}


def cases(paths):
    """Most of these compile for a long time, so all but a few are left to the slow run."""
    return [
        pytest.param(path, id=path.name, marks=() if path.stem in QUICK else pytest.mark.slow)
        for path in paths
    ]


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("page", cases(p for p in PAGES if BLOCK.search(p.read_text())))
def test_the_manuals_code(page, capfd, monkeypatch):
    names = {"__name__": "__main__"}
    for language, code, shown in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in code.splitlines() if language == "console" else []:
            monkeypatch.setattr(sys, "argv", shlex.split(line))
            with pytest.raises(SystemExit, match=r"^0$"):
                main()
        assert shown in capfd.readouterr().out


def test_the_reference_is_what_the_docstrings_give():
    written = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["page"]()
    stored = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert stored == written, "run python docs/write_reference.py"


def test_links_lead_somewhere():
    for page in PAGES:
        for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
            linked = page.parent / link if link else page
            assert linked.exists(), (page.name, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
                assert anchor in anchors, (page.name, link, anchor)


@pytest.mark.parametrize("script", cases(SCRIPTS))
def test_examples(script, capsys, monkeypatch):
    arguments, expected = EXAMPLES.get(script.stem, ([], "\n"))
    monkeypatch.setattr(sys, "argv", [script.name, *arguments])
    if script.stem == "paper_figures":
        # With these settings it reuses what the test of the reproduce command compiles.
        jax.config.update("jax_disable_most_optimizations", False)
    with jax.enable_x64(script.stem == "paper_figures"):
        runpy.run_path(str(script), run_name="__main__")
    output = capsys.readouterr().out
    assert expected in output
    for written in re.findall(r"^Wrote (\S+)$", output, re.MULTILINE):
        assert Path(written).stat().st_size > 0


@pytest.mark.optimized
def test_the_main_job(capsys):
    runpy.run_module("pcs_jax.demo", run_name="__main__")
    output = capsys.readouterr().out
    assert re.search(r"Burger King +PCS +22.25 +23.63 +29.06 +26.06 +4.38", output)
    assert "1,000,000 resampled panels" in output
