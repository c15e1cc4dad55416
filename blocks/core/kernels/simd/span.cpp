#include "kernels/simd/span.h"

#include <cstdio>
#include <new>
#include <stdexcept>

namespace prgsync {

void refuse(const char* kernel, const char* condition) {
    char message[400];
    std::snprintf(message, sizeof message, "%s requires %s", kernel, condition);
    throw std::invalid_argument(message);
}

bool all_below(In<Size> indices, Size limit) {
    Size outside = 0;
#pragma omp simd reduction(| : outside)
    for (Size i = 0; i < indices.len(); ++i) outside |= (indices.data[i] < 0) | (indices.data[i] >= limit);
    return !outside;
}

void* allocate(const Size* shape, int axes, Size bytes, void*& owner) {
    constexpr std::size_t cache_line = 64;
    for (int axis = 0; axis < axes; ++axis) {
        if (shape[axis] < 0 || __builtin_mul_overflow(bytes, shape[axis], &bytes)) throw std::bad_alloc();
    }
#ifdef PRGSYNC_SANITIZE  // No slack, so that the sanitizer sees the first byte too many.
    if (posix_memalign(&owner, cache_line, bytes)) throw std::bad_alloc();
    return owner;
#else  // malloc reuses freed blocks faster than the aligned allocators do.
    if (!(owner = std::malloc(bytes + cache_line))) throw std::bad_alloc();
    return static_cast<char*>(owner) + -reinterpret_cast<std::uintptr_t>(owner) % cache_line;
#endif
}

}  // namespace prgsync
