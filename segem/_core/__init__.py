"""The types that travel through the pipeline. They hold data, and no algorithms."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
