// A library that runs a launch on one core. Blocks go in a seeded random order, and so do a block's threads: each
// runs until it has to wait. Shared memory starts as NaN.
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <vector>

#include "runner.h"

__thread Index threadIdx, blockIdx, blockDim;
__thread void* block_memory;

namespace {
constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 15;

jmp_buf scheduler, fibers[MOST_THREADS];
std::vector<int> ready, at_barrier, at_shuffle[MOST_THREADS / 32];
double slots[MOST_THREADS];
const Kernel* current;
void** current_arguments;
unsigned created, finished;

// swapcontext would cost a system call, so it only starts a fiber.
[[gnu::noinline]] void switch_to(jmp_buf from, jmp_buf to) {
    if (!_setjmp(from)) _longjmp(to, 1);
}

void fiber() {
    for (;; ++finished) {
        switch_to(fibers[threadIdx.x], scheduler);
        current->call(current_arguments);
    }
}

[[gnu::noinline]] void create_fiber() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {malloc(STACK_BYTES), 0, STACK_BYTES};
    makecontext(&context, fiber, 0);
    threadIdx.x = created++;
    if (!_setjmp(scheduler)) setcontext(&context);
}

void wait_with(std::vector<int>& others, unsigned count) {
    others.push_back(threadIdx.x);
    if (others.size() == count) {
        ready.insert(ready.end(), others.begin(), others.end());
        others.clear();
    }
    switch_to(fibers[threadIdx.x], scheduler);
}
}  // namespace

void __syncthreads() { wait_with(at_barrier, blockDim.x); }
void __syncwarp() { wait_with(at_shuffle[threadIdx.x / 32], 32); }
double* warp_slots() { return slots + threadIdx.x / 32 * 32; }

extern "C" const char* signature(int kernel) { return KERNELS[kernel].signature; }

// Returns 1 if threads wait for others that never come, and 2 if a block wrote past its shared memory.
extern "C" int launch(int kernel, int blocks, int threads, int shared_bytes, void** arguments, int seed) {
    std::minstd_rand random(seed);
    std::vector<int> order(blocks);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    while (created < unsigned(threads)) create_fiber();
    current = &KERNELS[kernel], current_arguments = arguments, blockDim.x = threads;
    for (int block : order) {
        std::vector<char> memory(shared_bytes + 4096, char(0xff));
        block_memory = memory.data();
        blockIdx.x = block, finished = 0;
        ready.resize(threads);
        std::iota(ready.begin(), ready.end(), 0);
        while (!ready.empty()) {
            std::swap(ready[random() % ready.size()], ready.back());
            threadIdx.x = ready.back();
            ready.pop_back();
            switch_to(scheduler, fibers[threadIdx.x]);
        }
        if (finished < unsigned(threads)) {
            created = 0;
            at_barrier.clear();
            for (auto& waiting : at_shuffle) waiting.clear();
            return 1;
        }
        if (std::count(memory.begin() + shared_bytes, memory.end(), char(0xff)) < 4096) return 2;
    }
    return 0;
}
