"""Save a fit and load it again, as a user of the installed generation would."""

import arviz as az
import pytest
import xarray as xr


def through_netcdf(idata, folder):
    pytest.importorskip("h5netcdf")
    idata.to_netcdf(str(folder / "fit.nc"), engine="h5netcdf")
    return az.from_netcdf(str(folder / "fit.nc"))


def through_zarr(idata, folder):
    pytest.importorskip("zarr", minversion="3")
    if isinstance(idata, xr.DataTree):
        idata.to_zarr(folder / "fit.zarr")
        return xr.open_datatree(folder / "fit.zarr", engine="zarr")
    # ArviZ 0.23's own to_zarr needs zarr 2, which current xarray cannot write with.
    return az.from_datatree(through_zarr(idata.to_datatree(), folder))
