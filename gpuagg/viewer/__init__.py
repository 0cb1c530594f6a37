"""`gpuagg view`: a page on loopback for exploring a study or a store, and the same as a file."""
