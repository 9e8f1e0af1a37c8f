// Runs a kernel's threads as coroutines, in a random order, each until its next barrier or shuffle.
// The kernels are compiled so that every load and store calls `check` first.
#include <ucontext.h>

#include <algorithm>
#include <map>
#include <numeric>
#include <random>
#include <vector>

#include "cuda.h"

alignas(16) unsigned char shared_bytes[1 << 17];

namespace {
enum State { READY, AT_BLOCK, AT_WARP, DONE };
struct Thread { ucontext_t context; State state; double offered[2]; int shuffles; char stack[1 << 16]; };
struct Kernel { void (*call)(void **); std::string signature; };

std::map<std::string, Kernel> &kernels() { static std::map<std::string, Kernel> all; return all; }
Thread threads[256];
ucontext_t scheduler;
int current = -1, block, blocks;
void (*call)(void **);
void **arguments;
std::vector<std::pair<size_t, size_t>> regions;
std::string problem;

void wait(State state) {
    threads[current].state = state;
    swapcontext(&threads[current].context, &scheduler);
}

void check(size_t address, size_t bytes) {
    if (current < 0 || address - size_t(threads[current].stack) < sizeof(Thread::stack)) return;
    for (auto [first, size] : regions)
        if (address >= first && address + bytes <= first + size) return;
    problem = "out of bounds in block " + std::to_string(block) + ", thread " + std::to_string(current);
    wait(DONE);
}

// Threads that have ended take no part in a barrier.
bool release(int first, int end, State barrier) {
    auto waits = [&](Thread &thread) { return thread.state == barrier; };
    if (!std::all_of(threads + first, threads + end, [&](Thread &t) { return waits(t) || t.state == DONE; })) return false;
    bool any = std::any_of(threads + first, threads + end, waits);
    for (int t = first; t < end; t++) threads[t].state = waits(threads[t]) ? READY : threads[t].state;
    return any;
}

void run_block(int size, std::mt19937 &random) {
    memset(shared_bytes, 0xff, regions.back().second);  // NaN, so that reading what nobody wrote shows
    for (int t = 0; t < size; t++) {
        getcontext(&threads[t].context);
        threads[t].context.uc_stack = {threads[t].stack, 0, sizeof threads[t].stack};
        threads[t].state = READY, threads[t].shuffles = 0;
        makecontext(&threads[t].context, [] { call(arguments), wait(DONE); }, 0);
    }
    std::vector<int> lanes(32), warps(size / 32);
    std::iota(lanes.begin(), lanes.end(), 0), std::iota(warps.begin(), warps.end(), 0);
    do {
        // One warp runs as far ahead as it can before the next starts: the worst case for a missing barrier.
        std::shuffle(warps.begin(), warps.end(), random);
        for (int warp : warps) do {
            std::shuffle(lanes.begin(), lanes.end(), random);
            for (int lane : lanes)
                if (threads[32 * warp + lane].state == READY && problem.empty())
                    current = 32 * warp + lane, swapcontext(&scheduler, &threads[current].context), current = -1;
        } while (problem.empty() && release(32 * warp, 32 * warp + 32, AT_WARP));
    } while (problem.empty() && release(0, size, AT_BLOCK));
    if (problem.empty() && !std::all_of(threads, threads + size, [](Thread &t) { return t.state == DONE; }))
        problem = "threads wait at different barriers";
}
}  // namespace

Index thread_index() { return {unsigned(current)}; }
Index block_index() { return {unsigned(block)}; }
Index grid_size() { return {unsigned(blocks)}; }
void __syncthreads() { wait(AT_BLOCK); }
void __syncwarp() { wait(AT_WARP); }

double exchange(double value, int lane) {
    int turn = threads[current].shuffles++;
    threads[current].offered[turn % 2] = value;
    wait(AT_WARP);
    Thread &other = threads[current / 32 * 32 + lane];
    if (other.shuffles <= turn) problem = "a shuffle reads a lane that takes no part in it";
    return other.offered[turn % 2];
}

bool enlist(const char *name, void (*entry)(void **), std::string signature) { return kernels().insert({name, {entry, signature}}).second; }

extern "C" {
#define CHECK(bytes) \
    void __asan_load##bytes##_noabort(size_t address) { check(address, bytes); } \
    void __asan_store##bytes##_noabort(size_t address) { check(address, bytes); }
CHECK(1) CHECK(2) CHECK(4) CHECK(8) CHECK(16)
void __asan_loadN_noabort(size_t address, size_t bytes) { check(address, bytes); }
void __asan_storeN_noabort(size_t address, size_t bytes) { check(address, bytes); }
void __asan_handle_no_return() {}
void __asan_before_dynamic_init(const char *) {}
void __asan_after_dynamic_init() {}

const char *signature(const char *name) { return kernels().at(name).signature.c_str(); }

// `extents` has the address and size of each array. Returns what went wrong, or "".
const char *launch(const char *name, int grid, int size, int shared, void **given, size_t *extents, int arrays, unsigned seed) {
    call = kernels().at(name).call, arguments = given, blocks = grid, problem = "";
    regions.clear();
    for (int k = 0; k < arrays; k++) regions.push_back({extents[2 * k], extents[2 * k + 1]});
    regions.push_back({size_t(shared_bytes), shared});
    std::mt19937 random(seed);
    std::vector<int> order(grid);
    std::iota(order.begin(), order.end(), 0), std::shuffle(order.begin(), order.end(), random);
    for (size_t k = 0; k < order.size() && problem.empty(); k++) block = order[k], run_block(size, random);
    return problem.c_str();
}
}
