"""The rings that the solve leaves in a slice, found from its plain regions.

A ring and the stripes that it casts fit the counts equally well, so only the priors tell them
apart. The image's prior compares neighbouring voxels: it hardly notices a wide ring, and it wears
down true edges that run round the axis. A whole region that is flat says far more. And the part of
the offsets that differs between the two sides of the axis, which no object casts, shows how large
stripes of each width can be.
"""

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse

from .._types import Host

AIR = 0.1  # of the object's attenuation
# An edge is steeper than the first times the object's median slope, or the second times its
# attenuation; and than a ring, by the third times the stripes' spread.
EDGE, STEEP, RING_SLOPE = 3.0, 0.1, 0.02
PATCH = 40.0  # voxels, over which a plain region's errors are alike
FLATTEST, BEND = 1e-3, 0.1  # over the spread: the least error of a voxel, and a ring's usual bend
ROOM = 1.4  # the solve finds too little of wide stripes, so their variance is taken larger
FAINTEST = 0.02  # stripes of every width have at least this share of the variance of white ones
SHARP, SMOOTH = 25.0, 16.0  # the chi-square that a tube, or a smooth bump, must explain to be true
MOST_SHAPES = 8


class RingFinder:
    """For the slices of one scan. Lengths are in voxels.

    Args:
        radii: (y, x), each voxel's distance from the axis.
        places: (column,), the signed distance at which each column's rays pass the axis.
        count: of the radii ½, 1½, ... at which rings are found.
    """

    def __init__(self, radii: Host, places: Host, count: int) -> None:
        self._radii, self._inside, self._count = radii, radii < count, count
        sides = np.stack([np.floor(sign * places) == np.c_[:count] for sign in (1, -1)])
        sides = sides / np.maximum(sides.sum(axis=2, keepdims=True), 1)
        # From offsets to the spectra of what the two sides share, and of how they differ.
        self._even = scipy.fft.dct(sides[0] + sides[1], axis=0, norm="ortho") / 2
        self._odd = scipy.fft.dst(sides[0] - sides[1], axis=0, norm="ortho") / 2
        self._white = np.sum(self._even**2) / count
        self._casts = self._even @ _chords(places, count)
        bends = np.diff(np.eye(count), 2, axis=0) / BEND
        self._stiffness = bends.T @ bends
        self._shapes, self._needed = _true_shapes(count)

    def __call__(self, image: Host, offsets: Host, spread: float) -> Host:
        """(y, x): what the image has too much of, given its row's offsets, (column,)."""
        level = np.quantile(image, 0.99)
        solid = scipy.ndimage.maximum_filter(image, 3) > AIR * level
        if not np.any(solid & self._inside):
            return np.zeros_like(image)
        weight, profile = self._evidence(image, solid, level, spread)
        power = scipy.ndimage.gaussian_filter1d((self._odd @ offsets) ** 2, self._count / 20)
        power = np.maximum.accumulate(power[::-1])[::-1]
        whiten = (ROOM * power + FAINTEST * self._white * spread**2) ** -0.5
        casts, seen = whiten[:, None] * self._casts, whiten * (self._even @ offsets)
        covariance = np.linalg.inv(weight + casts.T @ casts + self._stiffness / spread**2)
        # What is left of offsets once the image's profile has taken up all that it can.
        leave = np.eye(self._count) - casts @ covariance @ casts.T

        filled = np.bincount(self._radii[solid & self._inside].astype(int), minlength=self._count)
        shapes = self._shapes * (filled[:, None] > 0)
        unexplained = leave @ seen + casts @ (covariance @ profile)
        true = shapes @ _explain(unexplained, casts @ shapes, leave, self._needed)
        found = covariance @ (profile - casts.T @ (seen - casts @ true)) - true
        return np.interp(self._radii, np.arange(self._count + 1) + 0.5, np.r_[found, 0])

    def _evidence(self, image: Host, solid: Host, level: float, spread: float) -> tuple[Host, Host]:
        """Normal equations for the radial profile without which each region would be flat."""
        slope, count = np.hypot(*np.gradient(image)), self._count
        steepest = min(EDGE * np.median(slope[solid & self._inside]), STEEP * level)
        plain = self._inside & ~scipy.ndimage.binary_dilation(
            slope > steepest + RING_SLOPE * spread
        )
        labels, regions = scipy.ndimage.label(plain)
        region, values = labels[plain] - 1, image[plain]
        radius = np.maximum(self._radii[plain] - 0.5, 0)
        inner = radius.astype(np.int32)
        least = np.median(slope[self._inside]) ** 2 + (FLATTEST * spread) ** 2
        variance = _unevenness(values, region, inner, count, least)
        scale = (PATCH * variance)[region] ** -0.5
        starts = np.arange(len(scale) + 1, dtype=np.int32)

        def columns(index: Host, share: Host | float, size: int) -> scipy.sparse.csr_array:
            return scipy.sparse.csr_array((scale * share, index, starts), (len(scale), size))

        beyond = radius - inner
        rings = columns(inner, 1 - beyond, count + 1) + columns(inner + 1, beyond, count + 1)
        rings, target = rings[:, :-1], scale * values
        # Each region has a level of its own, but for the air round the object.
        within = np.bincount(region, scipy.ndimage.binary_fill_holes(solid)[plain]) > 0
        levels = columns(region, 1.0, regions)[:, within]
        shared = (rings.T @ levels).toarray()
        each = shared / levels.power(2).sum(axis=0)
        return (
            (rings.T @ rings).toarray() - each @ shared.T,
            rings.T @ target - each @ (levels.T @ target),
        )


