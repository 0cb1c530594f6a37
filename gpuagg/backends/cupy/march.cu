// The kernels. A block loads one tile of one member, takes many steps in registers, and saves it.
//
// A member that fits in a block is one tile. Otherwise tiles overlap by twice the `halo`: an error spreads inward
// from a tile's border by one node a step, so a launch takes at most `halo` steps and saves what is still exact.

extern __shared__ real shared[];

// How a thread learns its neighbours' nearest nodes. The two outermost threads keep the ones that they loaded.
struct InWarp {
    INLINE InWarp(real*, int, int, real, real) {}

    INLINE void exchange(int place, int, real first, real last, real& left, real& right) const {
        const real from_left = __shfl_up_sync(~0u, last, 1), from_right = __shfl_down_sync(~0u, first, 1);
        if (place > 0) left = from_left;
        if (place < 31) right = from_right;
    }
};

// Even and odd steps have their own rows in shared memory, so that one barrier a step is enough.
struct InBlock {
    real* mine;
    int row;

    INLINE InBlock(real* room, int place, int threads, real left, real right) : mine(room + place), row(threads + 1) {
        if (place == 0) mine[0] = mine[2 * row] = left;
        if (place == threads - 1) mine[row + 1] = mine[3 * row + 1] = right;
    }

    INLINE void exchange(int, int step, real first, real last, real& left, real& right) const {
        real* const lefts = mine + (step & 1) * 2 * row;
        real* const rights = lefts + row;
        lefts[1] = last;
        rights[0] = first;
        __syncthreads();
        left = lefts[0];
        right = rights[1];
    }
};

// A state has one row a member: v, then the carry. A model's row is laid out as in slab.py.
#define PARAMETERS                                                                                               \
    const real *source, real *target, const real *models, const real *ratios, const int *order, const int *steps, \
        int *edges, int nodes, int ends, int tiles, int halo, int done, real per_dx, real edge_share
#define ARGUMENTS source, target, models, ratios, order, steps, edges, nodes, ends, tiles, halo, done, per_dx, edge_share

INLINE Member load_member(const real* row, int ends, real ratio, real per_dx) {
    Member member;
#pragma unroll
    for (int i = 0; i < FLUX_CONSTANTS; ++i) member.flux_constants[i] = *row++;
#pragma unroll
    for (int i = 0; i < DIFFUSION_CONSTANTS; ++i) member.diffusion_constants[i] = *row++;
    member.turns = int(*row++);
    member.mass = row[ends - 1];
    member.ratio = ratio;
    member.per_dx = per_dx;
    member.ends = shared;
    member.values = shared + ends;
#pragma unroll 1
    for (int i = threadIdx.x; i < 2 * ends; i += blockDim.x) shared[i] = row[i];
    __syncthreads();
    return member;
}

// Steps `done` + 1 and on. `edges` gets the first step after which the left, and the right, edge cell held mass.
template <int N, class Neighbours>
INLINE void march(PARAMETERS) {
    const int who = order[blockIdx.x / tiles], tile = blockIdx.x % tiles, threads = blockDim.x;
    const int count = tiles > 1 ? min(steps[who] - done, halo) : steps[who] - done;
    const real* const model = models + size_t(who) * (FLUX_CONSTANTS + DIFFUSION_CONSTANTS + 1 + 2 * ends);
    const Member member = load_member(model, ends, ratios[who], per_dx);
    source += size_t(who) * 2 * nodes;
    target += size_t(who) * 2 * nodes;

    // Members have their mass in like places, so warps are rotated to spread it over the warp schedulers.
    const int place = (threadIdx.x + 32 * (blockIdx.x * 0x9E3779B1u >> 28)) % threads;
    const int first = 1 + tile * (threads * N - 2 * halo) + place * N, last = nodes - 1;
    const real end = source[last], most_at_edge = edge_share * member.mass;
    Nodes<N> mine;
#pragma unroll
    for (int j = 0; j < N; ++j) {
        mine.v[j] = source[min(first + j, last)];
        mine.carry[j] = source[nodes + min(first + j, last)];
    }
    // In a single tile the source is the target, where only the two end nodes are safe from other threads.
    mine.left = source[place == 0 ? first - 1 : 0];
    mine.right = source[place == threads - 1 ? min(first + N, last) : last];
    mine.at_rest = false;
    mine.piece.index = 0;
    mine.piece.find(member, member.held(mine.v[0]));
    const Neighbours neighbours(shared + 2 * ends, place, threads, mine.left, mine.right);

    const bool at_left = first == 1, at_right = first + N >= last;
    int left_edge = 0, right_edge = 0;
#pragma unroll 1
    for (int step = 0; step < count; ++step) {
        const bool new_round = step % ROUND == 0;
        if (new_round && !mine.at_rest) mine.drop_vanished(member);
        real left = mine.left, right = mine.right;
        neighbours.exchange(place, step, mine.v[0], mine.v[N - 1], left, right);
        if (mine.at_rest && left == mine.left && right == mine.right) continue;
        mine.left = left;
        mine.right = right;
        mine.step(member, new_round);
        if (at_left && !left_edge && mine.v[0] > most_at_edge) left_edge = step + 1;
        if (at_right) {
            const real inner = mine.hold_end(last - first, end);
            if (!right_edge && member.mass - inner > most_at_edge) right_edge = step + 1;
        }
    }

    const bool last_tile = tile == tiles - 1;
    if (left_edge && !edges[2 * who]) edges[2 * who] = done + left_edge;
    if (right_edge && last_tile && !edges[2 * who + 1]) edges[2 * who + 1] = done + right_edge;
    if ((tile > 0 && place * N < halo) || (!last_tile && place * N >= threads * N - halo)) return;
#pragma unroll
    for (int j = 0; j < N; ++j) {
        if (first + j < last) {
            target[first + j] = mine.v[j];
            target[nodes + first + j] = mine.carry[j];
        }
    }
}

#define KERNEL(name, N, Neighbours, most_threads) \
    extern "C" __global__ void __launch_bounds__(most_threads, 1) name(PARAMETERS) { march<N, Neighbours>(ARGUMENTS); }
