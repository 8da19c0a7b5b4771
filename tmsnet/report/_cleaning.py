"""The cleaning steps of which a report speaks."""

from tmsnet._result import Result
from tmsnet.clean import StepRecord


def applied_steps(result: Result) -> list[StepRecord]:
    """Those that changed or measured something.

    Earlier releases claimed a kept share even where the input may have been cleaned elsewhere.
    """
    steps, is_raw = [], True
    for step in result.cleaning:
        if step.name == "pulses":
            is_raw = result.epochs is not None and bool(step.details.get("n_with_artifact"))
        is_old_claim = "kept_share" in step.details and "raw_input" not in step.details
        if step.applied and (is_raw or not is_old_claim):
            steps.append(step)
    return steps
