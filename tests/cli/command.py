"""Running the command in this process."""

import inspect

from click.testing import CliRunner

from jaxsimopt.cli import main


def run_command(line):
    """Before 8.2, Click keeps stderr apart only if asked."""
    old = "mix_stderr" in inspect.signature(CliRunner).parameters
    return CliRunner(**({"mix_stderr": False} if old else {})).invoke(main, line)
