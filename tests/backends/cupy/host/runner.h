// Between the kernels and what runs them: fibers.cpp or threads.cpp.

struct Index {
    unsigned x;
};
extern __thread Index threadIdx, blockIdx, blockDim;

// Each waits for all threads of the block, or of the warp.
void __syncthreads();
void __syncwarp();
double* warp_slots();

// `signature` has NumPy's type letters, in capitals for a pointer. As in cuLaunchKernel, `arguments` point to values.
struct Kernel {
    const char* signature;
    void (*call)(void** arguments);
};
extern const Kernel KERNELS[];
