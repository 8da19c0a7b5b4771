"""Recordings that are copies of one another."""

import filecmp
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from tmsnet import io
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.pipeline._warnings import silenced

_GLANCE_BYTES = 1024


def warn_of_copies(recordings: Iterable[Path]) -> None:
    """Compare the files that hold the samples, since a copy's header may have a new name in it."""
    alike: dict[tuple[int, bytes], list[tuple[Path, Path]]] = defaultdict(list)
    for path in recordings:
        try:
            with silenced():
                samples = max(io.recording_files(path), key=lambda file: file.stat().st_size)
            earlier = alike[_glance(samples)]
        except (InputError, OSError):
            continue  # it is refused, with the reason, when its turn comes to be read
        for other, its_samples in earlier:
            if filecmp.cmp(samples, its_samples, shallow=False):
                warn(
                    "identical-recordings",
                    f"'{path}' holds the same samples as '{other}', byte for byte.",
                )
                break
        else:
            earlier.append((path, samples))


def _glance(file: Path) -> tuple[int, bytes]:
    """The size and a piece from the middle, which spare most files a full comparison."""
    size = file.stat().st_size
    with file.open("rb") as stream:
        stream.seek(size // 2)
        return size, stream.read(_GLANCE_BYTES)
