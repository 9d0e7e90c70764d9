"""What release 0.1.0 stored still opens. `tests/test_docs.py` runs its programs.

Never write these fixtures again. If a test fails, the code needs a migration.
"""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsimopt as jso
from jaxsimopt.engine.philox import PHILOX
from tests.released import stored
from tests.released.cases import BUDGET, LIMITED_BOX, RUNS, bowl, sweep

FOLDER = Path(__file__).with_name("v0_1_0")
ADDED_SINCE = {"Auto", "BayesianSearch", "CMAES", "Portfolio"}


def test_every_solver_of_the_release_has_a_stored_state():
    kinds = {type(RUNS[name][0]).__name__ for name in stored.facts_of_states(FOLDER)}
    assert stored.recorded_solvers() - ADDED_SINCE == kinds


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "RSPLINE" else pytest.mark.slow) for n in RUNS]
)
def test_a_stored_state_opens_whole_and_resumes_to_its_budget(name):
    stored.assert_opens_whole_and_finishes(FOLDER, name, *RUNS[name])


@pytest.mark.slow
def test_a_stored_state_keeps_its_own_streams_even_when_saved_again(tmp_path):
    solver, problem = RUNS["RSPLINE"]
    state = stored.opened(FOLDER, "RSPLINE", solver, problem)
    jso.save_state(tmp_path / "again.npz", solver.step(problem, state))
    like = solver.init(problem, jax.random.key(1), BUDGET)
    request = solver.ask(jso.load_state(tmp_path / "again.npz", like=like))
    row = int(np.argmax(request.counts))
    philox = PHILOX if jax.__version_info__ < (0, 10) else "philox4x32"  # JAX's own, if it has one
    key = jax.random.wrap_key_data(jax.random.key_data(request.keys[row]), impl=philox)
    indices = request.offsets[row] + np.arange(request.counts[row])
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
    expected = float(jax.vmap(bowl, (None, 0))(request.points[row], keys).mean())
    assert jso.simulate(problem, request).objective[row] == pytest.approx(expected, rel=1e-5)


def test_the_stored_study_opens_whole_and_reports(tmp_path):
    study = jso.load(FOLDER / "study")
    stored.assert_has_the_stored_rows(study, FOLDER, tmp_path)
    assert len(study.skipped) == len(jso.metrics.final_gap(study)) == 2
    study.report(tmp_path / "report.html")
    assert "limited box" in (tmp_path / "report.html").read_text()
    assert "The reference is optimistic" in (tmp_path / "report.html").read_text()
    assert jso.metrics.final_gap(study)["reference"].tolist() == ["optimistic", "optimum"]


def test_the_stored_study_can_be_run_again_but_gains_no_runs_of_this_release(tmp_path):
    folder = shutil.copytree(FOLDER / "study", tmp_path / "study")
    assert sweep(folder).final()["objective"].equals(jso.load(folder).final()["objective"])
    with pytest.raises(ValueError, match=r"jaxsimopt 0\.1\.0.*Nothing was changed"):
        sweep(folder, macroreps=4)
    for path in filter(Path.is_file, folder.rglob("*")):
        assert path.read_bytes() == (FOLDER / "study" / path.relative_to(folder)).read_bytes()


@pytest.mark.filterwarnings("ignore:(?s).*(Skipped|mixes versions)")
def test_the_stored_study_takes_a_new_solver_and_says_that_it_mixes_releases(tmp_path):
    def stay(search):
        return search.x0

    folder = shutil.copytree(FOLDER / "study", tmp_path / "study")
    solver = jso.HostSolver(stay, handles_constraints=True)
    jso.sweep(LIMITED_BOX, solver, budget=400, macroreps=3, checkpoints=4, out=folder)
    with pytest.warns(RuntimeWarning, match=r"mixes versions.*0\.1\.0 \(revision 1\)"):
        grown = jso.load(folder)
    assert (grown.cells["revision"] == 1).tolist() == [True, True, False]
    old = grown.to_frame().query("solver != 'stay'").drop(columns="gap").reset_index(drop=True)
    pd.testing.assert_frame_equal(old, jso.load(FOLDER / "study").to_frame().drop(columns="gap"))
    assert jso.metrics.final_gap(grown)["reference"].tolist() == [
        "unpaired",
        "best found",
        "optimum",
    ]
