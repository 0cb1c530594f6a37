"""What is measured on a density at a saved time. `catalogue.py` defines each diagnostic, once."""
