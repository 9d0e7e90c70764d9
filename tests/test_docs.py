import json
import re

import pytest

from jaxsimopt.cli.study_file import read_study
from jaxsimopt.core.solver import REGISTRY
from jaxsimopt.problems.catalogue import CATALOGUE
from tests.examples import EXPECTED, PAGES, ROOT, programs, subject

NOTEBOOK = ROOT / "notebooks" / "timing.ipynb"
SMALL_SIZES = """
MAIN_JOB = "solve inventory --solver SPSA --budget 100 --macroreps 2"
SWEEPS = {"small": (*SWEEPS["SPSA on inventory"][:2], 100)}
RUNS = [2]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "text"),
    [pytest.param(path, text, id=path.relative_to(ROOT).as_posix()) for path, text in programs()],
)
def test_a_program_runs_and_gives_the_right_results(path, text, tmp_path, monkeypatch):
    """That goes for the programs of every release. If one fails, the code has broken a promise."""

    def noting(*values, **options):
        printed.extend(values)
        print(*values, **options)

    monkeypatch.chdir(tmp_path)
    printed, names = [], {"__name__": "__main__", "print": noting}
    exec(compile(text, str(path), "exec"), names)
    assert EXPECTED[subject(path)](printed, names)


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
