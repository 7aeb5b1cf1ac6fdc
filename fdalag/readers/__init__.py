"""Reading tables, NetCDF and sites on grids into the data model."""

from fdalag.readers.lists import from_lists, to_frame
from fdalag.readers.shipped import example, simulate
from fdalag.readers.sources import at_sites, curves

__all__ = ["at_sites", "curves", "example", "from_lists", "simulate", "to_frame"]
