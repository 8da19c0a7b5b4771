"""A user's own functions, which settings name as "module:function"."""

import ast
import importlib
import logging
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import cache_from_source
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator

from tmsnet._core.opened import note_opened
from tmsnet.errors import SettingsError

logger = logging.getLogger(__name__)

_folders: dict[str, str | None] = {}  # where each function's module was last looked for first


class UserCodeError(SettingsError):
    """It ends a run, where data that do not suit a measure would only leave that out."""


def _checked(name: str) -> str:
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", name) or ".py:" in name:
        raise ValueError('write "module:function", such as "lab:my_step" for a function in lab.py')
    if top_module(name) in {"__main__", *sys.stdlib_module_names}:
        raise ValueError(
            "that module is Python's own, so put the function in a file of another name"
        )
    return name


FunctionName = Annotated[str, AfterValidator(_checked)]


def top_module(name: str) -> str:
    return re.split("[.:]", name)[0]


def source_files(name: str, folder: str | None) -> dict[str, list[Path]]:
    """The files of a function's module or package, and of those beside it that it imports.

    They are found without running any, in `folder` or else wherever Python finds them.
    """
    top = top_module(name)
    importlib.invalidate_caches()
    with _using(name, folder):
        spec = next(filter(None, (finder.find_spec(top, None) for finder in sys.meta_path)), None)
        if spec is None or spec.origin is None:
            raise UserCodeError(
                f"'{name}' needs {top}.py, which was not found. Put it beside the settings or "
                "study file or in the working directory, or give its folder as files.code."
            )
        found, waiting = {}, [Path(spec.origin)]
        while waiting:
            file = waiting.pop()
            place = file.parent if file.name == "__init__.py" else file
            if place.stem not in found:
                found[place.stem] = sorted(place.rglob("*.py")) if place.is_dir() else [file]
                waiting += _imported_from(place.parent, found[place.stem])
    return found


def _imported_from(folder: Path, files: list[Path]) -> list[Path]:
    """The modules in `folder` that the files import, unless it holds installed libraries."""
    names = []
    for file in [] if _is_installed(folder) else files:
        for node in ast.walk(ast.parse(file.read_bytes(), file)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.append(node.module)
    own = sorted(set(map(top_module, names)) - {"tmsnet", *sys.stdlib_module_names})
    paths = [folder / f"{name}{ending}" for name in own for ending in (".py", "/__init__.py")]
    return [path for path in paths if path.is_file()]


def _is_installed(path: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(path.parts))


def import_afresh(names: tuple[str, ...], folder: str | None) -> None:
    """Import the functions as their files are now, which is what their fingerprints are of."""
    for name in names:
        modules, _folders[name] = source_files(name, folder), folder
        files = [note_opened(file) for files in modules.values() for file in files]
        places = [os.path.commonpath(files) for files in modules.values()]
        logger.info("Importing your code: %s, from %s", name, ", ".join(places))
        if not _is_installed(files[0]) and top_module(name) != "tmsnet":
            for loaded in [key for key in sys.modules if top_module(key) in modules]:
                del sys.modules[loaded]
            for file in files:
                with suppress(OSError):  # Python's cache misses an edit within the same second
                    Path(cache_from_source(file)).unlink()
    for name in names:
        with _using(name, folder):
            _function(name)


def call_function(name: str, argument: object) -> Any:
    with _using(name, _folders.get(name)):
        return _function(name)(argument)


def _function(name: str) -> Callable[[object], Any]:
    module, _, function = name.partition(":")
    found = getattr(importlib.import_module(module), function, None)
    if not callable(found):
        raise UserCodeError(f"'{sys.modules[module].__file__}' has no function '{function}'.")
    return found


@contextmanager
def _using(name: str, folder: str | None) -> Iterator[None]:
    """Look for modules in `folder` first, and say where the user's code fails."""
    if folder:
        sys.path.insert(0, folder)
    try:
        yield
    except UserCodeError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = {top_module(name), f"{top_module(name)}.py"}
        own = [frame for frame in frames if places & set(Path(frame.filename).parts[-2:])]
        where = f" in line {own[-1].lineno} of '{own[-1].filename}'" if own else ""
        raise UserCodeError(f"'{name}' failed{where}: {type(error).__name__}: {error}") from error
    finally:
        if folder and folder in sys.path:
            sys.path.remove(folder)
