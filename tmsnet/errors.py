"""The errors that tmsnet raises. Each message names the cause and, where one exists, the remedy."""

__all__ = [
    "InputError",
    "InsufficientDataError",
    "LimitError",
    "NonFiniteError",
    "SettingsError",
    "TmsnetError",
    "WindowError",
]


class TmsnetError(Exception):
    """Base class. The command line prints the message and exits with status 1."""


class InputError(TmsnetError, ValueError):
    """The input or the settings are at fault. The command line exits with status 2."""


class SettingsError(InputError):
    """A setting or argument is unknown, out of range or in conflict with another."""


class LimitError(InputError):
    """The request is past one of the sizes in `tmsnet.limits`."""


class InsufficientDataError(InputError):
    """There are too few trials, channels or samples for this method."""


class WindowError(InputError):
    """A time window lies outside the data, or is empty."""


class NonFiniteError(InputError):
    """The data hold NaN or infinity where a method needs numbers."""
