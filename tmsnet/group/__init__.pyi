from ._designs import default_contrasts as default_contrasts
from ._options import GroupContrast as GroupContrast
from ._options import GroupOptions as GroupOptions
