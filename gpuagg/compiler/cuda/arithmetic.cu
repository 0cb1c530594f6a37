// What the printed formulas need besides CUDA's own functions.

#define INLINE __device__ __forceinline__

INLINE float lesser(float a, float b) { return fminf(a, b); }
INLINE float greater(float a, float b) { return fmaxf(a, b); }

// fmin and fmax of doubles spend instructions on NaN, which shows in v regardless.
INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }
