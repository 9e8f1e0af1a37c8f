// Just enough of CUDA to compile the kernels for the CPU. runtime.cpp runs them.
#pragma once
#include <cmath>
#include <cstring>
#include <string>
#include <type_traits>
#include <utility>

#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __align__(bytes)

struct Index { unsigned x; };
Index thread_index(), block_index(), grid_size();
#define threadIdx thread_index()
#define blockIdx block_index()
#define gridDim grid_size()

void __syncthreads();
void __syncwarp();
double exchange(double value, int lane);

template <class T> T __shfl_xor_sync(unsigned, T value, int distance) { return T(exchange(value, (threadIdx.x % 32) ^ distance)); }
template <class T> T __shfl_sync(unsigned, T value, int lane, int width) { return T(exchange(value, threadIdx.x % 32 / width * width + lane)); }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

// Python compares what it is about to pass with these codes, which come from the kernel's own signature.
template <class T> std::string code() {
    if constexpr (std::is_pointer_v<T>) return code<std::remove_cv_t<std::remove_pointer_t<T>>>() + "*";
    else if constexpr (std::is_class_v<T>) return "u1";
    else return (std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "i" : "u") + std::to_string(sizeof(T));
}

template <auto kernel> struct Entry;
template <class... Parameters, void (*kernel)(Parameters...)> struct Entry<kernel> {
    __attribute__((no_sanitize_address)) static void call(void **arguments) { unpack(arguments, std::index_sequence_for<Parameters...>()); }
    template <size_t... k> __attribute__((no_sanitize_address)) static void unpack(void **arguments, std::index_sequence<k...>) {
        kernel(*(Parameters *)arguments[k]...);
    }
    static std::string signature() { return ((code<Parameters>() + " ") + ...); }
};

bool enlist(const char *name, void (*call)(void **), std::string signature);
