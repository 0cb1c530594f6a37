"""The Zarr layout, writing and opening."""
