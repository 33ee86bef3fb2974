"""The Qube in three dimensions, as flat polygons to be painted in order. Lengths are in metres."""

import math
from collections.abc import Iterator

import numpy as np

from qube_homog._base.arrays import Array

Colour = tuple[int, int, int]
Polygon = tuple[Array, Colour]
EXTENT = (-0.13, 0.13), (-0.16, 0.14)  # of the picture, across and up
_CUBE, ARM, _PENDULUM, _DISC = 0.102, 0.085, 0.129, 0.0248
_TOP = -0.026  # of the cube, below the arm's axis
_BLACK, _STEEL, _RED, _BLUE = (62, 62, 68), (205, 205, 210), (200, 35, 45), (25, 95, 190)
_LED = (70, 220, 110)
_AZIMUTH, _ELEVATION = 0.5, 0.3
_X, _Y, _Z = np.eye(3)
_TOWARDS_EYE = np.array([math.cos(_AZIMUTH), math.sin(_AZIMUTH), math.tan(_ELEVATION)])
_TOWARDS_EYE /= np.linalg.norm(_TOWARDS_EYE)
_RIGHT = np.array([-math.sin(_AZIMUTH), math.cos(_AZIMUTH), 0])
SCREEN = np.column_stack([_RIGHT, np.cross(_TOWARDS_EYE, _RIGHT)])
_LIGHT = np.array([0.55, -0.2, 0.81])


def _prism(
    start: Array, end: Array, across: Array, radius: float, colour: Colour, sides: int = 12
) -> Iterator[Polygon]:
    """Yield the faces of a regular prism that look at the eye. `across` is normal to one."""
    axis = (end - start) / np.linalg.norm(end - start)
    turn = 2 * np.pi * (np.arange(sides) + 0.5) / sides
    ring = np.outer(np.cos(turn), across) + np.outer(np.sin(turn), np.cross(axis, across))
    faces = [(start + radius * ring, -axis), (end + radius * ring, axis)]
    for a, b in zip(radius * ring, radius * np.roll(ring, 1, axis=0), strict=True):
        faces.append(
            (np.array([start + a, start + b, end + b, end + a]), (a + b) / math.hypot(*(a + b)))
        )
    for corners, normal in faces:
        if normal @ _TOWARDS_EYE > 0:
            shade = 0.6 + round(4 * max(normal @ _LIGHT, 0)) / 10  # few shades keep a GIF small
            red, green, blue = (round(shade * each) for each in colour)
            yield corners @ SCREEN, (red, green, blue)


def _base() -> list[Polygon]:
    corner = _CUBE / math.sqrt(2)
    return [
        *_prism((_TOP - _CUBE) * _Z, (_TOP - 0.012) * _Z, _X, corner, _BLACK, 4),
        *_prism((_TOP - 0.012) * _Z, (_TOP - 0.008) * _Z, _X, corner, _LED, 4),
        *_prism((_TOP - 0.008) * _Z, _TOP * _Z, _X, corner, _BLACK, 4),
        *_prism(_TOP * _Z, -0.014 * _Z, _X, 0.013, _STEEL),
    ]


_BASE = _base()


def polygons(theta: float, alpha: float | None = None) -> list[Polygon]:
    """Return the picture from back to front, with the disc if there is no α.

    A positive α leans against a positive θ's motion.
    """
    out = np.array([math.cos(theta), math.sin(theta), 0])
    if alpha is None:
        disc = _prism(-0.014 * _Z, -0.002 * _Z, _X, _DISC, _RED, 24)
        return [*_BASE, *disc, *_prism(0.004 * out, _DISC * out, _Z, 0.003, _STEEL, 4)]
    up = math.cos(alpha) * _Z - math.sin(alpha) * np.cross(_Z, out)
    pivot = ARM * out
    parts = [
        _prism(-0.036 * out, -0.02 * out, _Z, 0.012, _BLACK),
        _prism(-0.02 * out, 0.026 * out, _Z, 0.02, _RED, 4),
        _prism(0.026 * out, pivot, _Z, 0.003, _STEEL, 8),
        _prism(pivot - 0.008 * up, pivot + _PENDULUM * up, out, 0.005, _BLUE, 8),
    ]
    if out @ _TOWARDS_EYE > 0:
        return [*_BASE, *(face for part in parts for face in part)]
    return [*parts[3], *_BASE, *(face for part in parts[2::-1] for face in part)]
