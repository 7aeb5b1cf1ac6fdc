"""The command line."""

from fdalag.cli.commands import main

__all__ = ["main"]
