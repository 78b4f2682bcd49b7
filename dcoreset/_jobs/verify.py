"""Where the command line finds `verify`."""

from dcoreset._jobs.certify import verify

__all__ = ["verify"]
