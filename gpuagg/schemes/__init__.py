"""The mathematics, with one folder for each scheme. `scheme.py` has the calls through which all others use them."""
