"""Values on a grid, from xarray, NetCDF or GeoTIFF. Nothing here is collective."""
