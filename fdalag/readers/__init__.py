"""Tables, NetCDF files and sites on grids, read into curves."""
