// The arrays of tiles.h as vectors, for the kernels' own use.
#pragma once

#include <cmath>

#include "kernels/simd/batch.h"
#include "kernels/tiles/tiles.h"

namespace prgsync {

constexpr Size RB = 12, TILE = 2 * RB, KINDS = 3, ORDERS = 3;

inline bool is_aligned(const float* data) {
    return reinterpret_cast<std::uintptr_t>(data) % VECTOR_BYTES == 0;
}

// (block, mode, coefficient, rx, layer).
template <class T>
auto lanes_of(Span<T, 6> x) {
    using Entry = std::conditional_t<std::is_const_v<T>, const Lanes, Lanes>;
    REQUIRE(x.shape[5] == 2 * LANES && x.size() > 0 && is_aligned(x.data));
    const auto [blocks, modes, size, rx, layers, _] = x.shape;
    return Span<Entry, 5>{reinterpret_cast<Entry*>(x.data), {blocks, modes, size, rx, layers}};
}

// (block, mode, coefficient, rx).
template <class T>
auto lanes_of(Span<T, 5> x) {
    using Entry = std::conditional_t<std::is_const_v<T>, const Floats, Floats>;
    REQUIRE(x.shape[4] == LANES && is_aligned(x.data));
    const auto [blocks, modes, size, rx, _] = x.shape;
    return Span<Entry, 4>{reinterpret_cast<Entry*>(x.data), {blocks, modes, size, rx}};
}

// The axes of `Cells`.
struct Shape {
    template <class T>
    explicit Shape(Span<T, 5> x)
        : blocks(x.shape[0]), modes(x.shape[1]), size(x.shape[2]), rx(x.shape[3]), layers(x.shape[4]) {}

    const Size blocks, modes, size, rx, layers, tiles = blocks * LANES, entries = rx * layers;

    Cells cells(Size count) const { return Cells(blocks, count, size, rx, layers, 2 * LANES); }
    Variances variances(Size count) const { return Variances(blocks, count, size, rx, LANES); }
    Cells poses() const { return Cells(blocks, 1, 1, layers, layers, 2 * LANES); }
    template <class T>
    bool fits(Span<T, 5> x, Size count) const {
        return x.has_shape(blocks, count, size, rx, layers);
    }
    template <class T>
    bool fits(Span<T, 4> x, Size count) const {
        return x.has_shape(blocks, count, size, rx);
    }
};

// Poses as matrices (block, layer, layer).
template <class T>
auto poses_of(Span<T, 6> x, const Shape& shape) {
    const auto poses = lanes_of(x);
    REQUIRE(poses.has_shape(shape.blocks, 1, 1, shape.layers, shape.layers));
    return poses.reshape(shape.blocks, shape.layers, shape.layers);
}

// Any part of `Cells` as a matrix with a column for each layer.
template <class T, int N>
Span<T, 2> rows_of(Span<T, N> x) {
    return x.reshape(x.size() / x.shape[N - 1], x.shape[N - 1]);
}

// A block's entries of a table over the tiles.
PRGSYNC_INLINE Floats block_of(In<float> table, Size block) { return load(table.data + block * LANES); }
PRGSYNC_INLINE void set_block(Span<float> table, Size block, Floats x) {
    store(table.data + block * LANES, x);
}

// The sum over each two tiles, in both of their lanes.
PRGSYNC_INLINE Floats pair_sum(Floats x) { return x + detail::shuffle<detail::Flip<1>>(x, x); }
PRGSYNC_INLINE Lanes pair_sum(Lanes x) { return {pair_sum(x.re), pair_sum(x.im)}; }

inline bool is_identity(In<c128, 2> matrix) {
    for (Size e = 0; e < matrix.size(); ++e) {
        if (matrix.data[e].re != (e % (matrix.len() + 1) == 0) || matrix.data[e].im) return false;
    }
    return true;
}

PRGSYNC_INLINE c128 unit(double angle) { return {std::cos(angle), std::sin(angle)}; }

PRGSYNC_INLINE Floats energy_of(const Lanes* x, Size count) {
    Floats re{}, im{};
    for (Size e = 0; e < count; ++e) re += x[e].re * x[e].re, im += x[e].im * x[e].im;
    return re + im;
}

// out[i] = the sum over j of weights(i, j) x[j], where each of x and out has `count` entries, and those of x
// lie `step` apart if not next to each other. A weight is a real number, or one for each lane.
template <class Weight>
PRGSYNC_INLINE void combine_modes(const Lanes* x, Size modes, Weight weights, Size rows, Size count,
                                  Lanes* out, Size step = 0) {
    step = step ? step : count;
    for (Size i = 0; i < rows; ++i, out += count) {
        const auto weight = [&](Size j) { return weights(i, j) - Floats{}; };
        const Floats a = weight(0), b = modes > 1 ? weight(1) : Floats{},
                     c = modes > 2 ? weight(2) : Floats{};
        const Lanes *second = x + (modes > 1) * step, *third = x + (modes > 2) * 2 * step;
        for (Size e = 0; e < count; ++e) out[e] = x[e] * a + second[e] * b + third[e] * c;
        for (Size j = 3; j < modes; ++j) {
            for (Size e = 0; e < count; ++e) out[e] += x[j * step + e] * weight(j);
        }
    }
}

// The natural logarithm of positive normal numbers, to about 1e-5.
PRGSYNC_INLINE Floats logarithm(Floats x) {
    using Bits = decltype(x > 0);
    constexpr int root_half = 0x3f3504f3;  // The mantissa is taken from sqrt(1/2) to sqrt(2).
    const Bits shifted = (Bits)x - root_half;
    const Floats mantissa = (Floats)((shifted & 0x7fffff) + root_half), u = (mantissa - 1) / (mantissa + 1);
    return __builtin_convertvector(shifted >> 23, Floats) * 0.69314718f +
           u * (2 + u * u * (2.f / 3 + u * u * 0.4f));
}

// The mean of exp(2 Re tr(P^H F)) over all unitary P falls short of its peak by this many nats, where F is d
// x d with the mean singular value s. This is the form of Gross and Witten for large d.
inline double pose_cost(double s, double d) {
    return 2 * s > d ? d * d * (std::log(2 * s / d) / 2 + 0.75) : s * (2 * d - s);
}

// The logarithm of a product of many factors, at the cost of few.
class LogProduct {
  public:
    void times(double x) {
        product_ *= x;
        if (!(1e-150 < product_ && product_ < 1e150)) sum_ += std::log(product_), product_ = 1;
    }
    double value() const { return sum_ + std::log(product_); }

  private:
    double sum_ = 0, product_ = 1;
};

}  // namespace prgsync
