"""`gpuagg view`: a page on loopback for browsing a store."""
