"""Video: stable labels from frame to frame, motion layers, and moving objects."""
