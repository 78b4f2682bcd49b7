"""The command line. Heavy imports wait until a command runs, so that --help is quick."""

from dcoreset._cli.commands import main

__all__ = ["main"]
