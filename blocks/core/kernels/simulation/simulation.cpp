#include "kernels/simulation/simulation.h"

#include "kernels/simd/products.h"

namespace prgsync {
namespace {

using Ints = Vector<std::int32_t>;

constexpr float PI = 3.14159265358979f, LOG_2 = 0.693147180559945f;
// Channel entries handled at a time, so that they are still in the first cache when they are applied.
constexpr Size TILE = 1024;

// The nearest whole number, for magnitudes below 2^22 and 2^51: the sum has no bits for a fraction.
PRGSYNC_INLINE Floats nearest(Floats x) { return (x + 0x1.8p23f) - 0x1.8p23f; }
PRGSYNC_INLINE double nearest(double x) { return (x + 0x1.8p52) - 0x1.8p52; }

// exp(2j pi turns) to single precision, by Taylor's series within half a turn.
PRGSYNC_INLINE Lanes phasor(Floats turns) {
    const Floats halves = nearest(2 * turns), x = PI * (2 * turns - halves);
    Floats cosine = splat(1.f), sine = splat(1.f);
#pragma GCC unroll 6
    for (int n = 12; n > 0; n -= 2) {
        cosine = 1 - cosine * (x * x * (1 / float(n * (n - 1))));
        sine = 1 - sine * (x * x * (1 / float(n * (n + 1))));
    }
    return Lanes{cosine, sine * x} * where(halves == 2 * nearest(halves * 0.5f), splat(1.f), splat(-1.f));
}

// log x to single precision, as e log 2 + 2 artanh((m - 1) / (m + 1)) for x = m 2^e with m near 1.
PRGSYNC_INLINE Floats log(Floats x) {
    constexpr std::int32_t root_of_half = 0x3F3504F3;  // As the bits of a float.
    const Ints exponent = (Ints(x) - root_of_half) >> 23;
    const Floats mantissa = Floats(Ints(x) - exponent * (1 << 23)), z = (mantissa - 1) / (mantissa + 1);
    Floats series{};
#pragma GCC unroll 5
    for (int n = 9; n > 0; n -= 2) series = 2 / float(n) + series * z * z;
    return __builtin_convertvector(exponent, Floats) * LOG_2 + z * series;
}

// out = rotation * sum_n weights[n] rows[n, first:], over out's length.
void interpolate(In<float> weights, In<c64, 2> rows, Size first, c64 rotation, Span<c64> out) {
    for (Size e = 0; e < 2 * out.len(); e += LANES) {
        const Size left = 2 * out.len() - e;
        Floats total{};
        for (Size n = 0; n < weights.len(); ++n) total += load(reals(&rows(n, first)) + e, left) * weights[n];
        store(reals(out.data) + e, total * rotation.re + times_j(total) * rotation.im, left);
    }
}

}  // namespace

void fill_noise(Span<c64> out, std::uint64_t start, float deviation) {
    constexpr Size chunk = 256;
    std::int32_t high[chunk], low[chunk];
    for (Size first = 0; first < out.len(); first += chunk) {
#pragma omp simd
        for (Size i = 0; i < chunk; ++i) {
            std::uint64_t z = (start + std::uint64_t(first + i)) * 0x9E3779B97F4A7C15u;
            z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
            z = (z ^ z >> 27) * 0x94D049BB133111EBu;
            z ^= z >> 31;
            high[i] = std::int32_t(z >> 33), low[i] = std::int32_t(z);
        }
        for (Size i = 0; i < min(chunk, out.len() - first); i += LANES) {
            const Floats logarithm = log((__builtin_convertvector(load(high + i), Floats) + 0.5f) * 0x1p-31f);
            const Floats radius = deviation * sqrt(where(logarithm < 0, -logarithm, logarithm));
            const Lanes direction = phasor(__builtin_convertvector(load(low + i), Floats) * 0x1p-32f);
            store(&out[first + i], direction * radius, out.len() - first - i);
        }
    }
}

void fill_levels(Span<float> out, In<std::uint8_t> draws, int count, float step) {
    REQUIRE(draws.len() >= out.len() && count > 0);
    const float middle = float(count - 1) / 2;
#pragma omp simd
    for (Size i = 0; i < out.len(); ++i) out.data[i] = (float(draws.data[i] & (count - 1)) - middle) * step;
}

void orthonormalize(Span<c128, 3> matrices) {
    const auto [count, rows, columns] = matrices.shape;
    for (Size m = 0; m < count; ++m) {
        const Span<c128, 2> a = matrices[m];
        for (Size j = 0; j < columns; ++j) {
            for (Size i = 0; i < j; ++i) {
                c128 overlap{};
                for (Size r = 0; r < rows; ++r) add_conj_product(overlap, a(r, i), a(r, j));
                for (Size r = 0; r < rows; ++r) add_product(a(r, j), -overlap, a(r, i));
            }
            double energy = 0;
            for (Size r = 0; r < rows; ++r) energy += abs2(a(r, j));
            for (Size r = 0; r < rows; ++r) a(r, j) *= 1 / __builtin_sqrt(energy);
        }
    }
}

Array<c64, 2> sum_sinusoids(In<double, 2> phases, In<double, 2> shifts_hz, In<double> times_s) {
    REQUIRE(shifts_hz.shaped_like(phases));
    const Size count = phases.len(), sinusoids = phases.shape[1];
    Array<c64, 2> sums(times_s.len(), count);
    auto fractions = zeros<float>(ceil_div(sinusoids, LANES) * LANES), present = copy(fractions);
    for (Size n = 0; n < sinusoids; ++n) present[n] = 1;
    for (Size t = 0; t < times_s.len(); ++t) {
        for (Size i = 0; i < count; ++i) {
            const double *phase = phases[i].data, *shift = shifts_hz[i].data, time = times_s[t];
#pragma omp simd
            for (Size n = 0; n < sinusoids; ++n) {
                const double turns = phase[n] + shift[n] * time;
                fractions.data[n] = float(turns - nearest(turns));
            }
            Lanes total{};
            for (Size n = 0; n < sinusoids; n += LANES)
                total += phasor(load(&fractions[n])) * load(&present[n]);
            sums(t, i) = lane_sum(total);
        }
    }
    return sums;
}

void unfold(Span<float, 3> rows) {
    const Size size = rows.shape[1], columns = rows.shape[2];
    for (Size n = 0; n < rows.len(); ++n) {
        for (Size k = 0; k < size / 2; ++k) {
            float *below = rows[n][k].data, *above = rows[n][size - 1 - k].data;
#pragma omp simd
            for (Size i = 0; i < columns; ++i) {
                const float odd = below[i], even = above[i];
                below[i] = even - odd, above[i] = even + odd;
            }
        }
    }
}

Array<c64, 4> propagate(In<float, 2> weights, In<c64, 4> snapshots, In<c64> rotation, In<c64, 3> sent,
                        Span<c64, 3> received) {
    const auto [count, subcarriers, rx, d] = snapshots.shape;
    const Size symbols = weights.len(), entries = rx * d;
    REQUIRE(snapshots.size() > 0 && weights.shape[1] == count && rotation.has_shape(symbols));
    REQUIRE(sent.has_shape(symbols, subcarriers, d) && received.has_shape(symbols, subcarriers, rx));
    Array<c64, 4> truth(symbols, subcarriers, rx, d);
    Array<Lanes, 2> h(rx, d);
    Array<Lanes> x(d), y(rx);
    const Size step = ceil_div(TILE, entries * LANES) * LANES;
    for (Size start = 0; start < subcarriers; start += step) {
        const Size stop = min(start + step, subcarriers);
        for (Size t = 0; t < symbols; ++t) {
            const Span<c64, 2> channel = truth[t].reshape(subcarriers, entries);
            interpolate(weights[t], snapshots.reshape(count, subcarriers * entries), start * entries,
                        rotation[t], channel.slice(start, stop - start).flat());
            for (Size first = start; first < stop; first += LANES) {
                const Size used = min(LANES, stop - first);
                Size cells[LANES];
                for (Size i = 0; i < LANES; ++i) cells[i] = first + i;
                gather(channel, cells, used, h.data), gather(sent[t], cells, used, x.data);
                gather(received[t], cells, used, y.data);
                for (Size r = 0; r < rx; ++r) {
                    Lanes total = y[r];
                    for (Size layer = 0; layer < d; ++layer) add_product(total, h(r, layer), x[layer]);
                    y[r] = total;
                }
                scatter(y.data, cells, used, received[t]);
            }
        }
    }
    return truth;
}

}  // namespace prgsync
