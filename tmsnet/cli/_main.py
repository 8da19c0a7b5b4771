"""The entry point, and the exit status of each kind of failure."""

import codecs
import io
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

from tmsnet.cli._commands import app
from tmsnet.errors import InputError, TmsnetError

_PLAIN_SIGNS = str.maketrans({"−": "-", "→": "->", "≥": ">=", "Ω": "Ohm", "μ": "u", "µ": "u"})


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command line. Exits with 0 when done, 2 for bad input or settings, 1 otherwise."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    codecs.register_error("tmsnet", _spell_plainly)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="tmsnet")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwind as Ctrl-C does
    try:
        app(args=argv, prog_name="tmsnet")
    except InputError as error:
        _fail(error, 2)
    except TmsnetError as error:
        _fail(error, 1)
    except MemoryError:
        _fail("The machine ran out of memory. Use fewer --jobs, ROIs or trials.", 1)
    except OSError as error:
        if error.errno is None:
            raise
        _fail(error, 1)


def _spell_plainly(error: UnicodeError) -> tuple[bytes, int]:
    """Stand in for signs that the output's encoding lacks, such as cp1252 in a file on Windows."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_PLAIN_SIGNS)
    return text.encode("ascii", "backslashreplace"), error.end


def _fail(reason: object, status: int) -> NoReturn:
    if os.environ.get("TMSNET_DEBUG"):
        raise
    sys.stderr.write(f"Error: {reason}\n")
    sys.exit(status)
