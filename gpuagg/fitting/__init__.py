"""A fit: the search for the posterior, whose generations of candidates are solved as ensembles."""