def _unevenness(values: Host, region: Host, circle: Host, circles: int, least: float) -> Host:
    """(region,): each one's variance along circles, where a ring does not change."""
    arcs, arc = np.unique(region * circles + circle, return_inverse=True)
    scatter = (values - (np.bincount(arc, values) / np.bincount(arc))[arc]) ** 2
    freedom = np.bincount(region) - np.bincount(arcs // circles)
    variance = (np.bincount(region, scatter) + PATCH * least) / (freedom + PATCH)
    return np.asarray(np.maximum(variance, least))


def _chords(places: Host, count: int) -> Host:
    """(column, radius): the line integrals of rings that fall linearly to the next radii."""
    t = np.abs(places)[:, None] + 1e-9
    r = np.maximum(np.arange(count + 1) + 0.5, t)
    half = np.sqrt(r**2 - t**2)
    cones = r * half - t**2 * np.log((r + half) / t)  # the integrals of max(r - radius, 0)
    return np.diff(np.diff(cones, axis=1), axis=1, prepend=0)


def _true_shapes(count: int) -> tuple[Host, Host]:
    """(radius, shape): discs, tubes and smooth bumps; and the chi-square that each must explain."""
    radius = np.c_[:count]
    sharp = [(radius <= radius.T) & (radius > radius.T - wall) for wall in (1, 2, 3, count)]
    widths = [count / 2**k for k in range(4)]
    smooth = [np.exp(-0.5 * ((radius - np.arange(0, count, w / 2)) / w) ** 2) for w in widths]
    shapes = np.hstack([*sharp, *smooth])
    return shapes, np.where(np.arange(shapes.shape[1]) < len(sharp) * count, SHARP, SMOOTH)


def _explain(unexplained: Host, shadows: Host, leave: Host, needed: Host) -> Host:
    """The sizes of the few shapes without which the offsets would be too large for stripes."""
    kept = leave @ shadows
    pull, own = shadows.T @ unexplained, np.sum(shadows * kept, axis=0)
    sizes, chosen = np.zeros(len(pull)), list[int]()
    gains = pull**2 / (own + 1e-30)
    while len(chosen) < MOST_SHAPES and (gains > needed).any():
        chosen.append(int(np.argmax(gains - needed)))
        links = shadows.T @ kept[:, chosen]
        inverse = np.linalg.pinv(links[chosen], 1e-10)
        sizes[chosen] = inverse @ pull[chosen]
        left = own - np.sum(links @ inverse * links, axis=1)
        gains = (pull - links @ sizes[chosen]) ** 2 / np.maximum(left, 1e-3 * own + 1e-30)
    return sizes
