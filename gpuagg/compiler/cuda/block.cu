// What the threads of a block do together in a compiled loop. All threads must call these, and all get the result.

// One slot a thread.
extern __shared__ double shared[];

struct Sum {
    template <class T> INLINE static T of(T a, T b) { return a + b; }
};

// The result is NaN if either is.
struct Largest {
    template <class T> INLINE static T of(T a, T b) { return b > a || b != b ? b : a; }
};

struct Least {
    template <class T> INLINE static T of(T a, T b) { return b < a || b != b ? b : a; }
};

template <class T>
INLINE T& slot(int thread) {
    return *reinterpret_cast<T*>(&shared[thread]);
}

template <class T>
INLINE T from_first_thread(T value) {
    if (threadIdx.x == 0) slot<T>(0) = value;
    __syncthreads();
    value = slot<T>(0);
    __syncthreads();
    return value;
}

// Each warp reduces its values in its first lane, and then every thread reduces those of the warps.
template <class Reduction, class T>
INLINE T over_block(T value) {
    for (int distance = 16; distance > 0; distance /= 2)
        value = Reduction::of(value, __shfl_down_sync(~0u, value, distance));
    if (threadIdx.x % 32 == 0) slot<T>(threadIdx.x / 32) = value;
    __syncthreads();
    value = slot<T>(0);
    for (int warp = 1; warp < blockDim.x / 32; ++warp) value = Reduction::of(value, slot<T>(warp));
    __syncthreads();
    return value;
}

// Each thread scans a stretch of its own, and then takes in the totals of the stretches before it, from the left.
// So a stretch starts from the very number with which the one before it ends, and round-off never makes a sum fall.
template <class Reduction, class T>
INLINE void scan(const T* terms, T* results, long long count) {
    const long long length = (count + blockDim.x - 1) / blockDim.x;
    const long long first = threadIdx.x * length, stop = first + length < count ? first + length : count;
    __syncthreads();
    if (first < stop) {
        T so_far = results[first] = terms[first];
        for (long long j = first + 1; j < stop; ++j) results[j] = so_far = Reduction::of(so_far, terms[j]);
        slot<T>(threadIdx.x) = so_far;
    }
    __syncthreads();
    if (0 < first && first < stop) {
        T before = slot<T>(0);
        for (int thread = 1; thread < threadIdx.x; ++thread) before = Reduction::of(before, slot<T>(thread));
        for (long long j = first; j < stop; ++j) results[j] = Reduction::of(before, results[j]);
    }
    __syncthreads();
}
