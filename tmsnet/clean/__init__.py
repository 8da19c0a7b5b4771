"""Artifact cleaning for TMS-EEG. Usable alone: it loads neither VTK nor anatomy."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
