import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.mark.parametrize("script", sorted(FOLDER.glob("[!_]*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_quick_run_writes_tables_and_figures(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    tables, figures = list(tmp_path.glob("*.csv")), list(tmp_path.glob("*.png"))
    assert tables
    assert figures
    assert all(len(pd.read_csv(table)) for table in tables)
