"""Locating a source from the bearings that several stations take of it.

A bearing is a line through its station. The source is put where its distances from all the lines cost least,
under a cost that grows only in proportion beyond `spread`, so that a stray bearing cannot drag it far.
"""

import numpy as np

import walkfit


class Bearings(walkfit.Objective):
    """One station's. Angles are in radians, anticlockwise from east. It has no Hessian, and needs none."""

    def __init__(self, station, angles, spread=20.0):
        self.station, self.spread = np.asarray(station), spread
        self.normals = np.column_stack([-np.sin(angles), np.cos(angles)])

    def value(self, x):
        return np.hypot(self.spread, self.normals @ (x - self.station)).sum()

    def gradient(self, x):
        misses = self.normals @ (x - self.station)
        return misses / np.hypot(self.spread, misses) @ self.normals


def from_file(path):
    """For `walkfit agent --objective`: the station's east and north, then its angles, as plain numbers."""
    east, north, *angles = np.loadtxt(path)
    return Bearings((east, north), angles)


def stations(source=(1200, -700), count=6):
    random = np.random.default_rng(0)
    for place in random.uniform(-3000, 3000, (count, 2)):
        east, north = source - place
        yield Bearings(place, np.arctan2(north, east) + 0.01 * random.standard_t(2, 30))


if __name__ == "__main__":
    print(walkfit.minimize(stations(), start=[0, 0]).summary())
