"""Source for NVIDIA's compiler. No module here needs CuPy or a GPU."""
