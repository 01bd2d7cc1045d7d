"""Superpixels and region merging."""
