"""The devices: `numpy`, `cpu` and `cupy`. Each is a `Backend` of `schemes/backend.py`."""
