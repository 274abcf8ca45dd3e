"""The noise is measured rightly, whatever the object, the stripes and the beam do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from vardgpu._model.noise import measured_noise


def rough_counts(seed, photons=1e5):
    """The middle of the detector changes at random from ray to ray, far beyond the noise."""
    random, lines = np.random.default_rng(seed), np.zeros((150, 2, 128))
    lines[..., 12:-12] = random.uniform(0.5, 1.5, lines[..., 12:-12].shape)
    beam = random.normal(1, 0.03, 128) * random.normal(1, 0.01, (150, 1, 1))
    return random.poisson(photons * beam * np.exp(-lines)).astype(float)


@given(seed=st.integers(0, 1000), gain=st.floats(0.1, 10))
def test_a_rough_object_does_not_raise_it(seed, gain):
    noise = measured_noise(gain * rough_counts(seed), np.array(gain * 1e5))
    assert noise.scale == pytest.approx(gain, rel=0.25)


@pytest.mark.parametrize("blur", [0.6, 1.0])
def test_a_scintillator_spreads_the_noise_and_does_not_lessen_it(blur):
    counts = np.random.default_rng(0).poisson(1e4, (150, 2, 128)).astype(float)
    counts = gaussian_filter1d(counts, blur)
    noise = measured_noise(counts, np.array(1e4))
    assert noise.variance == pytest.approx(counts.var() / 1e4, rel=0.1)
    beside = np.corrcoef(counts[..., 1:].ravel(), counts[..., :-1].ravel())[0, 1]
    assert noise.correlation == pytest.approx(beside, abs=0.05)
    assert noise.scale == pytest.approx(1, rel=0.15)


def test_counts_with_no_noise_or_too_few_rays_give_none():
    assert measured_noise(np.full((20, 1, 30), 50.0), np.array(100.0)) is None
    assert measured_noise(rough_counts(0)[:2], np.array(1e5)) is None
