import logging

import mne
import pytest


@pytest.fixture(autouse=True)
def quiet_mne():
    with mne.use_log_level("error"):
        yield


@pytest.fixture
def said(caplog):
    """A function that returns tmsnet's warnings so far, as one text."""
    caplog.set_level(logging.WARNING, logger="tmsnet")
    return lambda: "\n".join(r.getMessage() for r in caplog.records if r.name.startswith("tmsnet"))
