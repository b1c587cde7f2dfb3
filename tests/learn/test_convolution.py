"""The network's layers, against plain sums."""

import numpy as np
import pytest

from dtmgrid.kernels.filters.texture import block_texture
from dtmgrid.learn.networks.convolution import convolve, fold, mix, unfold, weight_gradient

SHAPES = [(3, 3, 16, 16), (7, 12, 8, 48), (10, 5, 32, 32)]


def random(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def image_of(values):
    return np.pad(values, ((1, 1), (1, 1), (0, 0)))


def neighbourhoods(image):
    rows, cols = len(image) - 2, image.shape[1] - 2
    return np.concatenate([image[i : i + rows, j : j + cols] for i in range(3) for j in range(3)], axis=2)


@pytest.mark.parametrize(("bfloat16", "tolerance"), [(False, 1e-4), (True, 0.3)])
@pytest.mark.parametrize(("rows", "cols", "depth", "width"), SHAPES)
def test_a_convolution_and_its_gradient_are_the_plain_sums(rows, cols, depth, width, bfloat16, tolerance, monkeypatch):
    monkeypatch.setattr("dtmgrid.learn.networks.convolution.HAS_BFLOAT16", True)  # Emulated where it is missing.
    image, weights, bias = image_of(random(0, rows, cols, depth)), random(1, 9 * depth, width), random(2, width)
    found = convolve(image, weights, bias, rectify=True, bfloat16=bfloat16)
    np.testing.assert_allclose(found, image_of((neighbourhoods(image) @ weights + bias).clip(0)), atol=tolerance)

    gradient = random(3, rows, cols, width)
    expected = np.einsum("ijk,ijl->kl", neighbourhoods(image), gradient)
    np.testing.assert_allclose(
        weight_gradient(image, image_of(gradient), 3, bfloat16=bfloat16), expected, atol=tolerance
    )


@pytest.mark.parametrize(("rows", "cols", "depth", "width"), SHAPES)
def test_mixing_is_a_matrix_product(rows, cols, depth, width):
    image, onto = image_of(random(0, rows, cols, depth)), image_of(random(1, rows, cols, width))
    weights = random(2, depth, width)
    np.testing.assert_allclose(mix(image, weights, onto), image @ weights + onto, atol=1e-4)


@pytest.mark.parametrize("shape", [(6, 8), (7, 9)])
def test_unfolding_undoes_folding(shape):
    image = image_of(random(0, *shape, 16))
    np.testing.assert_array_equal(unfold(fold(image), np.zeros_like(image)), image)


def test_a_cell_gets_the_same_bits_in_any_window():
    values, weights, bias = random(0, 20, 30, 16), random(1, 144, 32), random(2, 32)
    whole, part = (convolve(image_of(window), weights, bias) for window in (values, values[5:, 7:]))
    np.testing.assert_array_equal(whole[7:, 9:], part[2:, 2:])


def test_weights_of_the_wrong_shape_are_refused_before_the_unchecked_loops():
    with pytest.raises(ValueError, match="can't be convolved"):
        convolve(image_of(random(0, 5, 5, 16)), random(1, 288, 16), random(2, 16))


def test_texture_is_blind_to_slope():
    rows, cols = np.indices((40, 40), np.float32)
    noise = 0.1 * random(0, 40, 40)
    flat, steep = (block_texture(noise + rise * (rows + 2 * cols), None, 4) for rise in (0, 0.7))
    np.testing.assert_allclose(flat, steep, atol=2e-3)
    assert np.sqrt(np.mean(flat[1] ** 2)) == pytest.approx(0.1 * np.sqrt(13 / 16), rel=0.05)
