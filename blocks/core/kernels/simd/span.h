// Contiguous row-major arrays: `Span` borrows its memory and `Array` owns it.
//
// Every kernel starts by requiring that the shapes of its arguments agree and that their indices are in
// range, and throws std::invalid_argument otherwise. Indexing itself is checked in sanitized builds only.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <type_traits>
#include <utility>

#include "kernels/simd/complex.h"

namespace prgsync {

using Size = std::int64_t;

[[noreturn]] void refuse(const char* kernel, const char* condition);

#define REQUIRE(...) ((__VA_ARGS__) ? void() : ::prgsync::refuse(__func__, #__VA_ARGS__))

#ifdef PRGSYNC_SANITIZE
#define PRGSYNC_ASSERT(condition) ((condition) ? void() : std::abort())
#else
#define PRGSYNC_ASSERT(condition) void()
#endif

template <class T>
constexpr T min(T a, T b) {
    return b < a ? b : a;
}
template <class T>
constexpr T max(T a, T b) {
    return a < b ? b : a;
}
template <class T>
constexpr T clamp(T x, T low, T high) {
    return min(max(x, low), high);
}
constexpr Size ceil_div(Size a, Size b) { return (a + b - 1) / b; }

template <class T, int N = 1>
struct Span {
    T* data;
    Size shape[N];

    PRGSYNC_INLINE Size len() const { return shape[0]; }
    PRGSYNC_INLINE Size size() const { return size_from(0); }
    T* begin() const { return data; }
    T* end() const { return data + size(); }

    // The entry at these N indices.
    template <class... Indices>
    PRGSYNC_INLINE T& operator()(Indices... indices) const {
        static_assert(sizeof...(indices) == N);
        Size at = 0;
        int axis = 0;
        ((PRGSYNC_ASSERT(0 <= Size(indices) && Size(indices) < shape[axis]),
          at = at * shape[axis++] + indices),
         ...);
        return data[at];
    }

    // Entry i of the first axis: a span of one axis less, or an element.
    PRGSYNC_INLINE decltype(auto) operator[](Size i) const {
        PRGSYNC_ASSERT(0 <= i && i < shape[0]);
        if constexpr (N == 1) {
            return (data[i]);
        } else {
            return row(i, std::make_integer_sequence<int, N - 1>());
        }
    }

    template <class... Sizes>
    bool has_shape(Sizes... sizes) const {
        static_assert(sizeof...(sizes) == N);
        int axis = 0;
        return ((shape[axis++] == Size(sizes)) && ...);
    }

    template <class Other>
    bool shaped_like(const Span<Other, N>& other) const {
        return !std::memcmp(shape, other.shape, sizeof shape);
    }

    template <class... Sizes>
    PRGSYNC_INLINE Span<T, sizeof...(Sizes)> reshape(Sizes... sizes) const {
        PRGSYNC_ASSERT((Size(sizes) * ...) == size());
        return {data, {Size(sizes)...}};
    }

    // `count` entries of the first axis, from `first` on.
    PRGSYNC_INLINE Span slice(Size first, Size count) const {
        PRGSYNC_ASSERT(0 <= first && 0 <= count && first + count <= shape[0]);
        Span part = *this;
        part.data += first * size_from(1), part.shape[0] = count;
        return part;
    }

    PRGSYNC_INLINE Span<T> flat() const { return {data, {size()}}; }

    void clear() const { std::memset(static_cast<void*>(data), 0, size() * sizeof(T)); }

    PRGSYNC_INLINE operator Span<const T, N>() const {
        return constant(std::make_integer_sequence<int, N>());
    }

  private:
    PRGSYNC_INLINE Size size_from(int first) const {
        Size product = 1;
#pragma GCC unroll 8
        for (int axis = first; axis < N; ++axis) product *= shape[axis];
        return product;
    }
    template <int... Axes>
    PRGSYNC_INLINE Span<T, sizeof...(Axes)> row(Size i, std::integer_sequence<int, Axes...>) const {
        return {data + i * size_from(1), {shape[Axes + 1]...}};
    }
    template <int... Axes>
    PRGSYNC_INLINE Span<const T, N> constant(std::integer_sequence<int, Axes...>) const {
        return {data, {shape[Axes]...}};
    }
};

// An argument that a kernel only reads.
template <class T, int N = 1>
using In = Span<const T, N>;

// Whether every index is at least 0 and below `limit`.
bool all_below(In<Size> indices, Size limit);

// Memory for an array of that shape which starts on a cache line. `owner` receives what to pass to free().
void* allocate(const Size* shape, int axes, Size item_bytes, void*& owner);

// An uninitialised array that starts on a cache line.
template <class T, int N = 1>
class Array : public Span<T, N> {
  public:
    Array() : Span<T, N>{} {}

    template <class... Sizes, class = std::enable_if_t<(std::is_integral_v<Sizes> && ...)>>
    explicit Array(Sizes... sizes) : Span<T, N>{nullptr, {Size(sizes)...}} {
        static_assert(sizeof...(sizes) == N);
        this->data = static_cast<T*>(allocate(this->shape, N, sizeof(T), owner_));
    }
    Array(Array&& other) noexcept : Span<T, N>(other), owner_(other.release()) {}
    Array& operator=(Array&& other) noexcept {
        std::swap<Span<T, N>>(*this, other);
        std::swap(owner_, other.owner_);
        return *this;
    }
    ~Array() { std::free(owner_); }

    // Hands the memory over to a caller, who must free() the result.
    void* release() { return std::exchange(owner_, nullptr); }

  private:
    void* owner_ = nullptr;
};

template <class T, class... Sizes>
Array<T, sizeof...(Sizes)> zeros(Sizes... sizes) {
    Array<T, sizeof...(Sizes)> out(sizes...);
    out.clear();
    return out;
}

// An uninitialised array of the same shape.
template <class T, int N, int... Axes>
Array<std::remove_const_t<T>, N> empty_like(Span<T, N> like, std::integer_sequence<int, Axes...> = {}) {
    if constexpr (sizeof...(Axes) == N) {
        return Array<std::remove_const_t<T>, N>(like.shape[Axes]...);
    } else {
        return empty_like(like, std::make_integer_sequence<int, N>());
    }
}

template <class T, int N>
Array<std::remove_const_t<T>, N> copy(Span<T, N> source) {
    auto out = empty_like(source);
    if (source.size()) std::memcpy(out.data, source.data, source.size() * sizeof(T));
    return out;
}

}  // namespace prgsync
