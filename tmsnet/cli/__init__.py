"""The `tmsnet` command: arguments in, one call out, errors as messages."""

from tmsnet.cli._main import main

__all__ = ["main"]
