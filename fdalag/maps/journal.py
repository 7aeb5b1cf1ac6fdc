"""The finished cells of a map, kept on disk so that an interrupted run resumes.

A result is filed under a digest of the cell's own values, their times, the settings and our
version. So it can never be taken for that of other data or other settings.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.layout import labels_of, read_curve
from fdalag.dataset.time.calendars import calendar_of, to_ticks
from fdalag.dataset.time.coverage import Coverage
from fdalag.errors import FdalagError
from fdalag.maps.cell import OF_MODEL, OF_PREDICTOR, CellFit, Status


class Journal:
    """One file of JSON lines for each tile, in the folder `<out>.parts`."""

    def __init__(self, out: Path, settings: dict[str, Any]) -> None:
        self.folder = out.with_name(f"{out.name}.parts")
        self._settings = json.dumps([version("fdalag"), OF_MODEL, OF_PREDICTOR, settings]).encode()
        with self._writing():
            self.folder.mkdir(exist_ok=True)

    def keys(self, cells: xr.Dataset) -> list[str]:
        """The digest of each cell."""
        common, own = hashlib.sha256(self._settings), list[list[Array]]()
        for name in map(str, cells.data_vars):
            curve = read_curve(cells, name)
            ticks = to_ticks(curve.times)
            common.update(repr((name, calendar_of(curve.times), curve.values.dtype.str)).encode())
            common.update(repr(Coverage.stated(curve.attrs)).encode())
            if curve.counts is not None:
                cuts = np.cumsum(curve.counts)[:-1]
                own += [np.split(ticks, cuts), np.split(curve.values, cuts)]
                continue
            _add(common, ticks)
            if curve.shared:
                _add(common, curve.values)
            else:
                own.append(list(curve.values))
        digests = [common.copy() for _ in labels_of(cells)]
        for arrays in own:
            for digest, array in zip(digests, arrays, strict=True):
                _add(digest, array)
        return [digest.hexdigest()[:32] for digest in digests]

    def read(self, tile: int) -> dict[str, CellFit]:
        done = {}
        with contextlib.suppress(FileNotFoundError):
            for line in self._path(tile).read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError):  # cut short by the interruption
                    key, *fields = json.loads(line)
                    done[key] = CellFit(*fields)
        return done

    def add(self, tile: int, keys: Iterable[str], fits: Iterable[CellFit]) -> None:
        """Cells that failed for another reason than their data are left out, to be tried again."""
        lines = [
            json.dumps([key, int(fit.status), fit.message, fit.values, fit.notes])
            for key, fit in zip(keys, fits, strict=True)
            if fit.status != Status.FAILED
        ]
        with self._writing(), self._path(tile).open("a", encoding="ascii") as file:
            file.write("".join(f"\n{line}" for line in lines))

    def remove(self) -> None:
        """Anything else that is in the folder stays."""
        for path in self.folder.glob("tile-*.jsonl"):
            path.unlink(missing_ok=True)
        self.tidy()

    def tidy(self) -> None:
        """Remove the folder if it is empty."""
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _path(self, tile: int) -> Path:
        return self.folder / f"tile-{tile}.jsonl"

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FdalagError(f"Cannot write to {self.folder}: {error.strerror}.") from None


def _add(digest: Any, array: Array) -> None:
    digest.update(len(array).to_bytes(8, "little"))
    digest.update(np.ascontiguousarray(array).data)
