import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsimopt as jso
from jaxsimopt.core.solver import REGISTRY
from jaxsimopt.problems.catalogue import CATALOGUE
from tests.cli.command import run_command

MODEL = """
import jax, jaxsimopt as jso

def cost(least, x, key):
    return x[0] * 1.0, least - x[0] + 0.1 * jax.random.normal(key)

def build(least=3.5):
    return jso.Problem(jax.tree_util.Partial(cost, least), jso.Lattice([0], [9]))

problem = build()
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    (folder / "model.py").write_text(MODEL)
    return folder


@pytest.fixture
def invoke(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return run_command


def test_list_names_everything(invoke):
    words = invoke("list").output.replace("(", " ").replace("*", " ").split()
    assert {*CATALOGUE, *REGISTRY} <= set(words)


def test_a_model_file_with_parameters_and_settings(invoke):
    line = "solve model.py:build --solver rspline --budget 3e2"
    line += " --set least=5.5 --set solver.sample_sizes=5"
    (run,) = json.loads(invoke(f"{line} --json").stdout)["runs"]
    assert (run["x"], run["objective"]["interval"], run["replications"] % 5) == ([6], [6, 6], 0)
    assert "feasibility  1.000" in invoke(line).output


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve flowlin", 1, "Did you mean 'flowline'"),
        ("solve flowline --set treshold=3", 1, "Did you mean 'threshold'"),
        ("solve flowline --set threshold=high", 1, "threshold must be a number"),
        ("solve flowline --solver SPSA", 1, "Solvers that fit"),
        ("solve flowline --budget 0", 1, "at least 1"),
        ("solve flowline --budget 1,000", 2, "not a number"),
        ("solve missing.py:problem", 1, "no file"),
        ("solve model.py:cost", 1, "must be a Problem"),
        ("solve model.py:problem --set least=1", 1, "ready-made"),
        (
            "solve model.py:build --solver RSPLINE --set least=99.0 --set solver.sample_sizes=5",
            3,
            "No feasible",
        ),
        ("report nowhere", 1, "no study"),
    ],
)
def test_errors_exit_non_zero_with_the_cause(invoke, line, code, message):
    result = invoke(line)
    assert result.exit_code == code
    assert message in result.stderr


@pytest.mark.slow
def test_sweep_and_report(invoke, folder):
    text = 'budget = 200\nmacroreps = 2\nproblems = "model.py:problem"\nsolvers = "RSPLINE"'
    (folder / "study.toml").write_text(text)
    assert invoke("sweep study.toml --no-report").exit_code == 0
    assert invoke("report results/study").exit_code == 0
    assert jso.load("results/study").final()["objective"].tolist() == [4, 4]
    assert Path("results/study/report.html").read_text().count("<img") >= 8


@pytest.mark.slow
def test_the_main_job_shows_progress_on_a_terminal(users_environment):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    line = "-m jaxsimopt solve flowline --budget 10000 --macroreps 32"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=users_environment,
    ) as job:
        os.close(theirs)
        shown = b""
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:  # how Linux says that the other end has closed
            pass
        os.close(ours)
        output = job.stdout.read().decode()
    assert job.returncode == 0
    assert b"reps/s" in shown
    assert "chance feasible" in output
    assert float(output.split("over runs: ")[1].split()[0]) == pytest.approx(20, rel=0.1)
