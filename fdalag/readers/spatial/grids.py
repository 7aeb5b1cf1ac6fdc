"""A grid that is read one tile of cells at a time, with the series that all its cells share."""

from __future__ import annotations

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.curve import Curve
from fdalag.dataset.transforms import argument_of
from fdalag.errors import DataError, warn
from fdalag.readers import files
from fdalag.readers.merge import merge
from fdalag.readers.netcdf.arrays import TimeAxes, dense_curve, read_arrays
from fdalag.readers.netcdf.packing import Packing, plain_attrs, unpack, unpack_counting
from fdalag.readers.netcdf.places import is_grid_mapping
from fdalag.readers.netcdf.scalars import differences
from fdalag.readers.netcdf.structure import Structure, analyse
from fdalag.readers.options import Options, Source
from fdalag.readers.screening import screen
from fdalag.readers.sources import each_source, opened
from fdalag.readers.tables.long import read_cells
from fdalag.readers.timing import align_times
from fdalag.readers.unused import check_options

Tile = tuple[slice, ...]

TILE_VALUES = 24_000_000
# Reading the stored chunks this many times over is worth a warning.
_WASTEFUL = 20


@dataclass(frozen=True)
class _Gridded:
    source: Source
    found: Structure
    axes: TimeAxes
    wanted: list[str]
    mask_counts: dict[str, Counter[str]]  # of what was masked in the tiles read so far

    def has_cells(self, name: str) -> bool:
        return self.found.space[0] in self.found.data.variables[name].dims


