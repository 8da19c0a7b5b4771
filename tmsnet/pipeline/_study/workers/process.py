"""A worker process: it reads a task as a line of JSON, and answers with why it failed, or ""."""

import faulthandler
import gc
import json
import logging
import os
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any

from tmsnet.errors import TmsnetError


def perform(task: dict[str, Any]) -> str:
    """Run one task. Whatever goes wrong is that recording's failure alone."""
    # Imported late, so that a worker whose parent has gone leaves at once.
    from tmsnet.pipeline._recording import run_recording
    from tmsnet.pipeline._settings import Settings
    from tmsnet.pipeline._study.group.by_person import compare_person
    from tmsnet.pipeline._study.group.recording_measures import measure_recording

    kinds: dict[str, Callable[..., object]] = {
        "analyse": run_recording,
        "measure": measure_recording,
        "compare": compare_person,
    }
    try:
        arguments = task["arguments"] | {"settings": Settings(**task["arguments"]["settings"])}
        kinds[task["kind"]](**arguments)
    except TmsnetError as error:
        return str(error)
    except Exception as error:  # noqa: BLE001
        traceback.print_exc()
        return f"{type(error).__name__}: {error}"
    return ""


def _listen(tasks: queue.SimpleQueue[str], descriptor: int) -> None:
    """Input closes when the parent ends, even by a kill. No worker may outlive it with a lock."""
    with os.fdopen(descriptor, encoding="ascii") as lines:
        for line in lines:
            tasks.put(line)
    os._exit(0)


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    faulthandler.enable()
    # Warnings are stored with each result. From many workers they would only flood the terminal.
    logging.getLogger("tmsnet").addHandler(logging.NullHandler())
    # Keep the two pipes from libraries and child processes that read or print.
    requests, replies = os.dup(0), os.fdopen(os.dup(1), "w", encoding="ascii", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(sys.stderr.fileno(), 1)
    tasks: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(tasks, requests), daemon=True).start()
    while True:
        reason = perform(json.loads(tasks.get()))
        gc.collect()
        replies.write(json.dumps(reason) + "\n")


if __name__ == "__main__":
    _serve()
