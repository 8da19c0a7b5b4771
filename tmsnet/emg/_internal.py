"""What other packages of tmsnet may use from `emg`, and users may not."""

from tmsnet.emg._motor_map import POSITION_COLUMNS

__all__ = [
    "POSITION_COLUMNS",
]
