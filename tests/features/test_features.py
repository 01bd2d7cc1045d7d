import numpy as np
import pytest
import skimage.color
from numpy.testing import assert_allclose

from segem import SegemError, features
from tests.pictures import photo

Y, X = np.mgrid[:64, :80]
STRIPES = 0.5 + 0.3 * np.sin(2 * np.pi * 0.175 * X)
INSIDE = np.s_[20:-20, 20:-20]


@pytest.mark.parametrize("convert", [np.asarray, lambda a: a / 255, lambda a: a.astype("u2") * 257])
def test_color_is_cielab(convert):
    assert_allclose(features.color(convert(photo())), skimage.color.rgb2lab(photo()), atol=0.6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9, 3), (20, 30), (20, 30, 4), (20, 30, 6)])
@pytest.mark.parametrize("name", ["color", "texture", "gabor", "blobworld", "position"])
def test_any_image_gives_finite_float32_planes(name, shape):
    result = getattr(features, name)(np.random.default_rng(0).integers(256, size=shape, dtype="u1"))
    assert result.shape[:2] == shape[:2]
    assert result.ndim == 3
    assert result.dtype == np.float32
    assert np.isfinite(result).all()


def test_texture_follows_orientation_and_ignores_a_lone_edge():
    by_x, by_y = features.texture(STRIPES)[INSIDE].mean((0, 1))[:2]
    assert by_x > 20 * by_y
    assert features.texture(np.where(X < 40, 0.2, 0.8))[..., 0].max() < by_x / 2


def test_gabor_answers_at_the_frequency_and_angle_of_the_stripes():
    assert features.gabor(STRIPES)[INSIDE].mean((0, 1)).argmax() == 6
    assert features.gabor(STRIPES.T)[INSIDE].mean((0, 1)).argmax() == 6 + 3


def test_blobworld_tells_stripes_from_an_edge_and_from_noise():
    def measures(image, where):
        *_, anisotropic, polar, contrast = features.blobworld(image)[where].reshape(-1, 4).mean(0)
        return anisotropic / contrast, polar / contrast

    assert_allclose(measures(STRIPES, INSIDE), (1, 0), atol=0.2)
    assert_allclose(measures(np.where(X < 40, 0.2, 0.8), np.s_[:, 39:41]), (1, 1), atol=0.01)
    assert max(measures(np.random.default_rng(0).random(X.shape), INSIDE)) < 0.6


def test_position_is_in_shares_of_the_longer_side():
    assert_allclose(features.position(STRIPES)[16, 40], (0.5, 0.2))


def test_what_is_no_image_is_refused():
    with pytest.raises(SegemError, match=r"\(H, W\)"):
        features.color([1, 2, 3])
