"""What other packages of tmsnet may use from `group`, and users may not."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__package__, __file__)
