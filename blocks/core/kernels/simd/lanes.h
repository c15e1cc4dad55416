// The vector types, as wide as the registers of the level that is being compiled.
//
// `Floats` holds LANES reals, and `Lanes` as many complex numbers with their real and imaginary parts apart.
// Arithmetic mixes them with float and c64 scalars. Comparing `Floats` gives a mask for `where` and `any`.
// The width differs from level to level, so these types must not appear in a header that the bindings read.
#pragma once

#include "kernels/simd/span.h"

namespace prgsync {

#if defined(__AVX512F__)
constexpr Size VECTOR_BYTES = 64;
#elif defined(__AVX2__)
constexpr Size VECTOR_BYTES = 32;
#else
constexpr Size VECTOR_BYTES = 16;
#endif

template <class T, bool = std::is_arithmetic_v<T>>
struct VectorOf {};
template <class T>
struct VectorOf<T, true> {
    typedef T Type __attribute__((vector_size(VECTOR_BYTES)));
};
template <class T>
using Vector = typename VectorOf<T>::Type;
template <class T>
constexpr Size WIDTH = VECTOR_BYTES / sizeof(T);

using Floats = Vector<float>;
using Doubles = Vector<double>;
using Lanes = Complex<Floats>;
constexpr Size LANES = WIDTH<float>;

// The type of one lane of V.
template <class V>
using Scalar = std::decay_t<decltype(std::declval<V>()[0])>;

// A scalar in every lane.
template <class T>
PRGSYNC_INLINE Vector<T> splat(T x) {
    return x - Vector<T>{};
}
template <class T>
PRGSYNC_INLINE Complex<Vector<T>> splat(Complex<T> x) {
    return {splat(x.re), splat(x.im)};
}

template <class V>
PRGSYNC_INLINE Complex<Scalar<V>> lane(const Complex<V>& x, Size i) {
    return {x.re[i], x.im[i]};
}
template <class V>
PRGSYNC_INLINE void set_lane(Complex<V>& x, Size i, Complex<Scalar<V>> value) {
    x.re[i] = value.re, x.im[i] = value.im;
}

// `yes` in the lanes where the mask holds, and `no` in the others.
template <class Mask, class V>
PRGSYNC_INLINE V where(Mask mask, V yes, V no) {
    return mask ? yes : no;
}
template <class Mask, class V>
PRGSYNC_INLINE Complex<V> where(Mask mask, Complex<V> yes, Complex<V> no) {
    return {mask ? yes.re : no.re, mask ? yes.im : no.im};
}

template <class V, class = Scalar<V>>
PRGSYNC_INLINE V sqrt(V x) {
    constexpr Size width = WIDTH<Scalar<V>>;
    Scalar<V> parts[width];
    std::memcpy(parts, &x, sizeof x);
#pragma omp simd
    for (Size i = 0; i < width; ++i) {
        parts[i] = sizeof parts[i] == 4 ? __builtin_sqrtf(parts[i]) : __builtin_sqrt(parts[i]);
    }
    std::memcpy(&x, parts, sizeof x);
    return x;
}

namespace detail {

template <class Pick, class V, int... I>
PRGSYNC_INLINE V shuffle(V a, V b, std::integer_sequence<int, I...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, Pick::from(I, sizeof...(I))...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){Pick::from(I, sizeof...(I))...});
#endif
}

// Lane i of the result is lane Pick::from(i, width) of a and b laid end to end.
template <class Pick, class V>
PRGSYNC_INLINE V shuffle(V a, V b) {
    return shuffle<Pick>(a, b, std::make_integer_sequence<int, WIDTH<Scalar<V>>>());
}

template <int Half>
struct Zip {
    static constexpr int from(int i, int width) { return i / 2 + i % 2 * width + Half * width / 2; }
};
template <int Parity>
struct Unzip {
    static constexpr int from(int i, int) { return 2 * i + Parity; }
};
template <int Bit>
struct Flip {
    static constexpr int from(int i, int) { return i ^ Bit; }
};

template <int Bit, class V, class Combine>
PRGSYNC_INLINE Scalar<V> fold(V x, Combine combine) {
    if constexpr (Bit == 0) {
        return x[0];
    } else {
        return fold<Bit / 2>(combine(x, shuffle<Flip<Bit>>(x, x)), combine);
    }
}

}  // namespace detail

template <class V>
PRGSYNC_INLINE Scalar<V> lane_sum(V x) {
    return detail::fold<WIDTH<Scalar<V>> / 2>(x, [](V a, V b) { return a + b; });
}
template <class V>
PRGSYNC_INLINE Complex<Scalar<V>> lane_sum(Complex<V> x) {
    return {lane_sum(x.re), lane_sum(x.im)};
}
template <class V>
PRGSYNC_INLINE Scalar<V> lane_max(V x) {
    return detail::fold<WIDTH<Scalar<V>> / 2>(x, [](V a, V b) { return a > b ? a : b; });
}

// Whether a mask holds in any lane.
template <class Mask>
PRGSYNC_INLINE bool any(Mask mask) {
    return detail::fold<WIDTH<Scalar<Mask>> / 2>(mask, [](Mask a, Mask b) { return a | b; });
}

