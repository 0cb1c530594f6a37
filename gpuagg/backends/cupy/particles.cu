// The scheme in mass coordinates. A block takes one member through its Newton iterations, and each thread has a few neighbouring
// cells. The arithmetic is printed from schemes/lagrangian/rules.py; this file moves the data and solves the system.

extern __shared__ real shared[];

// What the threads of a block have in common. Only thread 0 writes it.
struct Common {
    Member member;
    Step step;
    bool accepted;
};

// Three numbers that give an unknown p from two others:  p = known + left * one + right * other.
struct Relation {
    double left, right, known;
};

// Each array has one entry a thread, and is written once in an iteration.
struct Exchange {
    Common* common;
    Relation *first, *reduced[2];
    double *old_pressure, *last_pressure, *first_pressure;
    Sums* of_warps;

    INLINE explicit Exchange(real* room) {
        const int threads = blockDim.x;
        common = reinterpret_cast<Common*>(room);
        first = reinterpret_cast<Relation*>(common + 1);
        reduced[0] = first + threads, reduced[1] = first + 2 * threads;
        old_pressure = reinterpret_cast<double*>(first + 3 * threads);
        last_pressure = old_pressure + threads, first_pressure = old_pressure + 2 * threads;
        of_warps = reinterpret_cast<Sums*>(old_pressure + 3 * threads);
    }
};

// Parallel cyclic reduction. Each thread's unknown is related to those of the threads on either side, and each
// level doubles the distance to these, until there are none.
INLINE double reduce_cyclically(Relation mine, Relation* even, Relation* odd) {
    const int thread = threadIdx.x, threads = blockDim.x;
    for (int distance = 1; distance < threads; distance *= 2) {
        Relation* const all = even;
        even = odd, odd = all;
        all[thread] = mine;
        __syncthreads();
        const Relation before = thread >= distance ? all[thread - distance] : Relation{};
        const Relation after = thread + distance < threads ? all[thread + distance] : Relation{};
        const double per_pivot = 1 / (1 - mine.left * before.right - mine.right * after.left);
        const double known = mine.known + mine.left * before.known + mine.right * after.known;
        mine = {mine.left * before.left * per_pivot, mine.right * after.right * per_pivot, known * per_pivot};
    }
    return mine.known;
}

// Sets each cell's new_pressure. A thread eliminates its own cells, and leaves one unknown: p in its last.
template <int N>
INLINE void solve(Cell* cells, int count, const Step& step, const Exchange& exchange) {
    const int thread = threadIdx.x, last = (N ? N : count) - 1;

    // Forward, each p in terms of the last p of the thread before, and of the next p.
    Relation running{1, 0, 0};
#pragma unroll
    for (int j = 0; j <= last; ++j) {
        const Row row = equation(cells[j], step);
        const double per_pivot = 1 / (row.diagonal - row.lower * running.right);
        const double known = row.known + row.lower * running.known;
        running = {row.lower * running.left * per_pivot, row.upper * per_pivot, known * per_pivot};
        cells[j].from_left = running.left, cells[j].new_width = running.right, cells[j].new_pressure = running.known;
    }

    // Backward, the first p in terms of the last p of the thread before, and of this one's.
    Relation first{0, 1, 0};
#pragma unroll
    for (int j = last - 1; j >= 0; --j) {
        const double next = cells[j].new_width;
        first = {cells[j].from_left + next * first.left, next * first.right, cells[j].new_pressure + next * first.known};
    }
    exchange.first[thread] = first;
    exchange.old_pressure[thread] = cells[last].pressure;
    __syncthreads();

    const Relation next = thread + 1 < blockDim.x ? exchange.first[thread + 1] : Relation{};
    const double per_pivot = 1 / (1 - running.right * next.left);
    const double known = running.known + running.right * next.known;
    const Relation reduced{running.left * per_pivot, running.right * next.right * per_pivot, known * per_pivot};
    double p = reduce_cyclically(reduced, exchange.reduced[0], exchange.reduced[1]);
    exchange.last_pressure[thread] = cells[last].new_pressure = p;
    __syncthreads();

    const double before = thread ? exchange.last_pressure[thread - 1] : 0;
#pragma unroll
    for (int j = last - 1; j >= 0; --j)
        cells[j].new_pressure = p = cells[j].new_pressure + cells[j].from_left * before + cells[j].new_width * p;
    exchange.first_pressure[thread] = p;
    __syncthreads();
}

INLINE void add(Sums& sums, const Sums& more) {
    sums.residual += more.residual, sums.variation += more.variation;
    sums.mass_times_density += more.mass_times_density;
    sums.length += more.length, sums.to_centre += more.to_centre;
}

