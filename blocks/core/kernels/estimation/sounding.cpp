#include "kernels/estimation/sounding.h"

#include "kernels/simd/batch.h"

namespace prgsync {
namespace {

// A result of more bytes than this would push everything else out of a core's second cache, and is written
// past it.
constexpr Size STREAMED_BYTES = Size(1) << 19;

// Multiplies the middle axis of (., antenna, layer) by a square matrix.
class Mixer {
  public:
    explicit Mixer(In<c64, 2> matrix) : matrix_(matrix) {
        for (Size r = 0; r < matrix.len(); ++r) {
            for (Size q = 0; q < matrix.len(); ++q) diagonal_ &= r == q || abs2(matrix(r, q)) == 0;
        }
    }

    void apply(In<Lanes, 3> x, Span<Lanes, 3> out) const {
        for (Size j = 0; j < x.len(); ++j) {
            if (!diagonal_) multiply(factor(matrix_).transposed(), x[j], out[j]);
            for (Size r = 0; r < matrix_.len() && diagonal_; ++r) {
                for (Size layer = 0; layer < x.shape[2]; ++layer)
                    out(j, r, layer) = x(j, r, layer) * matrix_(r, r);
            }
        }
    }

  private:
    In<c64, 2> matrix_;
    bool diagonal_ = true;
};

// out = the sum over the modes of weights[mode] modes[mode], over `n` entries of each.
template <Size Modes>
void combine(In<c64> weights, In<c64, 2> modes, Size n, c64* out, bool past_cache) {
    const Size count = Modes ? Modes : weights.len();
    c64 local[Modes + 1];  // A copy that the stores cannot change, and so stays in registers.
    for (Size m = 0; m < Modes; ++m) local[m] = weights[m];
    const c64* w = Modes ? local : weights.data;
    past_cache &= reinterpret_cast<std::uintptr_t>(out) % VECTOR_BYTES == 0;
    Size e = 0;
    for (; e + LANES / 2 <= n; e += LANES / 2) {
        Floats by_real = load(reals(&modes(0, e))), by_imaginary = by_real * w[0].im;
        by_real *= w[0].re;
#pragma GCC unroll 2
        for (Size m = 1; m < count; ++m) {
            const Floats x = load(reals(&modes(m, e)));
            by_real += x * w[m].re, by_imaginary += x * w[m].im;
        }
        const Floats total = by_real + times_j(by_imaginary);
        past_cache ? stream(reals(out + e), total) : store(reals(out + e), total);
    }
    for (; e < n; ++e) {
        out[e] = {};
        for (Size m = 0; m < count; ++m) add_product(out[e], w[m], modes(m, e));
    }
}

}  // namespace

Array<c64, 2> descramble(In<c64, 2> samples, In<c64> factors) {
    REQUIRE(factors.has_shape(samples.len()));
    auto out = empty_like(samples);
    typedef float Pair __attribute__((vector_size(16)));  // Two antennas, at every level.
    const Size rx = samples.shape[1];
    for (Size n = 0; n < samples.len(); ++n) {
        const c64 factor = factors[n];
        const Pair turn = Pair{-1, 1, -1, 1} * factor.im;
        for (Size r = 0; r + 1 < rx; r += 2) {
            Pair x;
            std::memcpy(&x, &samples(n, r), sizeof x);
            x = x * factor.re + Pair{x[1], x[0], x[3], x[2]} * turn;
            std::memcpy(&out(n, r), &x, sizeof x);
        }
        if (rx % 2) out(n, rx - 1) = samples(n, rx - 1) * factor;
    }
    return out;
}

Array<c64, 3> project_pilots(In<c64, 2> pilots, In<Size, 2> index, In<c64, 4> forward, In<Size> kinds) {
    const auto [kind_count, groups, values, inner] = forward.shape;
    const Size count = index.len(), rx = pilots.shape[1];
    REQUIRE(forward.size() > 0 && rx > 0 && index.shape[1] == groups * inner && kinds.has_shape(count));
    REQUIRE(all_below(index.flat(), pilots.len()) && all_below(kinds, kind_count));
    ByKind matrices(forward, kinds);
    Array<c64, 3> out(count, groups * values, rx);
    Array<Lanes, 2> y(inner, rx);
    Array<Lanes, 3> u(groups, values, rx);
    for (Size first = 0; first < count; first += LANES) {
        const Size used = min(LANES, count - first);
        Size rows[LANES];
        for (Size g = 0; g < groups; ++g) {
            for (Size j = 0; j < inner; ++j) {
                for (Size i = 0; i < used; ++i) rows[i] = index(first + i, g * inner + j);
                gather(pilots, rows, used, y[j].data);
            }
            matrices.apply(first / LANES, g, y, u[g]);
        }
        unpack(u.reshape(1, groups * values, rx), out.slice(first, used));
    }
    return out;
}

Array<c64, 4> reduce_pilots(In<c64, 3> u, In<c64, 2> mix, In<double> snr, In<float> share, Reduction plan) {
    const auto [count, rows, rx] = u.shape;
    const auto [kinds, d, size, values] = plan.back.shape;
    REQUIRE(u.size() > 0 && plan.back.size() > 0 && rows % values == 0);
    REQUIRE(mix.has_shape(rx, rx) && snr.has_shape(rx) && share.has_shape(count));
    REQUIRE(plan.groups.has_shape(d) && all_below(plan.groups, rows / values));
    REQUIRE(plan.kinds.has_shape(count) && all_below(plan.kinds, kinds));
    REQUIRE(plan.power.has_shape(count, rows) && plan.strength.has_shape(count, size));
    const auto power = pack(plan.power), strength = pack(plan.strength);
    const Mixer mixer(mix);
    ByKind back(plan.back, plan.kinds);
    Array<c64, 4> out(count, size, rx, d);
    Array<Lanes, 3> columns(rows / values, values, rx), z(size, rx, d);
    Array<Lanes, 2> matched(size, rx);
    for (Size n = 0, first = 0; first < count; ++n, first += LANES) {
        const Size used = min(LANES, count - first);
        const Floats own = load(&share[first], used);
        mixer.apply(pack(u.slice(first, used)).reshape(rows, rx, 1), columns.reshape(rows, rx, 1));
        for (Size j = 0; j < rows; ++j) {
            for (Size r = 0; r < rx; ++r)
                columns.data[j * rx + r] *= 1 / (power(n, j) * own * float(snr[r]) + 1);
        }
        for (Size layer = 0; layer < d; ++layer) {
            back.apply(n, layer, columns[plan.groups[layer]], matched);
            for (Size k = 0; k < size; ++k) {
                for (Size r = 0; r < rx; ++r)
                    z(k, r, layer) = matched(k, r) * (strength(n, k) * own * float(snr[r]) + 1);
            }
        }
        unpack(z.reshape(1, size * rx, d), by_layer(out).slice(first, used));
    }
    return out;
}

Array<c64, 4> unmix_antennas(In<c64, 4> c, In<c64, 2> unmix) {
    const auto [count, size, columns, d] = c.shape;
    const Size rx = unmix.len();
    REQUIRE(c.size() > 0 && rx > 0 && unmix.has_shape(rx, rx) && columns % rx == 0);
    const Mixer mixer(unmix);
    auto out = empty_like(c);
    Array<Lanes, 3> block(size * columns / rx, rx, d);
    for (Size first = 0; first < count; first += LANES) {
        const Size used = min(LANES, count - first);
        mixer.apply(pack(by_layer(c).slice(first, used)).reshape(block.len(), rx, d), block);
        unpack(block.reshape(1, size * columns, d), by_layer(out).slice(first, used));
    }
    return out;
}

Array<c64, 4> expand_slot(In<c64, 4> c, In<c64, 3> basis, In<Size> kinds, In<c64, 2> time_basis, Size offset,
                          Size subcarriers, Size stride) {
    const auto [count, size, columns, d] = c.shape;
    const auto [symbols, modes] = time_basis.shape;
    const Size width = basis.shape[1];
    REQUIRE(c.size() > 0 && modes > 0 && columns % modes == 0 && basis.shape[2] == size);
    REQUIRE(kinds.has_shape(count) && all_below(kinds, basis.len()));
    REQUIRE(0 <= offset && offset < width && 0 < subcarriers && subcarriers <= count * width - offset &&
            0 < stride);
    stride = min(stride, subcarriers);
    const Size entries = columns / modes * d, cells = ceil_div(subcarriers, stride);
    Array<c64, 4> out(symbols, cells, columns / modes, d);
    Expander expander(time_basis, width, out);
    Array<c64, 3> own(modes, size, entries);
    for (Size i = 0, cell = 0; cell < cells; ++i) {
        const Size tone = offset + cell * stride - i * width;  // The PRG's first that is wanted.
        if (tone >= width) continue;
        const Size wanted = min(ceil_div(width - tone, stride), cells - cell);
        for (Size m = 0; m < modes; ++m) {
            for (Size k = 0; k < size; ++k)
                std::memcpy(own[m][k].data, c[i][k].data + m * entries, entries * sizeof(c64));
        }
        expander.write(own, &basis(kinds[i], tone, 0), stride, cell, wanted);
        cell += wanted;
    }
    return out;
}

Expander::Expander(In<c64, 2> time_basis, Size width, Span<c64, 4> out)
    : time_basis_(time_basis),
      out_(out),
      by_mode_(time_basis.shape[1], width * out.shape[2] * out.shape[3]) {}

Expander::~Expander() { finish_streaming(); }

void Expander::write(In<c64, 3> c, const c64* basis, Size stride, Size cell, Size count) {
    const auto [modes, size, entries] = c.shape;
    const bool large = out_.size() * Size(sizeof(c64)) > STREAMED_BYTES;
    const auto along_time = modes == 1   ? combine<1>
                            : modes == 2 ? combine<2>
                            : modes == 3 ? combine<3>
                                         : combine<0>;
    const Factor<c64> along_freq{basis, count, size, stride * size, 1, false};
    for (Size m = 0; m < modes; ++m)
        multiply(along_freq, c[m], Span<c64, 2>{by_mode_[m].data, {count, entries}});
    for (Size t = 0; t < out_.len(); ++t)
        along_time(time_basis_[t], by_mode_, count * entries, out_[t][cell].data, large);
}

void Expander::clear(Size first, Size stop) const {
    for (Size t = 0; t < out_.len() && first < stop; ++t) out_[t].slice(first, stop - first).clear();
}

std::tuple<Array<c128, 2>, double, double> antenna_covariance(In<c64, 2> u, In<float> strength,
                                                              In<double> noise, double power) {
    const auto [count, rx] = u.shape;
    REQUIRE(rx > 0 && strength.has_shape(count) && noise.has_shape(rx));
    double snr = 1e-9;
    for (double variance : noise) snr += power / (variance * double(rx));
    const Batch rows = pack(u.reshape(count, 1, rx));
    Floats total{}, signal{}, squares{};
    for (Size n = 0; n < rows.len(); ++n) {
        const Floats g = load(&strength[n * LANES], count - n * LANES), kept = 1 / (g * float(snr) + 1);
        const Floats weight =
            g * float(snr) * kept * kept * float(max(snr, 1 / snr));  // The last keeps it in range.
        total += weight, signal += weight * g, squares += weight * weight;
        for (Lanes& entry : rows[n]) entry *= sqrt(weight);
    }
    const double scale = 1 / max<double>(lane_sum(signal), 1e-30);
    Array<c128, 2> out(rx, rx);
    for (Size r = 0; r < rx; ++r) {
        for (Size q = 0; q <= r; ++q) {
            Lanes product{};
            for (Size n = 0; n < rows.len(); ++n) product += conj(rows(n, 0, r)) * rows(n, 0, q);
            c128 entry = cast<double>(lane_sum(product)) * (1 / __builtin_sqrt(noise[r] * noise[q]));
            if (r == q) entry = {entry.re - lane_sum(total), 0};
            out(r, q) = entry * scale, out(q, r) = conj(entry) * scale;
        }
    }
    return {std::move(out), __builtin_sqrt(double(lane_sum(squares)) * double(rx)) * scale, snr};
}

std::pair<Array<c64, 2>, Array<c64, 2>> antenna_mixing(In<double> noise, In<c128, 2> vectors) {
    const Size rx = noise.len();
    REQUIRE(vectors.has_shape(rx, rx));
    Array<c64, 2> mix(rx, rx), unmix(rx, rx);
    for (Size r = 0; r < rx; ++r) {
        const double deviation = __builtin_sqrt(noise[r]);
        for (Size q = 0; q < rx; ++q) {
            mix(r, q) = cast<float>(vectors(r, q) * (1 / deviation));
            unmix(q, r) = cast<float>(conj(vectors(r, q)) * deviation);
        }
    }
    return {std::move(mix), std::move(unmix)};
}

}  // namespace prgsync
