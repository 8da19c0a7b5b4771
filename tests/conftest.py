import os
import tempfile
from pathlib import Path

import pytest

from tmsnet._core.own_process import tune_memory

os.environ.setdefault("MPLBACKEND", "Agg")

# Parallel test workers already fill the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ.setdefault(f"{variable}_NUM_THREADS", "1")


def pytest_configure(config):
    """Keep the tests out of the user's cache. Parallel workers inherit the same folder."""
    tune_memory()
    if "TMSNET_CACHE" not in os.environ:
        cache = tempfile.TemporaryDirectory(prefix="tmsnet-test-cache-")
        os.environ["TMSNET_CACHE"] = cache.name
        config.add_cleanup(cache.cleanup)
    if not os.environ.get("TMSNET_TEST_SYSTEM_FONTS"):
        hide_system_fonts()


def hide_system_fonts():
    """Draw with matplotlib's own fonts, which are all that a new machine has."""
    import matplotlib
    from matplotlib.font_manager import fontManager

    own = Path(matplotlib.get_data_path())
    fontManager.ttflist = [font for font in fontManager.ttflist if own in Path(font.fname).parents]


@pytest.fixture(scope="session")
def data_dir():
    """The public test recordings."""
    folder = os.environ.get("TMSNET_TEST_DATA")
    if not folder:
        pytest.skip("TMSNET_TEST_DATA is not set")
    assert Path(folder).is_dir(), f"TMSNET_TEST_DATA is not a folder: {folder}"
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def reference_dir(data_dir):
    """Other programs' outputs."""
    return data_dir.parent / "reference"


@pytest.fixture
def real_tep(data_dir):
    """A published average TEP to left M1, as stored: no positions, one average."""
    import mne

    return mne.read_evokeds(data_dir / "tep-left-m1" / "left-m1-ave.fif", verbose="error")[0]
