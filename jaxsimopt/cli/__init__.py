"""The `jaxsimopt` command."""

from jaxsimopt.cli.app import main

__all__ = ["main"]
