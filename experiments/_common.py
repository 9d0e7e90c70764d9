"""What the experiment scripts share: their options, and how they write tables and figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def options(description, script, **switches):
    """Parse `--quick`, `--out` and any further on/off `switches`, given as name=help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("results") / Path(script).stem)
    for name, text in switches.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def save_table(frame, out, name):
    frame.to_csv(out / f"{name}.csv", index=False)
    print(f"\n{name}\n{frame.to_string(index=False)}", flush=True)


def save_figure(figure, out, name):
    figure.savefig(out / f"{name}.png", dpi=110, bbox_inches="tight")
    plt.close(figure)