// Consecutive reals at any address.
template <class T>
PRGSYNC_INLINE Vector<T> load(const T* from) {
    Vector<T> x;
    std::memcpy(&x, from, sizeof x);
    return x;
}
template <class T>
PRGSYNC_INLINE void store(T* to, Vector<T> x) {
    std::memcpy(to, &x, sizeof x);
}

// Consecutive complex numbers at any address.
template <class T>
PRGSYNC_INLINE Complex<Vector<T>> load(const Complex<T>* from) {
    const T* reals = reinterpret_cast<const T*>(from);
    const Vector<T> a = load(reals), b = load(reals + WIDTH<T>);
    return {detail::shuffle<detail::Unzip<0>>(a, b), detail::shuffle<detail::Unzip<1>>(a, b)};
}
template <class T>
PRGSYNC_INLINE void store(Complex<T>* to, Complex<Vector<T>> x) {
    T* reals = reinterpret_cast<T*>(to);
    store(reals, detail::shuffle<detail::Zip<0>>(x.re, x.im));
    store(reals + WIDTH<T>, detail::shuffle<detail::Zip<1>>(x.re, x.im));
}

// The same for the `count` entries that are left of an array, however many. Lanes beyond them read as 0.
template <class T>
PRGSYNC_INLINE auto load(const T* from, Size count) {
    constexpr Size width = sizeof(load(from)) / sizeof(T);
    if (__builtin_expect(count >= width, 1)) return load(from);
    T padded[width] = {};
    std::memcpy(padded, from, count * sizeof(T));
    return load(padded);
}
template <class T, class V>
PRGSYNC_INLINE void store(T* to, V x, Size count) {
    constexpr Size width = sizeof x / sizeof(T);
    if (__builtin_expect(count >= width, 1)) return store(to, x);
    T padded[width];
    store(padded, x);
    std::memcpy(to, padded, count * sizeof(T));
}

// Writes a result too large to stay in the cache, to an address that is a multiple of VECTOR_BYTES.
// Call `finish_streaming` after the last.
PRGSYNC_INLINE void stream(float* to, Floats x) {
#if defined(__clang__)
    __builtin_nontemporal_store(x, reinterpret_cast<Floats*>(to));
#elif defined(__AVX512F__)
    __builtin_ia32_movntps512(to, x);
#elif defined(__AVX2__)
    __builtin_ia32_movntps256(to, x);
#else
    store(to, x);
#endif
}
PRGSYNC_INLINE void finish_streaming() {
#ifdef __x86_64__
    __builtin_ia32_sfence();
#endif
}

// j x, for a vector that holds complex numbers as they lie in memory: real, imaginary, real, ...
template <class V>
PRGSYNC_INLINE V times_j(V x) {
    const V signs = detail::shuffle<detail::Zip<0>>(V{} - 1, V{} + 1);
    return detail::shuffle<detail::Flip<1>>(x, x) * signs;
}

// Lane i of rows[e] goes to place i * Count + e of the vectors laid end to end. For a square, that transposes
// it.
template <class V, Size Count>
PRGSYNC_INLINE void interleave(V (&rows)[Count]) {
#pragma GCC unroll 4
    for (Size round = 1; round < Count; round *= 2) {
        V zipped[Count];
#pragma GCC unroll 8
        for (Size i = 0; i < Count / 2; ++i) {
            zipped[2 * i] = detail::shuffle<detail::Zip<0>>(rows[i], rows[i + Count / 2]);
            zipped[2 * i + 1] = detail::shuffle<detail::Zip<1>>(rows[i], rows[i + Count / 2]);
        }
#pragma GCC unroll 16
        for (Size i = 0; i < Count; ++i) rows[i] = zipped[i];
    }
}

// The reverse.
template <class V, Size Count>
PRGSYNC_INLINE void deinterleave(V (&rows)[Count]) {
#pragma GCC unroll 4
    for (Size round = 1; round < Count; round *= 2) {
        V parted[Count];
#pragma GCC unroll 8
        for (Size i = 0; i < Count / 2; ++i) {
            parted[i] = detail::shuffle<detail::Unzip<0>>(rows[2 * i], rows[2 * i + 1]);
            parted[i + Count / 2] = detail::shuffle<detail::Unzip<1>>(rows[2 * i], rows[2 * i + 1]);
        }
#pragma GCC unroll 16
        for (Size i = 0; i < Count; ++i) rows[i] = parted[i];
    }
}

// Puts one row of a table (row, entry) in each lane: lane i of out[e] is table(rows[i], e).
// Lanes from `count` on are 0. `out` has an element for each entry.
void gather(In<c64, 2> table, const Size* rows, Size count, Lanes* out);
void gather(In<c128, 2> table, const Size* rows, Size count, Complex<Doubles>* out);

// The reverse: table(rows[i], e) is lane i of in[e], for i below `count`.
void scatter(const Lanes* in, const Size* rows, Size count, Span<c64, 2> table);
void scatter(const Complex<Doubles>* in, const Size* rows, Size count, Span<c128, 2> table);

}  // namespace prgsync
