"""Every setting of a run, and how files, presets and flags combine into them."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from tmsnet._core.files import StrPath
from tmsnet._core.options import Options, suggest
from tmsnet._core.user_code import top_module
from tmsnet.clean import CleanOptions
from tmsnet.connectivity import ConnectivityOptions, PropagationOptions
from tmsnet.emg import EmgOptions
from tmsnet.errors import SettingsError
from tmsnet.group import GroupOptions
from tmsnet.head import FieldOptions, HeadOptions
from tmsnet.io import InputOptions, read_text
from tmsnet.pipeline._presets import PRESETS
from tmsnet.source import RoiOptions, SourceOptions
from tmsnet.stats import ContrastOptions
from tmsnet.tep import Outcome, TepOptions
from tmsnet.viz import FigureOptions

SETTINGS_VERSION = 1

Layer = Mapping[str, Any]
Assignments = Mapping[str, Any] | Sequence[str]


class Files(Options):
    """Further inputs. In a settings or study file, paths are relative to that file."""

    electrodes: str | None = None
    """Measured electrode positions."""
    mri: str | None = None
    """A T1 image (NIfTI, MGZ or a DICOM folder) from which to build this person's head model."""
    subject: str | None = None
    """A subject folder's name in `subjects_dir`, from `tmsnet head` or from FreeSurfer."""
    subjects_dir: str | None = None
    """The folder that holds `subject`. The default is the SUBJECTS_DIR variable."""
    trans: str | None = None
    """An MNE `-trans.fif` to use in place of the automatic coregistration."""
    navigation: str | None = None
    """A Brainsight or Localite export that gives the stimulated point, and the coil's pose."""
    coil: str | None = None
    """A SimNIBS `.ccd` model of the coil. It replaces `field.coil`."""
    rois: str | None = None
    """A table of `name, x, y, z, radius_mm` in MNI millimetres, a result's `rois.json`, an
    `.annot`, or a folder of `.label` files. It replaces `rois.choice`."""
    emg: str | None = None
    """EMG recorded apart from the EEG: a recording or a Brainsight export."""
    trials: str | None = None
    """A table with a row a pulse, and `mep_uv`, `condition`, `intensity`, `isi_ms` or others."""
    template: str | None = None
    """An average (`-ave.fif`) of sham or phantom pulses, to subtract while cleaning."""
    code: str | None = None
    """The folder with the modules of `clean.extra_steps` and `tep.extra_measures`. By default it is
    that of the file that names them, or else the working directory."""

    @model_validator(mode="after")
    def _one_head(self) -> Self:
        if self.mri and self.subject:
            raise ValueError(
                "give `mri` or `subject`, not both. To keep a head for later runs, build it "
                "with `tmsnet head` and then give only `subject`"
            )
        if self.subjects_dir and not self.subject:
            raise ValueError("`subjects_dir` needs `subject`, the name of a folder in it")
        return self


class ConditionOptions(Options):
    """How trials are sorted into conditions."""

    by: str | tuple[str, ...] = "auto"
    """"table" (the `condition` column of `files.trials`), "isi", "mep" (MEP or not), "mep-size"
    (large or small), "marker", "intensity", "file" (each input file), "none", or any column of
    `files.trials` or `events.tsv`. A list such as ["trial_type", "mep"] compares the last within
    the others. "auto" takes the first of the first five that applies."""

    @property
    def factors(self) -> tuple[str, ...]:
        return (self.by,) if isinstance(self.by, str) else self.by

    @model_validator(mode="after")
    def _check_factors(self) -> Self:
        factors = self.factors
        if not factors or not all(factors) or len(set(factors)) < len(factors):
            raise ValueError("`by` needs one name, or a list of different ones")
        if len(factors) > 1 and {"auto", "none"} & set(factors):
            raise ValueError('"auto" and "none" cannot be crossed with anything in `by`')
        return self


