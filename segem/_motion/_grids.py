"""The size at which frames are compared."""

from segem._ops import Shape, shape_within

LONGEST_WARP = 32766  # the longest side that OpenCV's warps take


def working_shape(shape: tuple[int, ...], pixels: int, longest: int = LONGEST_WARP) -> Shape:
    """`shape`, reduced to about this many pixels. A very long strip is also shortened."""
    height, width = shape_within(shape[:2], pixels)
    return min(height, longest), min(width, longest)
