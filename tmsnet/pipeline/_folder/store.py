"""A result folder: locked while it is written, changed a whole step at a time, cached by step."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import filelock

from tmsnet._core.files import (
    StrPath,
    atomic_path,
    file_sha256,
    remove_scratch,
    scratch_folder,
    when_closed,
)
from tmsnet._core.opened import opened_files
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import kind_names, repeat_warning, warn
from tmsnet.errors import InputError
from tmsnet.pipeline._folder.provenance import (
    FORMAT_VERSION,
    PROVENANCE_FILE,
    altered_files,
    package_versions,
    read_provenance,
    step_key,
    to_json,
)
from tmsnet.pipeline._warnings import collect_warnings

logger = logging.getLogger(__name__)

_LOCK_FILE = ".lock"
# Those of a folder whose provenance does not list its own.
_FIRST_SUMMARIES = ("settings.toml", "measures.tsv", "dataset_description.json")

_Details = TypeVar("_Details", bound=Mapping[str, object])


@dataclass
class Notes(Generic[_Details]):
    """What a step has to say besides its files."""

    details: _Details
    omitted: dict[str, str] = field(default_factory=dict)

    def omit(self, what: str, reason: object) -> None:
        """Leave an analysis out, with a warning."""
        self.omitted[what] = str(reason)
        warn("left-out", "Left out %s: %s", what, reason)


class ResultStore:
    """Context manager around one result folder.

    `plan` gives the key of every step under the settings in force, including steps that this run
    will not reach. The folder stays as it was until a step has finished. Then every step with
    another key is removed, so it never mixes the results of two settings.

    `summaries` maps file names to functions that give their text (or None for no file). They are
    refreshed whenever the steps change. `inputs` maps each input's path to its hash.

    If a reader opens a file that is not among `inputs`, that step and the later ones depend on its
    content too. With `force`, no step that an earlier run stored counts as current.
    """

    def __init__(
        self,
        folder: StrPath,
        *,
        kind: str,
        plan: Mapping[str, str],
        inputs: Mapping[str, str],
        summaries: Mapping[str, Callable[["ResultStore"], str | None]] | None = None,
        about: Mapping[str, Any] | None = None,
        force: bool = False,
    ) -> None:
        self.folder = Path(folder)
        self.steps: dict[str, dict[str, Any]] = {}
        self.summary: dict[str, Any] = {}
        """What the caller keeps about the stored steps. It is emptied when any step runs."""
        self._plan = plan
        self._summaries = summaries or {}
        self._header = {"format_version": FORMAT_VERSION, "kind": kind, **(about or {})}
        self._inputs = dict(inputs)
        self._opened: dict[str, str | None] = {}  # the hashes of files beyond the inputs
        self._forced = set[str]() if force else None  # the steps that this run has done again
        self._unsettled: list[str] = []  # files of ours that belong to no finished step
        self._summarised: set[str] = set()  # the summaries that have ever been written here
        self._is_new = True
        self._lock = filelock.FileLock(self.folder / _LOCK_FILE)

    def __enter__(self) -> Self:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._acquire()
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder '{self.folder}': {error.strerror}. "
                "Choose another --out."
            ) from error
        try:
            self._open()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            if error_type is None:
                self._drop_outdated()
                self._record(complete=True)
            elif issubclass(error_type, KeyboardInterrupt):  # it may have cut a clean-up short
                remove_scratch(self.folder)
        finally:
            self._lock.release()

    def is_current(self, name: str) -> bool:
        """Whether the step is stored, whole, from the planned inputs and settings."""
        return self._is_planned(name) and not altered_files(self.folder, self.steps[name])

    def step(self, name: str, compute: Callable[[Path], Notes | None]) -> bool:
        """Run `compute(scratch_folder)` unless the step is current. Returns whether it ran."""
        planned = self._is_planned(name)
        altered = altered_files(self.folder, self.steps[name]) if planned else []
        if planned and not altered:
            self.repeat_warnings(name)
            return False
        for file in altered:
            if (self.folder / file).exists() and not file.startswith("figures/"):  # `tmsnet plot`
                warn(
                    "housekeeping",
                    "'%s' was damaged or changed, and is made again.",
                    self.folder / file,
                )
        logger.info("%s: running", name)
        with scratch_folder(self.folder) as scratch:
            with collect_warnings() as warnings, opened_files() as opened, one_blas_thread():
                notes = compute(scratch) or Notes({})
            self._commit(name, scratch, notes, warnings, opened)
        return True

    def repeat_warnings(self, name: str) -> None:
        """Log that a step is up to date, and what it warned of."""
        logger.info("%s: up to date", name)
        for message in self.steps[name]["warnings"]:
            repeat_warning(message)

    @property
    def warnings(self) -> list[str]:
        """The distinct warnings of the stored steps."""
        return list(dict.fromkeys(w for step in self.steps.values() for w in step["warnings"]))

    def _is_planned(self, name: str) -> bool:
        if name not in self.steps or (self._forced is not None and name not in self._forced):
            return False
        return self.steps[name]["key"] == self._key(name)

    def _key(self, name: str) -> str | None:
        """The planned key, with the content of whatever else was opened up to this step."""
        if name not in self._plan:
            return None
        order = list(self._plan)
        steps = (self.steps.get(earlier, {}) for earlier in order[: order.index(name) + 1])
        opened = {path: self._hash(path) for step in steps for path in step.get("opened", ())}
        # Such files are known by their paths, which hold only while the inputs stay in place.
        return step_key(self._plan[name], opened, [*self._inputs]) if opened else self._plan[name]

    def _hash(self, path: str) -> str | None:
        if path not in self._opened:
            self._opened[path] = file_sha256(path) if Path(path).is_file() else None
        return self._opened[path]

    def _acquire(self) -> None:
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            warn(
                "housekeeping",
                "Another run is writing to '%s'. Waiting for it to end.",
                self.folder,
            )
            self._lock.acquire()

    def _open(self) -> None:
        remove_scratch(self.folder)
        self._is_new = not (self.folder / PROVENANCE_FILE).exists()
        if self._is_new:
            self._refuse_to_overwrite(self._summaries)
            return
        stored = read_provenance(self.folder)
        if stored["kind"] != self._header["kind"]:
            raise InputError(
                f"'{self.folder}' already holds a {stored['kind']} result, and this is a "
                f"{self._header['kind']} one. Choose another --out."
            )
        self.steps = stored["steps"]
        self.summary = stored.get("summary", {})
        self._unsettled = stored.get("unsettled", [])
        self._summarised = set(stored.get("summaries", _FIRST_SUMMARIES))
        self._refuse_to_overwrite(self._summaries.keys() - self._summarised)
        ours = {self._inside(file).resolve() for file in [*self._owned(), *self._summaries]}
        for source in self._inputs:
            if Path(source).resolve() in ours:
                raise InputError(
                    f"The input '{source}' is part of the result in '{self.folder}' and would be "
                    "overwritten. Choose another --out."
                )

    def _owned(self) -> set[str]:
        return {file for step in self.steps.values() for file in step["files"]} | {*self._unsettled}

    def _inside(self, file: str) -> Path:
        if Path(file).anchor or ".." in Path(file).parts:
            raise InputError(
                f"'{self.folder / PROVENANCE_FILE}' lists '{file}', outside its folder."
            )
        return self.folder / file

    def _refuse_to_overwrite(self, files: Iterable[str]) -> None:
        owned = self._owned()
        for file in files:
            redrawn = file.startswith("figures/") and not self._is_new  # by `tmsnet plot`
            if file not in owned and not redrawn and (self.folder / file).exists():
                raise InputError(
                    f"'{self.folder / file}' was not written by a tmsnet run and would be "
                    "overwritten. Move it, or choose another --out."
                )

    def _commit(
        self, name: str, scratch: Path, notes: Notes, warnings: list[str], opened: list[Path]
    ) -> None:
        files = {
            path.relative_to(scratch).as_posix(): path.stat().st_size
            for path in sorted(scratch.rglob("*"))
            if path.is_file() and not path.name.startswith(".")  # macOS leaves its own
        }
        hashes = {file: file_sha256(scratch / file) for file in files}
        known = {Path(source).resolve() for source in self._inputs}
        unlisted = [
            str(path)
            for path in opened
            if path.resolve() not in known and not path.is_relative_to(scratch.absolute())
        ]
        self._refuse_to_overwrite(files)
        self.summary = {}
        # The provenance disowns files before they change, so a kill here only costs this step.
        self._unsettled += files
        self._drop_outdated(also=name)
        for file in files:
            (self.folder / file).parent.mkdir(parents=True, exist_ok=True)
            when_closed(self.folder / file, (scratch / file).replace)
        self.steps[name] = {
            "key": None,
            "files": files,
            "sha256": hashes,
            "opened": unlisted,
            "packages": package_versions(),
            "warnings": warnings,
            "omitted": notes.omitted,
            "details": json.loads(to_json(notes.details)),
        }
        self.steps[name]["key"] = self._key(name)
        if self._forced is not None:
            self._forced.add(name)
        self.steps = {step: self.steps[step] for step in self._plan if step in self.steps}
        self._record(complete=False)

    def _drop_outdated(self, also: str | None = None) -> None:
        for name in [name for name in self.steps if name == also or not self._is_planned(name)]:
            self._unsettled += self.steps.pop(name)["files"]
        if not self._unsettled:
            return
        # All are tried before any is removed. Windows will not rename an open file, even to itself.
        for path in map(self._inside, [*self._unsettled, *self._summaries, PROVENANCE_FILE]):
            if path.exists():
                when_closed(path, lambda path: path.rename(path))
        self._record(complete=False)
        for file in self._unsettled:
            self._remove(file)
            for parent in list(Path(file).parents)[:-1]:
                folder = self.folder / parent
                if folder.is_dir() and not any(folder.iterdir()):
                    folder.rmdir()
        self._unsettled = []

    def _remove(self, file: str) -> None:
        when_closed(self._inside(file), lambda path: path.unlink(missing_ok=True))

    def _record(self, *, complete: bool) -> None:
        packages = [step["packages"] for step in self.steps.values()]
        opened = (path for step in self.steps.values() for path in step.get("opened", ()))
        texts = {file: summarise(self) for file, summarise in self._summaries.items()}
        self._summarised |= {file for file, text in texts.items() if text is not None}
        provenance = self._header | {
            "complete": complete,
            "inputs": self._inputs | {path: self._hash(path) for path in opened},
            "packages": packages[-1] if packages else package_versions(),
            "warnings": self.warnings,
            "warning_kinds": kind_names(self.warnings),
            "steps": self.steps,
            "unsettled": self._unsettled,
            "summaries": sorted(self._summarised),
        }
        if self.summary:
            provenance["summary"] = self.summary
        write_if_changed(self.folder / PROVENANCE_FILE, to_json(provenance))
        self._is_new = False
        for file, text in texts.items():
            if text is None:
                self._remove(file)
            else:
                write_if_changed(self.folder / file, text)


def write_if_changed(path: Path, text: str) -> None:
    """Write UTF-8 text atomically, leaving an identical file untouched."""
    content = text.encode()
    if not path.is_file() or path.read_bytes() != content:
        with atomic_path(path) as scratch:
            scratch.write_bytes(content)
