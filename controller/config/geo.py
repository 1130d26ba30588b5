"""Places on the Earth as unit vectors, which have no seam at the date line or the poles."""

import numpy as np
from numpy.typing import ArrayLike

from controller.base.arrays import Floats

EARTH_RADIUS_KM = 6371.0088


def unit_vectors(degrees: ArrayLike) -> Floats:
    """[place, (x, y, z)] from [place, (latitude, longitude)]."""
    latitude, longitude = np.radians(np.asarray(degrees, dtype=float).reshape(-1, 2)).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)


def great_circle_km(a: Floats, b: Floats) -> Floats:
    """Between vectors of any length, along the last axis."""
    angle: Floats = np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), (a * b).sum(axis=-1))
    return EARTH_RADIUS_KM * angle
