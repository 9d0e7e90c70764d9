import json
import re
import runpy
from pathlib import Path

import pytest

from jaxsimopt.cli.study_file import read_study
from jaxsimopt.core.solver import REGISTRY
from jaxsimopt.problems.catalogue import CATALOGUE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "experiments" / "examples").glob("*.py"))
NOTEBOOK = ROOT / "notebooks" / "timing.ipynb"
SMALL_SIZES = """
MAIN_JOB = "solve inventory --solver SPSA --budget 100 --macroreps 2"
SWEEPS = {"small": (*SWEEPS["SPSA on inventory"][:2], 100)}
RUNS = [2]
"""


def blocks(page):
    """Blocks marked `py` rather than `python` need a cluster or the like, and are not run."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
@pytest.mark.slow
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert "jso" in namespace


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
@pytest.mark.slow
def test_an_example_prints_its_result(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    named = {"composing_solvers": "Chain(RandomSearch, SPSA)", "rivals": "Optuna TPE"}
    expected = named.get(script.stem, "feasib")
    assert expected in capsys.readouterr().out


def code_cells():
    cells = json.loads(NOTEBOOK.read_text())["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.slow
def test_the_notebook_times_a_job_and_a_sweep(capsys, monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that it is put back
    namespace = {}
    for cell in code_cells():
        exec("".join(cell["source"]), namespace)
        if "parameters" in cell["metadata"].get("tags", []):
            assert f"jaxsimopt {namespace['MAIN_JOB']}\n" in (ROOT / "README.md").read_text()
            exec(SMALL_SIZES, namespace)
    assert "inventory by SPSA: 2 runs of 100 replications" in capsys.readouterr().out
    _, seconds, rate = namespace["timings"].loc["small", 2]
    assert rate * seconds == pytest.approx(2 * 100, rel=0.05)


def test_the_notebook_stores_no_outputs():
    assert [cell["id"] for cell in code_cells() if cell["outputs"]] == []


def test_the_example_study_is_valid():
    study = read_study(ROOT / "experiments" / "study.toml")
    assert (len(study["problems"]), len(study["solvers"])) == (3, 4)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(("page", "names"), [("solvers.md", REGISTRY), ("problems.md", CATALOGUE)])
def test_everything_registered_is_documented(page, names):
    text = (ROOT / "docs" / page).read_text()
    assert [name for name in names if f"`{name}" not in text] == []


def test_the_events_page_shows_both_call_centres_as_they_are():
    page = (ROOT / "docs" / "events.md").read_text()
    shown = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    for block, name in zip(shown, ("simpy", "events"), strict=True):
        assert block in (ROOT / "experiments" / "examples" / f"{name}_call_centre.py").read_text()
