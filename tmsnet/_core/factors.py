"""The factors by which a study labels its recordings, and the orders in which they are written."""

FACTORS = {
    "site": 'where the coil was, such as "left-M1"',
    "session": 'such as "pre" and "post"',
    "group": 'such as "patient" and "control"',
    "arm": 'a treatment that the same people have in turn, such as "active" and "sham"',
}
"""Each key of `[[recording]]` that can be contrasted, with its help. A new one goes last."""


def led_by(*first: str) -> tuple[str, ...]:
    """These names and then the other factors, since released columns and names keep their order."""
    return tuple(dict.fromkeys([*first, *FACTORS]))


LABELS = led_by("subject", "session", "site", "group", "run")
"""The columns that label a recording. Runs are repeats, which are averaged within the person."""
KEYS = led_by("subject", "session", "arm", "group")
"""What repeated runs share, in the order of a recording's name. Covariates are matched by these."""
CELL = (*FACTORS, "condition")
"""What tells one person's values apart at the group level."""
