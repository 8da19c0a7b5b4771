"""What other packages of tmsnet may use from `pipeline`, and users may not."""

import lazy_loader

# Lazy, so that each command imports its own work alone.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__package__, __file__)
