"""Soft image and video segmentation on a fast Gaussian-mixture EM engine."""

__version__ = "0.1.0"
