// One step of the paper's v-scheme for the N neighbouring nodes that a thread keeps in registers.
//
//     F_{j+1/2} = h(v_j, v_{j+1}) - A(u_{j+1/2}),     v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2})
//
// The Engquist-Osher flux h is Φ at the upwind node, plus a correction for each extremum of Φ within the cell.
// F depends on its cell's two nodes alone, so the result is the same however nodes are dealt out to threads.

struct Member {
    real flux_constants[FLUX_CONSTANTS + 1], diffusion_constants[DIFFUSION_CONSTANTS + 1];
    const real *ends, *values;  // of the monotone pieces of Φ
    int turns;                  // the number of extrema
    real mass, ratio, per_dx;

    INLINE bool falls(int piece) const { return values[piece + 1] < values[piece]; }
    INLINE real clipped(real v) const { return lesser(greater(v, NEAR_ZERO), mass); }

    // v as the fluxes see it; schemes/precision.py says why float32 clips it, and mirrors A.
    INLINE real held(real v) const { return SINGLE ? clipped(v) : v; }

    // Round-off can carry an argument out of the domain of a formula that is not smooth.
    INLINE real phi(real v) const { return flux(SINGLE || FLUX_IS_SMOOTH ? v : clipped(v), flux_constants); }
    INLINE real a(real u) const { return diffusion(DIFFUSION_IS_SMOOTH ? u : greater(u, NEAR_ZERO), diffusion_constants); }
    INLINE real a(real left, real right) const {
        const real u = (right - left) * per_dx;
        if (!SINGLE) return a(u);
        const real value = a(fabs(u));
        return u < 0 ? 2 * a(0) - value : value;
    }
};

// The piece of Φ that a thread's nodes begin in. They all lie in it while the outer two are between `low` and
// `high`, which leave a margin for v that round-off has put out of order.
struct Piece {
    int index;
    bool falls;
    real low, high;

    INLINE void find(const Member& member, real v) {
        const real margin = DISORDER * member.mass;
        while (index > 0 && v < member.ends[index] + margin) --index;
        while (index < member.turns && v >= member.ends[index + 1] + margin) ++index;
        falls = member.falls(index);
        low = index > 0 ? member.ends[index] + margin : -member.mass;
        high = index < member.turns ? member.ends[index + 1] - margin : 2 * member.mass;
    }
};

// Given h as if Φ had no extremum from the k-th on, take that one into account.
template <int N>
INLINE void add_extremum(const Member& member, int k, const real (&v)[N + 2], const real (&phi)[N + 2],
                         real (&h)[N + 1]) {
    const real level = member.ends[k], value = member.values[k];
    const bool falls = member.falls(k);
    const real sign = int(falls) - int(member.falls(k - 1));
#pragma unroll
    for (int j = 0; j <= N; ++j) {
        const bool left_past = v[j] >= level, right_past = v[j + 1] >= level;
        const real change = (right_past ? phi[j + 1] : value) - (left_past ? phi[j] : value);
        h[j] = left_past && right_past ? (falls ? phi[j + 1] : phi[j]) : fma(sign, change, h[j]);
    }
}

// F in the N + 1 cells between the N + 2 nodes of `v`.
template <int N>
INLINE void numerical_flux(const Member& member, Piece& piece, const real (&v)[N + 2], real (&f)[N + 1]) {
    const bool near_extremum = v[0] < piece.low || v[N + 1] >= piece.high;
    if (near_extremum) piece.find(member, v[0]);

    real phi[N + 2];
#pragma unroll
    for (int j = 0; j < N + 2; ++j) phi[j] = member.phi(v[j]);
#pragma unroll
    for (int j = 0; j <= N; ++j) f[j] = piece.falls ? phi[j + 1] : phi[j];

    if (near_extremum) {
        const real margin = DISORDER * member.mass;
#pragma unroll 1
        for (int k = piece.index + 1; k <= member.turns && v[N + 1] >= member.ends[k] - margin; ++k)
            add_extremum<N>(member, k, v, phi, f);
    }
#pragma unroll
    for (int j = 0; j <= N; ++j) f[j] -= member.a(v[j], v[j + 1]);
}

template <int N>
struct Nodes {
    real v[N], carry[N];
    real left, right;  // the neighbours' nearest nodes
    Piece piece;
    bool at_rest;  // a step would change nothing, for as long as `left` and `right` stay

    // Only a step that is `thorough` looks for rest.
    INLINE void step(const Member& member, bool thorough) {
        real seen[N + 2], f[N + 1];
#pragma unroll
        for (int j = 0; j < N + 2; ++j) seen[j] = member.held(j == 0 ? left : j > N ? right : v[j - 1]);
        numerical_flux<N>(member, piece, seen, f);

        at_rest = thorough;
        if (thorough) {
#pragma unroll
            for (int j = 0; j < N; ++j) at_rest &= f[j] == f[j + 1] && v[j] + carry[j] == v[j];
        }
#pragma unroll
        for (int j = 0; j < N; ++j) {
            const real change = fma(member.ratio, f[j] - f[j + 1], carry[j]);
            const real moved = v[j] + change;
            carry[j] = change - (moved - v[j]);
            v[j] = moved;
        }
    }

    // Behind a front, v decays geometrically and would never come to rest.
    INLINE void drop_vanished(const Member& member) {
#pragma unroll
        for (int j = 0; j < N; ++j) {
            if (fabs(v[j]) < real(1e-25) * member.mass) {
                at_rest &= v[j] == 0;
                v[j] = carry[j] = 0;
            }
        }
    }

    // For a thread whose nodes from `moving` on are the window's end or lie beyond it: put those back to `end`.
    // Returns the node before them.
    INLINE real hold_end(int moving, real end) {
        real last = end;
#pragma unroll
        for (int j = 0; j < N; ++j) {
            if (j < moving) last = v[j];
            else v[j] = end, carry[j] = 0;
        }
        return last;
    }
};
