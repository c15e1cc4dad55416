// Many FFTs at once, with one antenna of one window in each lane. No butterfly then crosses lanes, and the
// carrier offset, the choice of bins and their phases need no pass of their own.
#include <cmath>

#include "kernels/ofdm/demodulator.h"
#include "kernels/simd/lanes.h"

namespace prgsync {
namespace {

constexpr Size MOST_RADIX = 127;  // The largest prime in an FFT size of 128 n up to 16384.
constexpr Size STAGED = 32;       // Rows that are collected before they are read as vectors.

c128 turn(double cycles) { return {std::cos(2 * M_PI * cycles), std::sin(2 * M_PI * cycles)}; }

// Decimation in frequency of `n` rows, in place and depth first, so that most passes stay in the first cache.
// The twiddles of this length lie `step` apart.
template <class T>
void decimate(Complex<Vector<T>>* x, Size n, const Size* radices, const Complex<T>* twiddles, Size step) {
    using Row = Complex<Vector<T>>;
    const auto four = [](Row * at, Size m, auto... turns) __attribute__((always_inline)) {
        const Row sum = at[0] + at[2 * m], less = at[0] - at[2 * m], odd = at[m] + at[3 * m];
        const Row difference = at[m] - at[3 * m], turned{difference.im, -difference.re};
        const Row out[3] = {less + turned, sum - odd, less - turned};
        at[0] = sum + odd;
        if constexpr (sizeof...(turns)) {
            Size q = 0;
            ((at[(q + 1) * m] = out[q] * turns, ++q), ...);
        } else {
            at[m] = out[0], at[2 * m] = out[1], at[3 * m] = out[2];
        }
    };
    const Size radix = *radices, m = n / radix;
    if (radix == 4) {
        four(x, m);
        for (Size i = 1; i < m; ++i)
            four(x + i, m, twiddles[i * step], twiddles[2 * i * step], twiddles[3 * i * step]);
    } else if (radix == 2) {
        for (Size i = 0; i < m; ++i) {
            const Row a = x[i], b = x[i + m];
            x[i] = a + b, x[i + m] = (a - b) * twiddles[i * step];
        }
    } else {
        Row in[MOST_RADIX];
        for (Size i = 0; i < m; ++i) {
            for (Size p = 0; p < radix; ++p) in[p] = x[i + p * m];
            for (Size q = 0; q < radix; ++q) {
                Row total = in[0];
                for (Size p = 1, at = q; p < radix; ++p, at += at + q < radix ? q : q - radix)
                    add_product(total, in[p], twiddles[at * m * step]);
                x[i + q * m] = total * twiddles[q * i * step];
            }
        }
    }
    for (Size q = 0; q < radix && m > 1; ++q) {
        m == 4 && radices[1] == 4 ? four(x + 4 * q, 1)
                                  : decimate(x + q * m, m, radices + 1, twiddles, step * radix);
    }
}

// `Run` neighbouring antennas move together.
template <Size Run, class T>
void transform(In<Complex<T>, 2> samples, In<Size> starts, In<c128> factors, In<Complex<T>> ramp, Size shift,
               In<Complex<T>> twiddles, In<Size> radices, In<Size> places, Span<Complex<T>, 3> out) {
    constexpr Size width = WIDTH<T>, runs = width / Run, bytes = Run * sizeof(Complex<T>);
    const Size size = twiddles.len(), antennas = samples.shape[1], columns = starts.len() * antennas;
    Array<Complex<Vector<T>>> rows(size);
    for (Size first = 0; first < columns; first += width) {
        const Complex<T>* from[runs];
        Complex<T>* to[runs];
        Complex<Vector<T>> factor;
        for (Size i = 0; i < width; ++i) {  // Spare lanes repeat the last run.
            const Size column = min(first + i / Run * Run, columns - Run), window = column / antennas;
            from[i / Run] = &samples(starts[window], column % antennas);
            to[i / Run] = &out(window, 0, column % antennas);
            set_lane(factor, i, cast<T>(factors[window]));
        }
        alignas(VECTOR_BYTES) Complex<T> staged[STAGED][width];
        for (Size n = 0; n < size; n += STAGED) {
            for (Size run = 0; run < runs; ++run) {
                const Complex<T>* source = from[run] + n * antennas;
#pragma GCC unroll 8
                for (Size i = 0; i < STAGED; ++i)
                    std::memcpy(&staged[i][run * Run], source + i * antennas, bytes);
            }
            for (Size i = 0; i < STAGED; ++i)
                rows[n + i - shift + (n + i < shift ? size : 0)] = load(staged[i]) * ramp[n + i];
        }
        decimate<T>(rows.data, size, radices.data, twiddles.data, 1);
        for (Size k = 0; k < places.len(); k += STAGED) {
            const Size count = min(STAGED, places.len() - k);
            for (Size i = 0; i < count; ++i) store(staged[i], rows[places[k + i]] * factor);
            for (Size run = 0; run < runs; ++run) {
                Complex<T>* target = to[run] + k * antennas;
                for (Size i = 0; i < count; ++i)
                    std::memcpy(target + i * antennas, &staged[i][run * Run], bytes);
            }
        }
    }
}

}  // namespace

template <class T>
Array<Complex<T>, 3> transform_windows(In<Complex<T>, 2> samples, In<Size> starts, In<c128> factors,
                                       double offset, Size shift, In<Complex<T>> twiddles, In<Size> radices,
                                       In<Size> places) {
    const Size size = twiddles.len(), antennas = samples.shape[1];
    Size product = 1;
    for (const Size radix : radices) {
        REQUIRE(2 <= radix && radix <= MOST_RADIX && product < size);
        product *= radix;
    }
    REQUIRE(product == size && size % STAGED == 0 && 0 <= shift && shift < size && all_below(places, size));
    REQUIRE(factors.shaped_like(starts) && all_below(starts, max<Size>(samples.len() - size + 1, 0)));
    Array<Complex<T>, 3> out(starts.len(), places.len(), antennas);
    if (!out.size()) return out;

    Array<Complex<T>> ramp(size);
    c128 fine[STAGED] = {{1, 0}}, coarse = {1, 0};
    const c128 small = turn(offset), large = turn(offset * STAGED);
    for (Size i = 1; i < STAGED; ++i) fine[i] = fine[i - 1] * small;
    for (Size n = 0; n < size; n += STAGED, coarse *= large) {
        for (Size i = 0; i < STAGED; ++i) ramp[n + i] = cast<T>(coarse * fine[i]);
    }
    constexpr Size most = min<Size>(4, WIDTH<T>);
    const auto chosen = antennas % most == 0 ? transform<most, T>
                        : antennas % 2       ? transform<1, T>
                                             : transform<2, T>;
    chosen(samples, starts, factors, ramp, shift, twiddles, radices, places, out);
    return out;
}

template Array<c64, 3> transform_windows(In<c64, 2>, In<Size>, In<c128>, double, Size, In<c64>, In<Size>,
                                         In<Size>);
template Array<c128, 3> transform_windows(In<c128, 2>, In<Size>, In<c128>, double, Size, In<c128>, In<Size>,
                                          In<Size>);

}  // namespace prgsync
