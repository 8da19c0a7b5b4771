"""What other packages of tmsnet may use from `io`, and users may not."""

from tmsnet.io._formats import fif_names
from tmsnet.io._positions.electrodes import read_layout
from tmsnet.io._recordings.channel_names import is_coil
from tmsnet.io._recordings.reference import reference_channel

__all__ = ["fif_names", "is_coil", "read_layout", "reference_channel"]
