"""Where sites lie on a grid of latitudes and longitudes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array

_EARTH_KM = 6371.0088
_EDGE = 0.5 + 1e-4  # a grid reaches half a cell beyond its outer centres


@dataclass(frozen=True)
class Grid:
    """Cell centres, each (rows, columns). Scattered points are a grid of one column."""

    lat: Array
    lon: Array
    rectangular: bool  # latitude changes only by row, and longitude only by column

    def locate(self, lat: Array, lon: Array) -> tuple[Array, Array, Array]:
        """(sites, 4) the flat index of the surrounding cells, their weights, and who is inside."""
        if self.rectangular:
            rows, row_weights, in_rows = _bracket(self.lat[:, 0], lat, None)
            columns, column_weights, in_columns = _bracket(self.lon[0], lon, 360.0)
            inside = in_rows & in_columns
        elif min(self.lat.shape) == 1:
            return self._locate_scattered(lat, lon)
        else:
            position = self._invert(lat, lon)
            sizes = np.array(self.lat.shape)[:, None]
            inside = ((position >= -_EDGE) & (position <= sizes - 1 + _EDGE)).all(axis=0)
            position = np.nan_to_num(position)
            rows, row_weights = _between(position[0], self.lat.shape[0])
            columns, column_weights = _between(position[1], self.lat.shape[1])
        cells = rows[:, :, None] * self.lat.shape[1] + columns[:, None, :]
        weights = row_weights[:, :, None] * column_weights[:, None, :]
        return cells.reshape(-1, 4), weights.reshape(-1, 4), inside

    def nearest(self, lat: Array, lon: Array, allowed: Array | None = None, rank: int = 1) -> Array:
        """The flat index of the closest allowed cell, over the sphere."""
        from scipy.spatial import KDTree

        usable = np.isfinite(self.lat + self.lon).ravel()
        cells = np.flatnonzero(usable if allowed is None else usable & allowed.ravel())
        tree = KDTree(_on_sphere(*self.centres(cells)), balanced_tree=False)
        return cells[tree.query(_on_sphere(lat, lon), k=[min(rank, len(cells))])[1][:, 0]]

    def centres(self, cells: Array) -> tuple[Array, Array]:
        index = np.unravel_index(cells, self.lat.shape)
        return self.lat[index], self.lon[index]

    def kilometres(self, cells: Array, lat: Array, lon: Array) -> Array:
        chord = np.linalg.norm(_on_sphere(*self.centres(cells)) - _on_sphere(lat, lon), axis=-1)
        return 2 * _EARTH_KM * np.arcsin(np.minimum(chord / 2, 1))

    def _locate_scattered(self, lat: Array, lon: Array) -> tuple[Array, Array, Array]:
        cells = self.nearest(lat, lon)
        centres = self.centres(cells)
        spacing = self.kilometres(self.nearest(*centres, rank=4), *centres)
        inside = self.kilometres(cells, lat, lon) <= 0.75 * spacing + 0.1
        return np.repeat(cells[:, None], 4, 1), np.tile([1.0, 0, 0, 0], (len(lat), 1)), inside

    def _invert(self, lat: Array, lon: Array) -> Array:
        """(2, sites) fractional row and column, by Newton's method in each site's tangent plane."""
        position = np.array(np.unravel_index(self.nearest(lat, lon), self.lat.shape), float)
        east, north = _on_sphere(0 * lat, lon + 90), _on_sphere(lat + 90, lon)
        last = np.array(self.lat.shape)[:, None] - 2
        for _ in range(12):
            corner = np.clip(np.floor(np.nan_to_num(position)), 0, last).astype(np.int64)
            (u, v), (i, j) = position - corner, corner
            points = [
                _on_sphere(self.lat[i + a, j + b], self.lon[i + a, j + b])
                for a, b in np.ndindex(2, 2)
            ]
            # The plane as complex numbers, with the site at zero.
            p00, p01, p10, p11 = ((p * (east + 1j * north)).sum(axis=1) for p in points)
            along_u, along_v = (
                (p10 - p00) * (1 - v) + (p11 - p01) * v,
                (p01 - p00) * (1 - u) + (p11 - p10) * u,
            )
            miss = p00 + (p01 - p00) * v + along_u * u
            with np.errstate(all="ignore"):
                step = np.array([_cross(miss, along_v), _cross(along_u, miss)])
                position = position - (step / _cross(along_u, along_v)).clip(-2, 2)
        facing = (points[0] * _on_sphere(lat, lon)).sum(axis=1) > 0  # not the far side of the Earth
        return np.where(facing, position, np.nan)


def _cross(first: Array, second: Array) -> Array:
    return (first.conj() * second).imag


def _on_sphere(lat: Array, lon: Array) -> Array:
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _between(position: Array, size: int) -> tuple[Array, Array]:
    """(sites, 2) the indices on either side, and their weights."""
    position = np.where(np.abs(position - position.round()) < 1e-5, position.round(), position)
    position = position.clip(0, size - 1)
    low = np.floor(position).astype(np.int64)
    share = position - low
    return np.stack([low, np.minimum(low + 1, size - 1)], 1), np.stack([1 - share, share], 1)


def _bracket(axis: Array, points: Array, turn: float | None) -> tuple[Array, Array, Array]:
    """`_between` on an axis in any order, which wraps after `turn`; and who is inside."""
    values, order = np.unique(axis % turn if turn else axis, return_index=True)
    if turn and len(values) > 1:
        gaps = np.diff(values, append=values[0] + turn)
        if len(values) > 2 and gaps.max() < 1.5 * np.median(gaps):  # all the way round
            values, order, start = (
                np.append(values, values[0] + turn),
                np.append(order, order[0]),
                values[0],
            )
        else:  # the axis begins after its widest gap
            first = (gaps.argmax() + 1) % len(values)
            values, order = np.roll(values, -first), np.roll(order, -first)
            values = values[0] + (values - values[0]) % turn
            start = values[0] - gaps.max() / 2
        points = start + (points - start) % turn
    if len(values) == 1:
        apart = (points - values[0] + 180) % 360 - 180
        inside = np.abs(apart) <= 0.5  # its width is unknown; this allows a cell of one degree
    else:
        below, above = _EDGE * (values[1] - values[0]), _EDGE * (values[-1] - values[-2])
        inside = (points >= values[0] - below) & (points <= values[-1] + above)
    indices, weights = _between(np.interp(points, values, np.arange(len(values))), len(values))
    return order[indices], weights, inside
