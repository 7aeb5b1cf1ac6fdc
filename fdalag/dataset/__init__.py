"""The xarray data model: dense and ragged curves, time axes and periods."""
