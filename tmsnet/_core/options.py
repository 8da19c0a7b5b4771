"""The base class and shared field types of every group of settings."""

import difflib
import inspect
import textwrap
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError

from tmsnet.errors import SettingsError


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first value must be below the second")
    return pair


Interval = Annotated[tuple[float, float], AfterValidator(_ascending)]


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known spelling of `word`, or lists the choices."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    return f"Choose from: {', '.join(by_lower_case.values())}."


class Options(BaseModel):
    """An immutable, validated group of settings. Bad values raise `SettingsError`."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        """List the fields in the docstring, since `help` does not show the text under them."""
        lines = [inspect.cleandoc(cls.__doc__ or ""), "", "Parameters", "----------"]
        for name, field in cls.model_fields.items():
            group = isinstance(field.default, BaseModel)
            default = type(field.default).__name__ if group else f"default={field.default!r}"
            plain = field.is_required() or field.default_factory or len(default) > 60
            lines += [name if plain else f"{name} : {default}"]
            lines += [textwrap.indent(field.description or "", "    ")]
        cls.__doc__ = "\n".join(lines)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise SettingsError(_explain(type(self), error)) from error

    # Nested groups must raise ValidationError, so that the outermost one can name the full key.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]


def option_keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    """The dotted name of every setting in a group and in the groups nested in it."""
    keys = []
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys += option_keys(field.annotation, f"{prefix}{name}.")
        else:
            keys.append(prefix + name)
    return keys


def _explain(model: type[BaseModel], error: ValidationError) -> str:
    keys = option_keys(model)
    problems: dict[str, list[str]] = {}
    for problem in error.errors():
        where = ".".join(str(part) for part in problem["loc"])
        key = next((k for k in keys if f"{where}.".startswith(f"{k}.")), None)
        reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
        reason = reason[0].lower() + reason[1:]
        if problem["type"] == "extra_forbidden":
            moved = [k for k in keys if k.endswith(f".{problem['loc'][-1]}")]
            groups = sorted({k.rpartition(".")[0] for k in keys} - {""})
            hint = f"Did you mean '{moved[0]}'?" if moved else suggest(where, keys + groups)
            problems[f"Unknown setting '{where}'."] = [hint.removesuffix(".")]
        elif isinstance(problem.get("ctx", {}).get("error"), SettingsError):  # explained within
            problems[f"In '{where}':"] = [problem["msg"].removeprefix("Value error, ").rstrip(".")]
        elif problem["type"] == "missing":
            problems[f"Setting '{where}' is missing"] = [f"from {problem['input']!r}"]
        elif key is None:
            problems[f"Settings{f' in [{where}]' if where else ''}:"] = [reason]
        else:
            problems.setdefault(f"Setting '{key}' cannot be {problem['input']!r}:", []).append(
                reason
            )
    lines = [f"{head} {', or '.join(dict.fromkeys(why))}" for head, why in problems.items()]
    return "\n".join(line if line.endswith("?") else f"{line}." for line in lines)