// `real_cells` is how many there are from this thread's first on. The others only fill up, and keep p = 0.
template <int N>
INLINE Sums revise_all(Cell* cells, int count, int real_cells, const Step& step, const Exchange& exchange) {
    const int thread = threadIdx.x, last = (N ? N : count) - 1;
    const double beyond = thread + 1 < blockDim.x ? exchange.first_pressure[thread + 1] : 0;
    double before = thread ? exchange.last_pressure[thread - 1] : 0;
    double change = thread ? before - exchange.old_pressure[thread - 1] : 0;
    Sums sums{};
#pragma unroll
    for (int j = 0; j <= last; ++j) {
        if (j >= real_cells) continue;
        const double p = cells[j].new_pressure, after = j < last ? cells[j < last ? j + 1 : j].new_pressure : beyond;
        move(cells[j], exchange.common->member, step, before, p, after);
        add(sums, revise(cells[j], exchange.common->member, step, change));
        before = p, change = p - cells[j].pressure;
        if (j == real_cells - 1) sums.variation += fabs(change);
    }
    return sums;
}

// The block's total is right in thread 0. The order of the additions is fixed.
INLINE Sums total(Sums sums, Sums* of_warps) {
    for (int distance = 16; distance > 0; distance /= 2) {
        const auto next = [distance](double value) { return __shfl_down_sync(~0u, value, distance); };
        add(sums, {next(sums.residual), next(sums.variation), next(sums.mass_times_density), next(sums.length),
                   next(sums.to_centre)});
    }
    if (threadIdx.x % 32 == 0) of_warps[threadIdx.x / 32] = sums;
    __syncthreads();
    if (threadIdx.x == 0) {
#pragma unroll 1
        for (int warp = 1; warp < blockDim.x / 32; ++warp) add(sums, of_warps[warp]);
    }
    return sums;
}

template <int N>
INLINE void newton_iteration(Cell* cells, int count, int real_cells, const Exchange& exchange) {
    Common& common = *exchange.common;
    const Step step = common.step;
    solve<N>(cells, count, step, exchange);
    const Sums sums = total(revise_all<N>(cells, count, real_cells, step, exchange), exchange.of_warps);
    if (threadIdx.x == 0) {
        common.accepted = decide(common.member, common.step, sums);
        common.step = schedule(common.member);
    }
    __syncthreads();
    if (!common.accepted) return;
#pragma unroll
    for (int j = 0; j < (N ? N : count); ++j)
        if (j < real_cells) accept(cells[j]);
}

#define PARAMETERS                                                                                                 \
    Cell *state, Member *members, const double *targets, double *snapshots, int all_cells, int count, int times, \
        int most_times

// With N, a thread has so many cells. Without, it has `count`.
template <int N>
INLINE void march(Cell* cells, PARAMETERS) {
    const Exchange exchange(shared);
    Common& common = *exchange.common;
    const int first = threadIdx.x * (N ? N : count);
    if (threadIdx.x == 0) common.member = members[blockIdx.x];
    for (;;) {
        if (threadIdx.x == 0) {
            common.member.target = targets[min(int(common.member.reached), times - 1)];
            common.step = schedule(common.member);
        }
        __syncthreads();
        while (common.step.going) newton_iteration<N>(cells, count, all_cells - first, exchange);

        const int reached = int(common.member.reached);
        if (reached == times || common.member.time < common.member.target || common.member.outcome != GOING) break;
        double* const snapshot = snapshots + (size_t(blockIdx.x) * most_times + reached) * all_cells + first;
#pragma unroll
        for (int j = 0; j < (N ? N : count); ++j)
            if (first + j < all_cells) snapshot[j] = cells[j].width;
        __syncthreads();
        if (threadIdx.x == 0) common.member.reached += 1;
    }
    if (threadIdx.x == 0) members[blockIdx.x] = common.member;
}

INLINE Cell* own_cells(Cell* state, int count) { return state + (size_t(blockIdx.x) * blockDim.x + threadIdx.x) * count; }

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) in_registers(PARAMETERS) {
    Cell cells[CELLS_A_THREAD];
#pragma unroll
    for (int j = 0; j < CELLS_A_THREAD; ++j) cells[j] = own_cells(state, CELLS_A_THREAD)[j];
    march<CELLS_A_THREAD>(cells, state, members, targets, snapshots, all_cells, count, times, most_times);
#pragma unroll
    for (int j = 0; j < CELLS_A_THREAD; ++j) {
        // These do not outlast an iteration, and so need no register between two.
        cells[j].from_left = cells[j].new_width = cells[j].new_pressure = 0;
        own_cells(state, CELLS_A_THREAD)[j] = cells[j];
    }
}

// For a member that is too large for a block's registers.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) in_memory(PARAMETERS) {
    march<0>(own_cells(state, count), state, members, targets, snapshots, all_cells, count, times, most_times);
}

// `given` has the first fields of the cells, in rows that members share by their `unique_index`.
extern "C" __global__ void start_particles(Cell* state, const Member* members, const double* given,
                                           const long long* unique_index, int all_cells, int count) {
    for (int j = 0; j < count; ++j) {
        const int index = threadIdx.x * count + j;
        Cell cell{};
        cell.compliance = 1;
        if (index < all_cells) {
            take_given(cell, given + unique_index[blockIdx.x] * GIVEN_FIELDS * all_cells + index, all_cells);
            start(cell, members[blockIdx.x]);
        }
        own_cells(state, count)[j] = cell;
    }
}
