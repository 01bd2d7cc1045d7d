"""Reading images, and reading and writing label maps."""

from segem.io._labels import read_labels

__all__ = ["read_labels"]
