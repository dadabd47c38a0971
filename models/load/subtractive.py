"""Chiu's subtractive clustering, which finds the number of clusters as well as their centres (Bey 2013, III.A).

A point's density is the sum over all points of exp(-(2 distance / radius)^2). The densest becomes a centre, its
share is subtracted from its neighbours within 1.5 radii, and so on until what is left is slight.
"""

import numpy as np

from idlecast.models.history import Floats, Ints

SQUASH = 1.5
ACCEPT_RATIO = 0.5
REJECT_RATIO = 0.15
_ALPHA = 4  # Chiu's, for distances in radii


def _squared_distances(points: Floats, others: Floats) -> Floats:
    distances = np.zeros((len(points), len(others)))
    for ours, theirs in zip(points.T, others.T, strict=True):
        distances += (ours[:, None] - theirs) ** 2
    return distances


def nearest(points: Floats, centres: Floats) -> Ints:
    rows: Ints = _squared_distances(points, centres).argmin(axis=1)
    return rows


def cluster_centres(points: Floats, radius: float) -> Floats:
    """The centres, densest first. Time and memory grow with the square of the number of points."""
    distances = _squared_distances(points, points) / radius**2
    density = np.exp(-_ALPHA * distances).sum(axis=1)
    peak = density.max()
    centres: list[int] = []
    while (ratio := density.max() / peak) >= REJECT_RATIO:
        best = int(density.argmax())
        # Between the two ratios, a point must make up in distance from the other centres what it lacks in density.
        if ratio > ACCEPT_RATIO or np.sqrt(distances[best, centres].min()) + ratio >= 1:
            centres.append(best)
            density -= density[best] * np.exp(-_ALPHA * distances[best] / SQUASH**2)
        else:
            density[best] = 0
    return points[centres]
