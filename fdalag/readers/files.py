"""Telling files apart by their content, and handing each to its reader."""

from __future__ import annotations

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from fdalag.dataset import names
from fdalag.dataset.limits import MAX_TABLE_BYTES
from fdalag.errors import DataError
from fdalag.readers.options import Options, Source
from fdalag.readers.tables.formats import frames, tucson
from fdalag.readers.tables.formats.delimited import read_delimited
from fdalag.readers.tables.formats.encodings import NOT_A_TABLE, as_utf8
from fdalag.readers.tables.formats.frames import table_of
from fdalag.readers.tables.formats.workbooks import read_workbook
from fdalag.readers.tables.table import Table

__all__ = ["expand", "holds_arrays", "read_table", "table_of"]

_ZIP = b"PK\x03\x04"
_READERS = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": read_workbook,
    rb"RD[XAB][23]\n|[XB]\n\x00|A\n[23]\n": frames.read_r,
    rb"PAR1[\x00-\x1f]|ARROW1\x00": frames.read_arrow,
}
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_TO_NETCDF = "Convert it to NetCDF"
_TO_CSV = "Export its table as CSV"
# The first bytes of formats that are not read, each with its name and the way in.
_FOREIGN = {
    rb"(?s).{0,80}GRIB...[\x01\x02]": ("GRIB", f"{_TO_NETCDF}, as with `cdo -f nc copy IN OUT`"),
    rb"(?s).{0,80}BUFR...[\x02-\x04]": ("BUFR", f"{_TO_CSV}, as with ecCodes or pdbufr"),
    rb"\x0e\x03\x13\x01": ("HDF4", f"{_TO_NETCDF}, as with `gdal_translate -of netCDF IN OUT`"),
    rb"II[*+]\x00|MM\x00[*+]": ("TIFF", f"{_TO_NETCDF} with a time axis, as with GDAL or terra"),
    rb"(?i)ncols\s+\d+\s+nrows": ("ESRI ASCII grid", f"{_TO_NETCDF} with a time axis"),
    rb"\x00\x00\x27\x0a": ("ESRI shapefile", f"{_TO_CSV}, as with `ogr2ogr -f CSV OUT IN`"),
    rb"SQLite format 3": ("SQLite or GeoPackage", _TO_CSV),
    rb"(?s).{4}Standard (Jet|ACE) DB": ("Microsoft Access", _TO_CSV),
    rb"MATLAB \d\.\d MAT": ("MATLAB", f"{_TO_CSV}, with writetable"),
    rb"\$FL[23]@": ("SPSS", _TO_CSV),
    rb"<stata_dta>": ("Stata", _TO_CSV),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("SAS", _TO_CSV),
    rb"\x93NUMPY|\x80[\x04\x05]\x95": ("NumPy or pickle", "Save it as NetCDF or CSV"),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar": ("archive", "Unpack it first"),
    rb"CDF[\x01\x02\x05]|\x89HDF": ("compressed NetCDF", "Unpack it first"),
    rb"%PDF": ("PDF", _TO_CSV),
    rb"(\xef\xbb\xbf)?\s*[{\[]\s*[\"{]": ("JSON", _TO_CSV),
    rb"(\xef\xbb\xbf)?\s*<[!?h]": ("HTML or XML", f"{_TO_CSV}; if it was downloaded, try again"),
    rb"HEADER:\s+\w+=": ("Heidelberg tree-ring", "Export it in the Tucson format, as .rwl"),
    rb"\w{11}\d{6}\w{4}([- \d]{4}\d...){30}": (
        "fixed-width GHCN-Daily",
        "Download the station as CSV, which has a header",
    ),
    rb"version https://git-lfs": ("Git LFS pointer", "Fetch the data with `git lfs pull`"),
}


def expand(path: str | os.PathLike[str]) -> list[Path]:
    """The file of this name, or else the files that it matches as a pattern."""
    text = os.path.expanduser(os.fspath(path))
    found = [text] if os.path.exists(text) else sorted(glob.glob(text))
    if not found:
        raise DataError(f"{text[:300]!r}: no such file.")
    return [Path(each) for each in found]


def holds_arrays(path: Path) -> bool:
    """Whether this is NetCDF or Zarr, and not a table."""
    if path.is_dir():
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4)
    return start in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def read_table(path: Path, source: Source, options: Options) -> Table:
    """The table in a file of any format that is read."""
    _check_bytes(path.stat().st_size, source)
    raw, suffix = _unpacked(path.read_bytes(), path, source)
    if not raw:
        raise source.error("The file is empty.")
    for start, reader in _READERS.items():
        if re.match(start, raw):
            return reader(raw, source, options)
    for start, (name, remedy) in _FOREIGN.items():
        if re.match(start, raw[:1000]):
            raise source.error(f"This is not a table but a file of the kind {name}. {remedy}.")
    if suffix in (".nc", ".nc4", ".xlsx", ".rds", ".rda", ".rdata", ".parquet"):
        raise source.error(f"The content is not that of a {suffix} file, or it is cut short.")
    source.used.add("encoding")
    raw = as_utf8(raw, source, options.encoding).rstrip(b"\x1a")
    if raw.count(b"\r", 0, 4096) > raw.count(b"\n", 0, 4096):
        raw = re.sub(rb"\r*\n|\r", b"\n", raw)
    if not raw or raw.isspace():
        raise source.error("The file is empty.")
    if re.search(rb"[\x00-\x08]", raw[:4096]):
        raise source.error(NOT_A_TABLE)
    if tucson.is_tucson(raw, suffix):
        return tucson.read_tucson(raw, suffix, source, options)
    return read_delimited(raw, source, options)


def _check_bytes(size: int, source: Source) -> None:
    if size > MAX_TABLE_BYTES:
        raise source.error(f"A table may have {MAX_TABLE_BYTES:,} bytes at most. Use NetCDF.")


def _unpacked(raw: bytes, path: Path, source: Source) -> tuple[bytes, str]:
    """The content of a compressed file or of an archive of one file, and the suffix of that."""
    try:
        for start, opener in _COMPRESSED.items():
            if re.match(start, raw):
                with opener(io.BytesIO(raw)) as file:  # measured first, so a bomb takes no memory
                    _check_bytes(file.seek(MAX_TABLE_BYTES + 1), source)
                    file.seek(0)
                    return file.read(), Path(path.stem).suffix.lower()
        if raw.startswith(_ZIP) and path.suffix.lower() == ".zip":
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                members = [each for each in archive.infolist() if not each.is_dir()]
                members = [each for each in members if not each.filename.startswith("__MACOSX")]
                if len(members) != 1:
                    listed = names.listing(each.filename for each in members)
                    raise source.error(f"This zip archive holds {listed}. Unpack it first.")
                _check_bytes(members[0].file_size, source)
                return archive.read(members[0]), Path(members[0].filename).suffix.lower()
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise source.error("The compressed file is damaged or cut short.") from None
    return raw, path.suffix.lower()