class Grid:
    """Sources on one grid, and any without cells. Opening them reads no cell's values."""

    def __init__(
        self, given: Any, variables: Sequence[str], options: Options, stack: contextlib.ExitStack
    ) -> None:
        self._options, self._gridded, self._shared = options, list[_Gridded](), list[Source]()
        self.paths: list[Path] = []
        grids = []
        for source, item in each_source([given]):
            if isinstance(item, Path):
                self.paths.append(item)
            with _reading(source):
                found = self._open(source, item, stack)
            if found is not None:
                grids.append((source, found))
        if options.subject:
            raise DataError("subject= does not apply to a map of a grid, whose cells it fits.")
        check_options([*(source for source, _ in grids), *self._shared], options)
        offered = [name for _, found in grids for name in found.timed]
        offered = list(dict.fromkeys([*offered, *(n for s in self._shared for n in s.curves)]))
        asked = [name for name in variables if name != "weekday" or names.match(name, offered)]
        wanted = {_resolve(_stored_name(name, offered), offered) for name in asked}
        for source in self._shared:
            source.curves = {n: curve for n, curve in source.curves.items() if n in wanted}
        first, model = grids[0]
        self.dims, self.places = model.space, _places(model)
        self.shape = tuple(model.data.sizes[dim] for dim in self.dims)
        for source, found in grids:
            found = _like(found, model, source, first)
            own = [name for name in found.timed if name in wanted]
            self._gridded.append(
                _Gridded(source, found, TimeAxes(found, source), own, defaultdict(Counter))
            )
        self._refuse_mixtures()
        if not any(self._fields()):
            raise DataError(
                f"{names.listing(variables)} are the same in every cell, so there is nothing to "
                "map. Use fdalag.fit."
            )

    def field(self, name: str) -> Array:
        """(rows, columns) a variable that has no time."""
        offered = {each: part.found for part in self._gridded for each in part.found.fixed}
        found = offered[stored := _resolve(name, list(offered), "without a time")]
        return unpack(found.data.variables[stored].compute().transpose(*found.space))

    def tiles(self) -> list[Tile]:
        """Rectangles of bounded size, which follow the stored chunks where they can."""
        fields = list(self._fields())
        cells = max(1, TILE_VALUES * math.prod(self.shape) // sum(v.size for v, _ in fields))
        high, wide = chunk = _stored_chunk(*max(fields, key=lambda pair: pair[0].size))
        if high * wide > cells:
            high, wide = 1, min(wide, cells)
        wide = min(self.shape[1], wide * (cells // (high * wide)))
        high *= cells // (high * wide)
        if (times := math.prod(chunk) // (high * wide)) >= _WASTEFUL:
            warn(
                f"The grid is stored in chunks of {chunk[0]} x {chunk[1]} cells, so each is read "
                f"{times:,} times. It would be faster in chunks of few cells and all their times."
            )
        return [
            (slice(row, row + high), slice(column, column + wide))
            for row in range(0, self.shape[0], high)
            for column in range(0, self.shape[1], wide)
        ]

    def read(self, rows: Array, columns: Array) -> xr.Dataset:
        """Curves whose subjects are these cells, labelled by their place in the flattened grid."""
        box = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)

        def cells_of(part: _Gridded, name: str) -> Array:
            variable, space = part.found.data.variables[name], part.found.space
            tile = variable.isel(dict(zip(space, box, strict=True))).compute()
            stored = tile.transpose(*space, ...).values[rows - box[0].start, columns - box[1].start]
            return Packing.of(variable)(stored, part.mask_counts[name])

        return self._curves(np.ravel_multi_index((rows, columns), self.shape), cells_of)

    def report_masking(self) -> list[str]:
        """Warn of what was masked in all the cells read, and return the notes on the sources."""
        for part in self._gridded:
            for name, counts in part.mask_counts.items():
                Packing.of(part.found.data.variables[name]).report(counts, name, part.source)
        sources = [*(part.source for part in self._gridded), *self._shared]
        return [note for source in sources for note in source.notes]

    def blank(self) -> xr.Dataset:
        """A cell of zeros: the names, times and units, without reading the grid."""
        cells = math.prod(self.shape)

        def zeros(part: _Gridded, name: str) -> Array:
            return np.zeros((1, part.found.data.variables[name].size // cells))

        return self._curves(np.arange(1), zeros)

    def _refuse_mixtures(self) -> None:
        for name, keys in differences((p.source, p.wanted) for p in self._gridded).items():
            raise DataError(
                f"The files hold {name!r} for different values of {names.listing(keys)}. Pass "
                "only those of one."
            )

    def _curves(self, labels: Array, cells_of: Callable[[_Gridded, str], Array]) -> xr.Dataset:
        sources = []
        for part in self._gridded:
            source = replace(part.source, labels=labels, curves={})
            for name in part.wanted:
                variable = part.found.data.variables[name]
                with _reading(source):
                    if part.has_cells(name):
                        values = cells_of(part, name)
                    else:
                        values = unpack_counting(variable.compute(), name, part.source)
                axis, attrs = part.axes.of(name), plain_attrs(variable)
                source.curves[name] = dense_curve(values, axis, attrs, source)
            # The notes about this tile's values are its own.
            source.time_name, source.notes = part.source.time_name, list(source.notes)
            _screen_cells(source, self._options)
            sources.append(source)
        sources += [replace(source, curves=dict(source.curves)) for source in self._shared]
        sources = [source for source in sources if source.curves]
        align_times(sources, self._options)
        return merge(sources, self._options.splice)

    def _open(self, source: Source, item: Any, stack: contextlib.ExitStack) -> Structure | None:
        """A grid's structure. Any other source is read whole, as series that all cells share."""
        options = self._options
        if isinstance(item, pd.DataFrame | pd.Series):
            read_cells(files.table_of(item), source, options, ())
        elif isinstance(item, Path) and not files.holds_arrays(item):
            read_cells(files.read_table(item, source, options), source, options, ())
        else:
            data = opened(item, source, options)
            if isinstance(item, Path):
                stack.callback(data.close)
            found = analyse(data, source, options)
            if len(found.space) == 2:
                return found
            _check_single(source, math.prod(found.data.sizes[dim] for dim in found.space))
            read_arrays(found, source, options)
        _check_single(source, 1 if source.labels is None else len(source.labels))
        for name, curve in source.curves.items():
            source.curves[name] = _as_series(curve.load())
        source.labels, source.values = None, {}
        screen(source, options)
        self._shared.append(source)
        return None

    def _fields(self) -> Iterator[tuple[xr.Variable, tuple[str, ...]]]:
        for part in self._gridded:
            for name in filter(part.has_cells, part.wanted):
                yield part.found.data.variables[name], part.found.space


@contextlib.contextmanager
def _reading(source: Source) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise source.error(f"It cannot be read: {error}.") from error


def _stored_name(name: str, offered: list[str]) -> str:
    return name if names.match(name, offered) else argument_of(name) or name


def _resolve(name: str, offered: list[str], kind: str = "with a time") -> str:
    found = names.match(name, offered)
    if found is None:
        raise DataError(f"No variable {name!r} {kind}. {names.suggestion(name, offered)}")
    return found


def _check_single(source: Source, subjects: int) -> None:
    if subjects > 1:
        raise source.error(
            f"It has {subjects:,} subjects, but a source beside a grid must be one series that "
            "all cells share. To take the grid at your stations, use fdalag.at_sites."
        )


def _as_series(curve: Curve) -> Curve:
    return replace(curve, values=curve.values.reshape(-1), counts=None)


def _screen_cells(source: Source, options: Options) -> None:
    """An infinite value is left in place, to fail its own cell alone."""
    before = dict(source.curves)
    source.curves = {
        name: replace(curve, values=np.where(np.isinf(curve.values), np.nan, curve.values))
        if np.isinf(curve.values).any()
        else curve
        for name, curve in before.items()
    }
    screen(source, options)
    for name, curve in source.curves.items():
        if (infinite := np.isinf(before[name].values)).any() and curve.counts is None:
            curve.values[infinite] = np.inf


def _places(found: Structure) -> dict[str, xr.Variable]:
    """The coordinates of the cells, with CF's marks on them, and the grid mapping."""
    places = {}
    for name in dict.fromkeys((*found.space, found.lat, found.lon)):
        if name in found.data.variables:
            variable = found.data.variables[name].compute()
            packed = variable.dtype.kind == "f" or "scale_factor" in variable.attrs
            values = unpack(variable) if packed else variable.values
            places[str(name)] = xr.Variable(variable.dims, values, plain_attrs(variable))
            if "axis" in variable.attrs:
                places[str(name)].attrs["axis"] = variable.attrs["axis"]
    fields = [found.data.variables[name] for name in found.timed]
    named = " ".join(str({**v.encoding, **v.attrs}.get("grid_mapping", "")) for v in fields)
    mappings = [str(n) for n, v in found.data.variables.items() if is_grid_mapping(v)]
    for name in sorted(mappings, key=lambda each: each not in named.replace(":", " ").split())[:1]:
        attrs = found.data.variables[name].attrs
        kept = {k: v for k, v in attrs.items() if not k.startswith("_") and k != "coordinates"}
        places[name] = xr.Variable((), np.int32(0), kept)
    marks = (found.lat, "latitude", "degrees_north"), (found.lon, "longitude", "degrees_east")
    for name, standard, units in marks:
        if name in places:
            places[name].attrs.update(standard_name=standard, units=units)
    return places


def _like(found: Structure, model: Structure, source: Source, first: Source) -> Structure:
    """A grid with its cells in the model's order: either axis may run the other way."""
    if found is model:
        return found
    sizes = [[each.data.sizes[dim] for dim in each.space] for each in (found, model)]
    if sizes[0] == sizes[1]:
        for steps in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
            flips = {d: slice(None, None, s) for d, s in zip(found.space, steps, strict=True)}
            turned = replace(found, data=found.data.isel(flips)) if min(steps) < 0 else found
            if _same_cells(turned, model):
                return turned
    raise source.error(f"Its grid is not that of {first.title}. Regrid one of them.")


def _same_cells(first: Structure, second: Structure) -> bool:
    pairs = [(first.lat, second.lat), (first.lon, second.lon)]
    if not all(name for pair in pairs for name in pair):
        pairs = list(zip(first.space, second.space, strict=True))
    ours, theirs = _places(first), _places(second)
    for own, other in pairs:
        if own in ours and other in theirs:
            a, b = ours[own].values, theirs[other].values
            if a.shape != b.shape:
                return False
            if a.dtype.kind in "fiu" and b.dtype.kind in "fiu":
                apart = (a - b + 180.0) % 360 - 180 if own == first.lon else a - b
                if (np.abs(apart) > 1e-6 * np.nanmax(np.abs(b))).any():
                    return False
            elif not np.array_equal(a, b):
                return False
    return True


def _stored_chunk(variable: xr.Variable, space: tuple[str, ...]) -> tuple[int, int]:
    """The rows and columns of cells that must be read together."""
    if variable.chunks is not None:
        sizes = {dim: max(chunks) for dim, chunks in variable.chunksizes.items()}
    else:
        sizes = variable.encoding.get("preferred_chunks", {})
    high, wide = (min(sizes.get(dim, 1), variable.sizes[dim]) for dim in space)
    return high, wide
