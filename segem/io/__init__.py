"""Reading images, and reading and writing label maps."""

import lazy_loader

__all__ = ["read_labels"]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
