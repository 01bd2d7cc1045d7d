"""Finding pictures by their regions. `segem.batch.index_folder` writes an index."""

from segem.retrieval._descriptors import labels_in, photo_of
from segem.retrieval._index import Catalog, Entry, Hit, Index

__all__ = ["Hit", "Index"]
