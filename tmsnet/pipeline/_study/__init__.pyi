from ._options import GroupOptions as GroupOptions
