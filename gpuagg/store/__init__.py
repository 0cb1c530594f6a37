"""The Zarr layout: writing, checking, resuming and opening."""
