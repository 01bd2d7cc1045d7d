"""What the samples are drawn with. Pictures are floats until they are `exposed`."""

import cv2
import numpy as np
import skimage.data

_SUBPIXEL_BITS = 4


def blurred(picture, sigma):
    return cv2.GaussianBlur(np.float32(picture), (0, 0), sigma)


def mottle(rng, shape, *sizes):
    """Smooth noise of deviation 1, with blotches of each of these sizes; the larger weigh more."""
    fields = [blurred(rng.normal(size=shape), size) for size in sizes]
    total = sum(field / field.std() * size**0.5 for field, size in zip(fields, sizes, strict=True))
    return np.float32((total - total.mean()) / total.std())


def texture(name, shape, zoom=1.0):
    """One of scikit-image's CC0 textures, mirrored to fill the shape, with a mean of 1."""
    tile = cv2.resize(
        getattr(skimage.data, name)(), None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA
    )
    filled = np.pad(tile, [(0, side) for side in shape], "symmetric")[: shape[0], : shape[1]]
    return np.float32(filled / filled.mean())


def tinted(shades, color):
    return np.float32(shades[..., None] * color)


def polygon(shape, points):
    """How much of each pixel the polygon of these (x, y) covers."""
    cover = np.zeros(shape, np.uint8)
    corners = np.int32(np.multiply(points, 2**_SUBPIXEL_BITS))
    cv2.fillPoly(cover, [corners], 255, cv2.LINE_AA, _SUBPIXEL_BITS)
    return np.float32(cover / 255)


def placed(points, centre, angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return points @ np.array([[cos, sin], [-sin, cos]]) + centre


def shifted(picture, x, y, shape):
    """The picture with its top left corner at (x, y) of an empty one."""
    return cv2.warpAffine(picture, np.float32([[1, 0, x], [0, 1, y]]), shape[::-1])


def paint(picture, cover, color):
    picture += cover[..., None] * (color - picture)


def exposed(picture, rng, noise, dtype=np.uint8):
    noisy = picture + noise * rng.standard_normal(picture.shape, np.float32)
    return np.rint(noisy).clip(0, np.iinfo(dtype).max).astype(dtype)
