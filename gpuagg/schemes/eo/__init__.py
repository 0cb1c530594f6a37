"""The paper's scheme: explicit, monotone and of first order, with the Engquist-Osher flux for v on the nodes.

    v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2}),     F_{j+1/2} = Φ(0) + Φ₊(v_j) + Φ₋(v_{j+1}) - A(u_{j+1/2})

It is stable if  2 (dt / dx) max|Φ'| + 2 (dt / dx²) max A' <= 1.
"""
