from ._link_contrast import contrast_links as contrast_links
from ._options import ContrastOptions as ContrastOptions
