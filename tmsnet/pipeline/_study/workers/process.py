"""A worker process: it reads a task as a line of JSON, and answers with why it failed, or ""."""

import gc
import json
import traceback
from collections.abc import Callable
from typing import Any

from tmsnet.errors import TmsnetError
from tmsnet.pipeline._processes import serve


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


def _answer(line: bytes) -> bytes:
    reason = perform(json.loads(line))
    gc.collect()
    return json.dumps(reason).encode() + b"\n"


if __name__ == "__main__":
    serve(iter, _answer)
