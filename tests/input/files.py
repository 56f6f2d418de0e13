"""Files for the tests to read."""

import uuid

import netCDF4


def netcdf(folder, values, dims="abc", chunks=None, coords=(), **attrs):
    """A variable in which masked values are stored as -9999."""
    file = netCDF4.Dataset(folder / f"{uuid.uuid4().hex}.nc", "w", diskless=True)
    for dim, length in zip(dims, values.shape):
        file.createDimension(dim, length)
    for dim, coordinate in dict(coords).items():
        file.createVariable(dim, "f8", (dim,))[:] = coordinate
    variable = file.createVariable(
        "values", values.dtype, tuple(dims), chunksizes=chunks, fill_value=-9999
    )
    variable[:] = values
    variable.setncatts(attrs)
    return variable
