// A program for the sanitizers. It runs one launch with a real thread for each of CUDA's, all blocks at once.
//
// Its arguments are the kernel's number, the blocks, the threads and the bytes of shared memory. Standard input has
// the kernel's arguments, each as its size, its place among the arrays or -1, and its bytes. The arrays go to output.
#include <pthread.h>

#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

#include "runner.h"

__thread Index threadIdx, blockIdx, blockDim;
__thread void* block_memory;

struct Block {
    pthread_barrier_t all, warps[32];
    double slots[1024];
};
static thread_local Block* block;

void __syncthreads() { pthread_barrier_wait(&block->all); }
void __syncwarp() { pthread_barrier_wait(&block->warps[threadIdx.x / 32]); }
double* warp_slots() { return block->slots + threadIdx.x / 32 * 32; }

int main(int, char** words) {
    const Kernel& kernel = KERNELS[atoi(words[1])];
    const unsigned blocks = atoi(words[2]), threads = atoi(words[3]);
    void *arrays[96] = {}, *arguments[96];
    long sizes[96], head[2];
    for (int i = 0; fread(head, sizeof head, 1, stdin); ++i) {
        void* const bytes = malloc(head[0]);
        if (head[0] && !fread(bytes, head[0], 1, stdin)) return 1;
        arguments[i] = head[1] < 0 ? bytes : &arrays[head[1]];
        if (head[1] >= 0) arrays[head[1]] = bytes, sizes[head[1]] = head[0];
    }
    std::vector<Block> all(blocks);
    std::vector<std::thread> running;
    for (unsigned b = 0; b < blocks; ++b) {
        pthread_barrier_init(&all[b].all, nullptr, threads);
        for (auto& warp : all[b].warps) pthread_barrier_init(&warp, nullptr, 32);
        void* const memory = malloc(atoi(words[4]));
        for (unsigned t = 0; t < threads; ++t)
            running.emplace_back([&, b, t, memory] {
                threadIdx.x = t, blockIdx.x = b, blockDim.x = threads;
                block = &all[b], block_memory = memory;
                kernel.call(arguments);
            });
    }
    for (auto& thread : running) thread.join();
    for (int i = 0; i < 96; ++i)
        if (arrays[i]) fwrite(arrays[i], sizes[i], 1, stdout);
}