class RoiSettings(RoiOptions):
    """The regions between which connectivity is estimated, and their time series."""

    choice: Literal["peaks", "field", "motor", "prefrontal", "parietal", "desikan", "brodmann"] = (
        "peaks"
    )
    """`peaks` is the stimulated site, its mirror image and the sources of the TEP's peaks. `field`
    takes the whole region that the coil stimulated. The others are sets for a site, and atlases."""
    stimulated_mni: tuple[float, float, float] | None = None
    """The stimulated point in MNI millimetres, if there is no navigation file."""


class Settings(Options):
    """Every setting of a run, in the sections of a settings file."""

    preset: Literal["default", "published"] = "default"
    """`published` is the analysis of Petrichella (2016). Settings given with it override it."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds all that is random, so that a run repeats exactly."""
    outcomes: tuple[Outcome, ...] = ()
    """The planned outcomes, as [[outcomes]] tables or a list such as [{name = "N45", channels =
    ["F3", "F1"], window_ms = [38, 52], kind = "mean"}]. They are tested as a family of their own.
    If empty, the window means and the early local peak-to-peak are taken."""

    files: Files = Field(default_factory=Files)
    """Further inputs, such as electrode positions or an MRI."""
    input: InputOptions = Field(default_factory=InputOptions)
    """What the recording's files leave unsaid, or say wrongly."""
    clean: CleanOptions = Field(default_factory=CleanOptions)
    """How the recording is cut into trials and cleaned."""
    emg: EmgOptions = Field(default_factory=EmgOptions)
    """How MEPs are measured, and matched to the EEG's trials."""
    conditions: ConditionOptions = Field(default_factory=ConditionOptions)
    """How trials are sorted into conditions."""
    tep: TepOptions = Field(default_factory=TepOptions)
    """The TEP's peaks and other measures at the sensors."""
    head: HeadOptions = Field(default_factory=HeadOptions)
    """The head model."""
    field: FieldOptions = Field(default_factory=FieldOptions)
    """The coil's electric field."""
    sources: SourceOptions = Field(default_factory=SourceOptions)
    """The source maps."""
    rois: RoiSettings = Field(default_factory=RoiSettings)
    """The regions between which connectivity is estimated."""
    propagation: PropagationOptions = Field(default_factory=PropagationOptions)
    """Where the evoked response went: regions, paths and flow."""
    connectivity: ConnectivityOptions = Field(default_factory=ConnectivityOptions)
    """Induced coupling: the model of directed connectivity, with the TEP removed, and its tests."""
    contrast: ContrastOptions = Field(default_factory=ContrastOptions)
    """How the conditions of one recording are compared."""
    figures: FigureOptions = Field(default_factory=FigureOptions)
    """The pictures."""
    group: GroupOptions = Field(default_factory=GroupOptions)
    """The group level of a study."""

    @field_validator("outcomes", mode="before")
    @classmethod
    def _one_by_one(cls, tables: Any) -> Any:
        """So that an error names the key within an outcome's table."""
        if not isinstance(tables, list | tuple):
            raise ValueError("write each outcome under [[outcomes]], with double brackets")
        return [Outcome(**table) if isinstance(table, Mapping) else table for table in tables]

    @field_validator("outcomes")
    @classmethod
    def _named_apart(cls, outcomes: tuple[Outcome, ...]) -> tuple[Outcome, ...]:
        if len({outcome.name.lower() for outcome in outcomes}) < len(outcomes):
            raise ValueError("each outcome needs a name of its own")
        return outcomes


def build_settings(*layers: Layer) -> Settings:
    """Validated settings from nested dicts. Later layers win, and a preset counts in its layer."""
    values: dict[str, Any] = {}
    for layer in layers:
        preset = layer.get("preset", "default")
        if not isinstance(preset, str) or preset not in PRESETS:
            raise SettingsError(f"Unknown preset {preset!r}. {suggest(str(preset), PRESETS)}")
        values = merge(values, PRESETS[preset], layer)
    # An empty path takes back a file that an earlier layer named.
    if isinstance(values.get("files"), dict):
        values["files"] = {
            key: path for key, path in values["files"].items() if not isinstance(path, str) or path
        }
    return Settings(**values)


