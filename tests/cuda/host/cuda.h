// As much of CUDA as the kernels use, for a host compiler. fibers.h or threads.h provides the threads.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

using std::cos, std::exp, std::fabs, std::fma, std::log, std::min, std::pow, std::sin, std::sqrt, std::tanh;

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)

// `extern __shared__ real shared[]` thus declares a pointer to the memory of the thread's own block.
#define __shared__ thread_local
#define shared (*block_memory)

struct Index {
    unsigned x;
};
static thread_local Index threadIdx, blockIdx, blockDim;

// Each waits for all threads of the block, or of the warp.
static void __syncthreads();
static void __syncwarp();
static double* warp_slots();

template <class T>
T shuffle(unsigned mask, T value, int offset) {
    if (mask != ~0u) abort();
    const int lane = threadIdx.x % 32, from = lane + offset;
    warp_slots()[lane] = value;
    __syncwarp();
    if (0 <= from && from < 32) value = warp_slots()[from];
    __syncwarp();
    return value;
}

template <class T>
T __shfl_up_sync(unsigned mask, T value, int delta) {
    return shuffle(mask, value, -delta);
}

template <class T>
T __shfl_down_sync(unsigned mask, T value, int delta) {
    return shuffle(mask, value, delta);
}

// A kernel's parameters in NumPy's type letters, as in "*d i".
template <class T>
std::string letter() {
    if constexpr (std::is_pointer_v<T>) return "*" + letter<std::remove_cv_t<std::remove_pointer_t<T>>>();
    else if constexpr (std::is_same_v<T, double>) return "d";
    else if constexpr (std::is_same_v<T, float>) return "f";
    else return std::is_same_v<T, int> ? "i" : "?";
}

struct Kernel {
    std::string signature;
    void (*function)();
    void (*call)(void (*)(), void**);

    // As in cuLaunchKernel, `arguments` point to the values.
    template <class... A>
    Kernel(void (*kernel)(A...)) : signature(((letter<A>() + " ") + ...)), function((void (*)())kernel) {
        call = [](void (*f)(), void** arguments) { spread((void (*)(A...))f, arguments, std::index_sequence_for<A...>()); };
    }

    template <class... A, size_t... I>
    static void spread(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
        kernel(*(A*)arguments[I]...);
    }
};
