"""The scheme in mass coordinates: implicit (BDF2), of second order, and stable for any step.

Particles stand at fixed levels of v, and the cell between two holds the mass μ:

    w_i dX_i/dt = F_{i+1/2} - F_{i-1/2},     F = Φ(the cell) - p,     p = A(μ / d) - A(0)

d is a cell's width, and w_i half the mass of the particle's two cells. Only the widths are marched, since the centre
of mass moves at a known speed. `splitting.py` has a cell's Φ, and `rules.py` the step of all backends.
"""
