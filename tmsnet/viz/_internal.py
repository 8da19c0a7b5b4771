"""What other packages of tmsnet may use from `viz`, and users may not."""

import lazy_loader

# Lazy, so that a run can plan its figures before it loads matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__package__, __file__)
