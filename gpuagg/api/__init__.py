"""One file for each public name but `draw`, which is in `plot`."""
