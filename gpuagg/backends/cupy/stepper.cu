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

// A member's row of whole numbers. Steps count from the start of the block, and an edge has the first step after which
// its cell held mass. The blocks of a launch go to the members in the `order` of these rows.
enum Control { ORDER, DONE, GOAL, LEFT_EDGE, RIGHT_EDGE, LAST_STEPS };

// Threads look for rest, and drop what has vanished, every so many steps after a saved time.
constexpr int ROUND = 16;

// A state has one row a member: v, then the carry. A model's row has the constants of Φ and of A, the number of
// extrema, the ends of Φ's pieces, and Φ there.
#define PARAMETERS                                                                                              \
    const real *source, real *target, const real *models, const real *ratios, int *controls, double *snapshots, \
        int nodes, int ends, int times, int tiles, int halo, int skipped, real per_dx, real edge_share
#define ARGUMENTS \
    source, target, models, ratios, controls, snapshots, nodes, ends, times, tiles, halo, skipped, per_dx, edge_share

INLINE Member load_member(const real* row, int ends, real per_dx) {
    Member member;
#pragma unroll
    for (int i = 0; i < FLUX_CONSTANTS; ++i) member.flux_constants[i] = *row++;
#pragma unroll
    for (int i = 0; i < DIFFUSION_CONSTANTS; ++i) member.diffusion_constants[i] = *row++;
    member.turns = int(*row++);
    member.mass = row[ends - 1];
    member.per_dx = per_dx;
    member.ends = shared;
    member.values = shared + ends;
#pragma unroll 1
    for (int i = threadIdx.x; i < 2 * ends; i += blockDim.x) shared[i] = row[i];
    __syncthreads();
    return member;
}

// Toward each member's goal, after the steps that earlier launches have taken and this one has `skipped`.
template <int N, class Neighbours>
INLINE void march(PARAMETERS) {
    const int who = controls[size_t(blockIdx.x / tiles) * (LAST_STEPS + times) + ORDER];
    const int tile = blockIdx.x % tiles, threads = blockDim.x;
    int* const control = controls + size_t(who) * (LAST_STEPS + times);
    const int begin = control[DONE] + skipped, goal = tiles > 1 ? min(control[GOAL], begin + halo) : control[GOAL];
    const real* const model = models + size_t(who) * (FLUX_CONSTANTS + DIFFUSION_CONSTANTS + 1 + 2 * ends);
    Member member = load_member(model, ends, per_dx);
    source += size_t(who) * 2 * nodes;
    target += size_t(who) * 2 * nodes;

    // Members have their mass in like places, so warps are rotated to spread it over the warp schedulers.
    const int place = (threadIdx.x + 32 * (blockIdx.x * 0x9E3779B1u >> 28)) % threads;
    const int first = 1 + tile * (threads * N - 2 * halo) + place * N, last = nodes - 1;
    // In float64 the last node is the mass, and saying so saves two registers.
    const real end = SINGLE ? source[last] : member.mass, most_at_edge = edge_share * member.mass;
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

    const bool at_left = first == 1, at_right = first + N >= last, last_tile = tile == tiles - 1;
    const bool is_exact = (tile == 0 || place * N >= halo) && (last_tile || place * N < threads * N - halo);
    int left_edge = 0, right_edge = 0;
#pragma unroll 1
    for (int step = begin, next_time = 0; step < goal; ++next_time) {
        const int since = next_time ? control[LAST_STEPS + next_time - 1] : 0, last_step = control[LAST_STEPS + next_time];
        if (last_step <= step) continue;
        member.ratio = ratios[size_t(who) * times + next_time];
#pragma unroll 1
        for (const int until = min(goal, last_step); step < until; ++step) {
            const bool new_round = (step - since) % ROUND == 0;
            if (new_round) mine.drop_vanished(member);
            real left = mine.left, right = mine.right;
            neighbours.exchange(place, step, mine.v[0], mine.v[N - 1], left, right);
            if (mine.at_rest && left == mine.left && right == mine.right) continue;
            mine.left = left;
            mine.right = right;
            mine.step(member, new_round || step == begin);
            if (at_left && !left_edge && mine.v[0] > most_at_edge) left_edge = step + 1;
            if (at_right) {
                const real inner = mine.hold_end(last - first, end);
                if (!right_edge && member.mass - inner > most_at_edge) right_edge = step + 1;
            }
        }
        if (step < last_step || !is_exact) continue;
        double* const snapshot = snapshots + (size_t(who) * times + next_time) * nodes;
        if (at_left) snapshot[0] = source[0], snapshot[last] = end;
#pragma unroll
        for (int j = 0; j < N; ++j)
            if (first + j < last) snapshot[first + j] = double(mine.v[j]) + double(mine.carry[j]);
    }

    if (left_edge && !control[LEFT_EDGE]) control[LEFT_EDGE] = left_edge;
    if (right_edge && last_tile && !control[RIGHT_EDGE]) control[RIGHT_EDGE] = right_edge;
    if (!is_exact) return;
    if (at_left && tiles > 1) target[0] = source[0], target[last] = end, target[nodes] = target[nodes + last] = 0;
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
