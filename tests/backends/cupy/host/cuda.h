// As much of CUDA as the kernels use, for a host compiler. The C++ library would triple the time to compile.
#include <stddef.h>

#include "runner.h"

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)

// `extern __shared__ real shared[]` thus declares a pointer to the memory of the thread's own block.
#define __shared__ __thread
#define shared (*block_memory)

#define MATH(name)                                                                 \
    template <class... A> float name(float x, A... more) { return __builtin_##name##f(x, more...); } \
    template <class... A> double name(double x, A... more) { return __builtin_##name(x, more...); }
MATH(cos) MATH(exp) MATH(fabs) MATH(fma) MATH(log) MATH(pow) MATH(sin) MATH(sqrt) MATH(tanh)
MATH(atan) MATH(cosh) MATH(erf) MATH(log10) MATH(sinh) MATH(tan) MATH(ceil) MATH(floor) MATH(rint)
#define fminf __builtin_fminf
#define fmaxf __builtin_fmaxf
inline double __longlong_as_double(long long bits) {
    double value;
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}
inline int min(int a, int b) { return a < b ? a : b; }

template <class T>
T shuffle(unsigned mask, T value, int offset) {
    if (mask != ~0u) __builtin_abort();
    const int lane = threadIdx.x % 32, from = lane + offset;
    __builtin_memcpy(warp_slots() + lane, &value, sizeof value);
    __syncwarp();
    if (0 <= from && from < 32) __builtin_memcpy(&value, warp_slots() + from, sizeof value);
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

// A struct of the kernels is a row of doubles.
template <class T> constexpr char LETTER = __is_class(T) ? 'd' : '?';
template <> constexpr char LETTER<long long> = 'l';
template <> constexpr char LETTER<double> = 'd';
template <> constexpr char LETTER<float> = 'f';
template <> constexpr char LETTER<int> = 'i';
template <class T> constexpr char LETTER<T*> = LETTER<T> - 'a' + 'A';
template <class T> constexpr char LETTER<const T*> = LETTER<T*>;

template <auto kernel>
struct Described;

template <class... A, void (*kernel)(A...)>
struct Described<kernel> {
    static constexpr char signature[] = {LETTER<A>..., 0};

    // Braces evaluate from left to right, which the arguments of a call need not.
    struct Call {
        Call(A... values) { kernel(values...); }
    };
    static void call(void** arguments) { Call{*(A*)*arguments++...}; }
};

#define DESCRIBE(kernel) {Described<kernel>::signature, Described<kernel>::call}
