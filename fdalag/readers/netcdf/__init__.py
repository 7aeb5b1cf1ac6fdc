"""NetCDF files, Zarr stores and Datasets, by the CF conventions."""
