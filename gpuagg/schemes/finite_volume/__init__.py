"""Finite volumes for  u_t + (c u)_x = A(u)_xx + g,  of second order in space and time, which keep u from going below 0.

The flux at an edge is  c⁺ u_left + c⁻ u_right - (A(u_{j+1}) - A(u_j)) / h,  with limited slopes for u_left and
u_right, in the manner of Carrillo, Chertock and Huang (2015). The *pull* is the part of c that the density causes:
Φ'(v) and the attraction. The rest is the drift.

`step.py`, `limits.py` and `velocity.py` are one loop, which is compiled for every device.
"""
