"""The command line."""

from dcoreset._cli.commands import main as main
