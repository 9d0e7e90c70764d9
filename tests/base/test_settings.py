import dataclasses

import numpy as np
import pytest

import jaxsimopt as jso
from jaxsimopt.cli.study_file import read_study
from jaxsimopt.core.solver import REGISTRY


def settings(*kinds):
    return [
        (solver, field.name)
        for solver in REGISTRY.values()
        for field in dataclasses.fields(solver)
        if field.init and field.type in kinds
    ]


@pytest.mark.parametrize(("solver", "name"), settings(bool, bool | None))
def test_a_flag_is_never_misread(solver, name):
    for wrong in ("false", "no", "", 2, 0.5, [False]):
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            solver(**{name: wrong})
    with pytest.raises(TypeError, match=name):
        solver().replace(**{name: "no"})
    for right in (0, np.False_):
        assert not getattr(solver(**{name: right}), name)


@pytest.mark.filterwarnings("ignore:.*has no effect without")
@pytest.mark.parametrize(("solver", "name"), settings(int, int | None))
def test_a_count_is_whole(solver, name):
    with pytest.raises(ValueError, match=f"{name} must be a whole number"):
        solver(**{name: 2.5})
    assert getattr(solver(**{name: 12.0}), name) == 12


def test_a_users_solver_and_model_are_checked_in_a_study_file(tmp_path):
    (tmp_path / "model.py").write_text(
        "import jaxsimopt as jso\n"
        "def build(backlog=True): return jso.problems.beale()\n"
        "class Own(jso.Solver):\n    greedy: 'bool' = jso.static(default=True)\n"
    )
    for problem, solver in [
        ('"beale"', '{name = "SPSA", common_random_numbers = "false"}'),
        ('"beale"', '{name = "model.py:Own", greedy = "no"}'),
        ('{name = "model.py:build", backlog = "no"}', '"SPSA"'),
    ]:
        text = f"budget = 9\nmacroreps = 1\nproblems = [{problem}]\nsolvers = [{solver}]"
        (tmp_path / "study.toml").write_text(text)
        with pytest.raises(ValueError, match="must be True or False"):
            read_study(tmp_path / "study.toml")


@pytest.mark.parametrize("kind", [jso.Box, jso.Lattice])
def test_bounds_in_pairs_are_told_the_form(kind):
    with pytest.raises(TypeError, match=r"\[0, 2\], \[1, 3\]"):
        kind([(0, 1), (2, 3)])
