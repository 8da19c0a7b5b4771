"""What other packages of tmsnet may use from `io`, and users may not."""

from tmsnet.io._formats import fif_names
from tmsnet.io._positions.electrodes import read_layout
from tmsnet.io._recordings.bids import sidecar_events
from tmsnet.io._recordings.channel_names import is_coil
from tmsnet.io._recordings.reading import check_recording_size
from tmsnet.io._recordings.reference import added_reference, reference_channel
from tmsnet.io._recordings.trial_events import metadata_of, rows_at_pulses
from tmsnet.io._tables.reading import column_key
from tmsnet.io._tables.text import check_text_size, is_large

__all__ = [
    "added_reference",
    "check_recording_size",
    "check_text_size",
    "column_key",
    "fif_names",
    "is_coil",
    "is_large",
    "metadata_of",
    "read_layout",
    "reference_channel",
    "rows_at_pulses",
    "sidecar_events",
]
