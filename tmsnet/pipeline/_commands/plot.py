"""`tmsnet plot`: figures from a stored result, with other options."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tmsnet._result import Result
from tmsnet.errors import InputError, SettingsError
from tmsnet.pipeline._run import load
from tmsnet.pipeline._settings import Assignments, build_settings, settings_layers
from tmsnet.viz import save_figures


def redraw(
    folder: Path,
    out: Path | None,
    *,
    names: Sequence[str] | None,
    assignments: Assignments | None,
    flags: Mapping[str, Any],
) -> list[Path]:
    """Draw with the run's figure settings, overridden by `assignments` and `flags`."""
    layers = settings_layers(None, assignments, {f"figures.{k}": v for k, v in flags.items()})
    for section in {key for layer in layers for key in layer} - {"figures"}:
        raise SettingsError(
            f"`tmsnet plot` takes only figures.* settings, not '{section}'. "
            "To change the analysis, use `tmsnet run`."
        )
    result = load(folder)
    if not isinstance(result, Result):
        raise InputError(
            f"'{folder}' holds a study. Give the folder of one of its recordings; to restyle the "
            "group figures, run the study again with other figures.* settings."
        )
    options = build_settings({"figures": result.settings["figures"]}, *layers).figures
    figures = save_figures(result, out or folder / "figures", options, names=names or None)
    return [path for paths in figures.values() for path in paths]
