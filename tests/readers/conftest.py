import netCDF4
import numpy as np
import pytest


@pytest.fixture
def write(tmp_path):
    """Write variables given as name=(dimensions, values, attributes), exactly as they are."""

    def write(file="a.nc", format="NETCDF4", **variables):
        with netCDF4.Dataset(tmp_path / file, "w", format=format) as out:
            for name, (dims, values, attrs) in variables.items():
                dims, values, attrs = dims.split(), np.asarray(values), dict(attrs)
                for dim, size in zip(dims, values.shape, strict=True):
                    dim in out.dimensions or out.createDimension(dim, size)
                fill = attrs.pop("_FillValue", None)
                variable = out.createVariable(name, values.dtype, dims, fill_value=fill)
                variable.set_auto_maskandscale(False)
                variable[...] = values
                variable.setncatts(attrs)
        return tmp_path / file

    return write
