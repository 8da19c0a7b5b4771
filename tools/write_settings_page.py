"""Write docs/reference/settings.md from the settings' own definitions."""

from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from tmsnet.pipeline import Settings
from tmsnet.pipeline._settings_text import describe, plain_fields, sections, toml_value

INTRODUCTION = """\
# Settings

<!-- Written by tools/write_settings_page.py. -->

Every setting has a default. Change them in a TOML file, one at a time, or with a flag:

```sh
tmsnet init                       # writes tmsnet.toml, with every setting commented out
tmsnet run rec.vhdr --out out --config tmsnet.toml --set connectivity.order=6 --method MNE
```

```python
tmsnet.run("rec.vhdr", "out", config="tmsnet.toml", set={"connectivity.order": 6}, method="MNE")
```

A flag overrides `--set`, which overrides the file. A preset overrides what lies below the place
where it is named. A key's name carries its unit. An unknown key is an error that suggests the
spelling. The `settings.toml` in a result folder holds every setting that was in force, and
`--config` accepts it.
"""


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{choice}`" for choice in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def settings_page() -> str:
    lines = [INTRODUCTION]
    for section, group in sections(Settings()):
        lines += [f"## [{section}]" if section else "## Top level", ""]
        lines += ["| Key | Default | Meaning |", "| --- | --- | --- |"]
        for name, field, default in plain_fields(group):
            shown = "not set" if default is None else f"`{toml_value(default)}`"
            meaning, choices = describe(field), _choices(field.annotation)
            if len(choices) > 1:
                meaning += f" Choices: {', '.join(choices)}."
            lines.append(f"| `{name}` | {shown} | {meaning.replace('|', '&#124;')} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    page = Path(__file__).parents[1] / "docs" / "reference" / "settings.md"
    page.write_text(settings_page(), encoding="utf-8")