def settings_layers(
    config: StrPath | None, assignments: Assignments | None, flags: Mapping[str, Any]
) -> list[Layer]:
    """The settings file, then the assignments and the flags that were given; paths absolute."""
    if isinstance(assignments, Mapping):
        assigned = nest(assignments)
    else:
        texts = [assignments] if isinstance(assignments, str) else assignments or []
        assigned = merge(*map(parse_assignment, texts))
    given = nest({key: value for key, value in flags.items() if value is not None})
    layers: list[Layer] = [anchor_paths(merge(assigned, given), Path.cwd())]
    if config is not None:
        layers.insert(0, anchor_paths(read_toml(config), Path(config).parent))
    return layers


def merge(*layers: Layer) -> dict[str, Any]:
    """Nested dicts laid over one another."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            below = merged.get(key)
            if isinstance(value, Mapping):
                value = merge(below if isinstance(below, Mapping) else {}, value)
            merged[key] = value
    return merged


def nest(dotted: Layer) -> dict[str, Any]:
    """`{"a.b": 1}` as `{"a": {"b": 1}}`."""
    layers = []
    for key, value in dotted.items():
        for part in reversed(key.split(".")):
            value = {part.strip(): value}
        layers.append(value)
    return merge(*layers)


def parse_assignment(text: str) -> dict[str, Any]:
    """`KEY=VALUE` as a layer. The value is read as TOML, as a list of words, or as plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise SettingsError(f"'{text}' is not KEY=VALUE. An example: --set sources.method=MNE")
    return nest({key: value if key.startswith("files.") else _parse_value(value)})


def _parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        # A shell strips the quotes from ["C3", "C4"].
        if text.startswith("[") and text.endswith("]"):
            return [_parse_value(item.strip()) for item in text[1:-1].split(",")]
        return text


def read_toml(path: StrPath) -> dict[str, Any]:
    """A settings or study file, without its `format_version`, which is checked."""
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        hint = "Text needs quotes, and decimals a point."
        if "\\" in read_text(path):
            hint += " Put a Windows path in single quotes: 'C:\\data\\s1.vhdr'."
        raise SettingsError(f"'{path}' is not valid TOML: {error}. {hint}") from error
    version = values.pop("format_version", SETTINGS_VERSION)
    if version not in range(1, SETTINGS_VERSION + 1):
        raise SettingsError(
            f"'{path}' has format_version {version!r}, and this tmsnet reads up to "
            f"{SETTINGS_VERSION}. Upgrade tmsnet."
        )
    return values


def anchor_path(path: StrPath, folder: StrPath) -> Path:
    """A path as people write it (relative, with `~` or with backslashes) made absolute."""
    text = os.fspath(path)
    if "\\" in text and not (Path(folder) / text).exists():
        text = text.replace("\\", "/")
    return (Path(folder) / Path(text).expanduser()).absolute()


def anchor_paths(layer: Layer, folder: StrPath) -> dict[str, Any]:
    """The layer with the paths in its `files` section made absolute against `folder`."""
    layer = merge(_code_folder(layer, folder), layer)
    files = layer.get("files")
    if not isinstance(files, Mapping):
        return dict(layer)
    anchored = {
        key: str(anchor_path(value, folder))
        for key, value in files.items()
        if key != "subject" and isinstance(value, str | os.PathLike) and value
    }
    return merge(layer, {"files": anchored})


def _code_folder(layer: Layer, folder: StrPath) -> Layer:
    """`files.code`, if the layer names a module that is in `folder` or the working directory."""
    modules = [
        top_module(str(name))
        for section, key in (("clean", "extra_steps"), ("tep", "extra_measures"))
        if isinstance(layer.get(section), Mapping) and isinstance(layer[section].get(key), Sequence)
        for name in layer[section][key]
    ]
    for place, module in product((Path(folder).absolute(), Path.cwd()), modules):
        if (place / f"{module}.py").is_file() or (place / module / "__init__.py").is_file():
            return {"files": {"code": str(place)}}
    return {}
