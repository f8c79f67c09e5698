"""A fit as one netCDF file. `docs/file-format.md` describes it."""
