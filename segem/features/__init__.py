"""Feature extractors: an image in, an (H, W, d) float32 array out. They know nothing of EM."""

import lazy_loader

__all__ = ["blobworld", "color", "dino", "flow", "gabor", "position", "roughness", "texture"]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
