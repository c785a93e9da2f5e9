"""The group, its distances and its geodesics. A pose is (x, y, theta) along the last axis."""

from se2cuda.geometry.distances import distance
from se2cuda.geometry.geodesics import Geodesic, geodesic
from se2cuda.geometry.group import act, exp, half_angle_coordinates, inverse, log, product
from se2cuda.geometry.translation import left_translate, right_translate

__all__ = [
    "Geodesic",
    "act",
    "distance",
    "exp",
    "geodesic",
    "half_angle_coordinates",
    "inverse",
    "left_translate",
    "log",
    "product",
    "right_translate",
]
