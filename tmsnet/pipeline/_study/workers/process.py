"""What a study's worker process does with a task."""

import gc
import traceback
from collections.abc import Callable
from typing import Any

from tmsnet.errors import TmsnetError


def perform(task: dict[str, Any]) -> str:
    """Why the task failed, or "". Whatever goes wrong is that recording's failure alone."""
    # Imported late, so that a dask worker, which only passes tasks on, stays small.
    from tmsnet.pipeline._recording import run_recording
    from tmsnet.pipeline._settings import Settings
    from tmsnet.pipeline._study.group.by_person import compare_person
    from tmsnet.pipeline._study.group.outcomes import measure_outcomes
    from tmsnet.pipeline._study.group.recording_measures import measure_recording

    kinds: dict[str, Callable[..., object]] = {
        "analyse": run_recording,
        "measure": measure_recording,
        "outcomes": measure_outcomes,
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
    finally:
        gc.collect()  # before the next recording is read
    return ""
