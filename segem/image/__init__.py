"""Segmenting still images: the features and the engine, joined by what is spatial."""
