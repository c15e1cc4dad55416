// One cell lies in each lane. Single precision serves the cells that it resolves, and double the others.
#include "kernels/detection/equalizer.h"

#include "kernels/simd/lanes.h"

namespace prgsync {
namespace {

// Single precision leaves a relative error of 6e-8 times the condition number, and times 1 / gain.
constexpr float WORST_CONDITION = 1e4f, LEAST_GAIN = 1e-2f;
// Between these powers, no product overflows or underflows single precision.
constexpr float LEAST_POWER = 1e-15f, MOST_POWER = 1e15f;
// The least disturbance, relative to the channel's power and in all, so that a singular channel without noise
// has an inverse, and a dead antenna a finite weight.
constexpr double RELATIVE_LOAD = 1e-12, LEAST_LOAD = 1e-150;
// A gain below this is the rounding of double precision.
constexpr double NO_GAIN = 1e-14;

// The parts of S, as `equalize_whitened` takes them.
template <class T>
struct Disturbance {
    In<T, 2> noise;
    In<T> error, shares;
};

Array<float> narrowed(In<double> from) {
    Array<float> to(from.len());
#pragma omp simd
    for (Size e = 0; e < from.len(); ++e) to.data[e] = float(from.data[e]);
    return to;
}

// Sizes that are known when compiling keep the matrix in registers and the loops unrolled. 0 is any size.
template <class T, Size Rx = 0, Size Layers = 0>
class Equalizer {
    using V = Vector<T>;
    using C = Complex<V>;
    using Mask = decltype(V{} > 0);

  public:
    Equalizer(Size rx, Size layers, Disturbance<T> disturbance)
        : y_(rx),
          h_(rx * layers),
          work_(layers * (layers + 2)),
          x_(layers),
          weights_(rx),
          variances_(layers),
          by_(disturbance) {
        int extreme = sizeof(T) == 8;
        const In<T> noise = by_.noise.flat();
#pragma omp simd reduction(| : extreme)
        for (Size e = 0; e < (sizeof(T) == 8 ? 0 : noise.len()); ++e)
            extreme |= (noise.data[e] < T(LEAST_POWER)) | (noise.data[e] > T(MOST_POWER));
        guarded_ = extreme;
    }

    // Takes S of the `count` cells that the next `run` equalizes. Cells rise, also from call to call.
    PRGSYNC_INLINE void disturb(const Size* cells, Size count) {
        const Size columns = by_.noise.shape[1], rx = antennas();
        const bool by_cell = by_.error.len() > columns;
        while (cells[0] >= row_ + columns) row_ += columns;
        const Size first = cells[0] - row_;
        if (count == WIDTH<T> && cells[count - 1] - cells[0] == count - 1 && first + count <= columns) {
            const V error = load(by_.error.data + (by_cell ? cells[0] : first));
#pragma GCC unroll 4
            for (Size r = 0; r < rx; ++r)
                weights_[r] = load(by_.noise[r].data + first) + error * by_.shares[r];
            return;
        }
        for (Size i = 0; i < WIDTH<T>; ++i) {
            const Size cell = cells[min(i, count - 1)], column = cell % columns;
            const T error = by_.error[by_cell ? cell : column];
            for (Size r = 0; r < rx; ++r) weights_[r][i] = by_.noise(r, column) + error * by_.shares[r];
        }
    }

    // Equalizes up to a vector's worth of cells. Returns the lanes for which T is too coarse, whose symbols
    // and variances are to be replaced and whose errors are not counted.
    // Inlined, it would build the spans anew for each call of `gather`, and stall on reading them back.
    [[gnu::noinline]] Mask run(const In<Complex<T>, 2>& y, const In<Complex<T>, 2>& h, const Size* cells,
                               Size count, const Span<Complex<T>, 2>& x) {
        Size spare[WIDTH<T>];  // Spare lanes repeat the last cell.
        for (Size i = 0; i < WIDTH<T> && count < WIDTH<T>; ++i) spare[i] = cells[min(i, count - 1)];
        const Size* rows = count < WIDTH<T> ? spare : cells;
        gather(y, rows, WIDTH<T>, y_.data);
        gather(h, rows, WIDTH<T>, h_.data);
        prefetch(y, rows[WIDTH<T> - 1] + 1), prefetch(h, rows[WIDTH<T> - 1] + 1);
        V errors;
        const Mask resolved = solve(errors), coarse = sizeof(T) == 4 ? ~resolved : Mask{};
        scatter(x_.data, rows, count, x);
        for (Size i = count; i < WIDTH<T>; ++i) errors[i] = 0;
        error += lane_sum(where(coarse, V{}, errors));
        return coarse;
    }

    // Writes the latest variances to `table` (layer, cell), unless that is empty.
    template <class To>
    void keep(const Size* cells, Size count, Span<To, 2> table) const {
        if (!table.size()) return;
        for (Size layer = 0; layer < variances_.len(); ++layer) {
            for (Size i = 0; i < count; ++i) table(layer, cells[i]) = To(variances_[layer][i]);
        }
    }

    double error = 0;

  private:
    PRGSYNC_INLINE Size antennas() const { return Rx ? Rx : y_.len(); }

    // Turns S into its inverse. Returns the lanes whose power single precision can hold.
    PRGSYNC_INLINE Mask invert_disturbance() {
        if (!guarded_) {
            const Size rx = antennas();
#pragma GCC unroll 4
            for (Size r = 0; r < rx; ++r) weights_[r] = 1 / weights_[r];
            return ~Mask{};
        }
        V re{}, im{};
        for (const C& entry : h_) re += entry.re * entry.re, im += entry.im * entry.im;
        const V power = re + im, least = power * T(RELATIVE_LOAD) + T(sizeof(T) == 4 ? 1e-30 : LEAST_LOAD);
        for (V& weight : weights_) weight = 1 / where(weight > least, weight, least);
        return (power > T(LEAST_POWER)) & (power < T(MOST_POWER));
    }

    // The next cells arrive from memory while these are solved.
    PRGSYNC_INLINE static void prefetch(In<Complex<T>, 2> table, Size first) {
        const Size end = min(first + WIDTH<T>, table.len()) * table.shape[1];
        for (Size e = first * table.shape[1]; e < end; e += 64 / sizeof(Complex<T>))
            __builtin_prefetch(table.data + e);
    }

    // Returns the lanes that single precision resolves.
    PRGSYNC_INLINE Mask solve(V& errors) {
        const Size d = Layers ? Layers : x_.len(), rx = antennas();
        C local[Layers * (Layers + 2) + 1];
        C *const a = Layers ? local : work_.data, *const b = a + d * d, *const column = b + d;
        const C *const h = h_.data, *const y = y_.data;

        Mask resolved = invert_disturbance();
        const V* const weights = weights_.data;

        // The lower triangle of A = H^H S^-1 H + I, and b = H^H S^-1 y.
        V snr{};
#pragma GCC unroll 4
        for (Size i = 0; i < d; ++i) {
            V norm{};
            b[i] = C{};
#pragma GCC unroll 4
            for (Size j = 0; j < i; ++j) a[i * d + j] = C{};
#pragma GCC unroll 4
            for (Size r = 0; r < rx; ++r) {
                const C own = h[r * d + i] * weights[r];
                norm = norm + own.re * h[r * d + i].re + own.im * h[r * d + i].im;
                add_conj_product(b[i], own, y[r]);
#pragma GCC unroll 4
                for (Size j = 0; j < i; ++j) add_conj_product(a[i * d + j], own, h[r * d + j]);
            }
            a[i * d + i].re = norm, snr += norm;
        }

        // A = L D L^H in place, with 1 / D on the diagonal; and b becomes L^-1 b.
#pragma GCC unroll 4
        for (Size p = 0; p < d; ++p) {
            const V inverse = a[p * d + p].re = 1 / (a[p * d + p].re + 1);
#pragma GCC unroll 4
            for (Size i = d - 1; i > p; --i) {
                const C factor = a[i * d + p] * inverse;
                a[i * d + i].re -= dot(factor, a[i * d + p]);
#pragma GCC unroll 4
                for (Size j = p + 1; j < i; ++j) add_conj_product(a[i * d + j], a[j * d + p], -factor);
                add_product(b[i], -factor, b[p]);
                a[i * d + p] = factor;
            }
        }

        // With m, column i of L^-1: (A^-1)_ii = m^H D^-1 m, and (A^-1 H^H S^-1 y)_i = m^H D^-1 b.
        resolved &= snr < T(guarded_ ? MOST_POWER : 1 / RELATIVE_LOAD);
        errors = V{};
#pragma GCC unroll 4
        for (Size i = 0; i < d; ++i) {
            V diagonal = a[i * d + i].re;
            C symbol = b[i] * diagonal;
#pragma GCC unroll 4
            for (Size k = i + 1; k < d; ++k) {
                column[k] = -a[k * d + i];
#pragma GCC unroll 4
                for (Size j = i + 1; j < k; ++j) add_product(column[k], -a[k * d + j], column[j]);
                const C scaled = column[k] * a[k * d + k].re;
                diagonal += dot(scaled, column[k]);
                add_conj_product(symbol, scaled, b[k]);
            }
            const V gain = 1 - diagonal, unbias = 1 / gain;
            resolved &= (gain > T(LEAST_GAIN)) & (diagonal > 0) & (diagonal * snr < T(WORST_CONDITION));
            resolved &= abs2(symbol) < T(MOST_POWER);
            x_[i] = where(gain > T(NO_GAIN), symbol * unbias, C{});
            variances_[i] = where(gain > T(NO_GAIN), diagonal * unbias, splat(T(1 / NO_GAIN)));
            errors += where(gain > T(NO_GAIN), variances_[i], V{} + 1);
            // Whatever is not finite has reached the symbol, and makes this product NaN.
            if constexpr (sizeof(T) == 8) errors += (symbol.re + symbol.im) * 0;
        }
        return resolved;
    }

    Array<C> y_, h_, work_, x_;
    Array<V> weights_, variances_;
    Disturbance<T> by_;
    Size row_ = 0;  // The first cell of the latest row.
    bool guarded_;  // Whether S needs its floor. Unless the noise is extreme, the cells that do are too
                    // coarse.
};

// Equalizes single-precision cells in double precision, once a vector's worth of them has been collected.
class Promoted {
  public:
    Promoted(In<c64, 2> y, In<c64, 2> h, Disturbance<double> disturbance, Span<c64, 2> x,
             Span<float, 2> variances)
        : exact(y.shape[1], x.shape[1], disturbance), y_(y), h_(h), x_(x), variances_(variances) {}

    void add(Size cell) {
        cells_[count_++] = cell;
        if (count_ == BLOCK) finish();
    }

    void finish() {
        if (!count_) return;
        Array<c128, 2> y(BLOCK, y_.shape[1]), h(BLOCK, h_.shape[1]), x(BLOCK, x_.shape[1]);
        Size rows[BLOCK];
        for (Size i = 0; i < count_; ++i) {
            rows[i] = i;
            convert<float, double>(y_[cells_[i]], y[i]), convert<float, double>(h_[cells_[i]], h[i]);
        }
        exact.disturb(cells_, count_);
        exact.run(y, h, rows, count_, x);
        exact.keep(cells_, count_, variances_);
        for (Size i = 0; i < count_; ++i) convert<double, float>(x[i], x_[cells_[i]]);
        count_ = 0;
    }

    Equalizer<double> exact;

  private:
    template <class From, class To>
    static void convert(In<Complex<From>> from, Span<Complex<To>> to) {
#pragma omp simd
        for (Size e = 0; e < 2 * to.len(); ++e) {
            reinterpret_cast<To*>(to.data)[e] = To(reinterpret_cast<const From*>(from.data)[e]);
        }
    }

    static constexpr Size BLOCK = WIDTH<double>;
    In<c64, 2> y_, h_;
    Span<c64, 2> x_;
    Span<float, 2> variances_;
    Size cells_[BLOCK], count_ = 0;
};

}  // namespace

template <class T>
std::tuple<Array<Complex<T>, 2>, Array<T, 2>, double> equalize_whitened(In<Complex<T>, 2> received,
                                                                        In<Complex<T>, 3> channel,
                                                                        In<bool> wanted, In<double, 2> noise,
                                                                        In<double> error, In<double> shares,
                                                                        bool each) {
    const auto [cells, rx, layers] = channel.shape;
    REQUIRE(rx > 0 && layers > 0 && received.has_shape(cells, rx) && wanted.has_shape(cells));
    const Size columns = noise.shape[1];
    REQUIRE(noise.len() == rx && shares.has_shape(rx) && columns > 0 && cells % columns == 0);
    REQUIRE(error.has_shape(columns) || error.has_shape(cells));
    const Disturbance<double> disturbance{noise, error, shares};
    const auto matrices = channel.reshape(cells, rx * layers);
    const auto* marks = reinterpret_cast<const unsigned char*>(wanted.data);
    Array<Complex<T>, 2> symbols(cells, layers);
    auto variances = zeros<T>(layers, each ? cells : 0);
    const auto run = [&, cells = cells](auto equalizer, auto retry) {
        for (Size next = 0; next < cells;) {
            Size chosen[WIDTH<T>], count = 0;
            if (next + WIDTH<T> <= cells && !std::memchr(marks + next, 0, WIDTH<T>)) {
#pragma omp simd
                for (Size i = 0; i < WIDTH<T>; ++i) chosen[i] = next + i;
                count = WIDTH<T>, next += count;
            }
            for (; next < cells && count < WIDTH<T>; ++next) {
                if (marks[next]) {
                    chosen[count++] = next;
                } else {
                    symbols[next].clear();
                }
            }
            if (!count) break;
            equalizer.disturb(chosen, count);
            const auto coarse = equalizer.run(received, matrices, chosen, count, symbols);
            equalizer.keep(chosen, count, variances);
            if (!any(coarse)) continue;
            for (Size i = 0; i < count; ++i) {
                if (coarse[i]) retry(chosen[i]);
            }
        }
        return equalizer.error;
    };
    double sum;
    if constexpr (sizeof(T) == 4) {
        const auto own_noise = narrowed(noise.flat()), own_error = narrowed(error),
                   own_shares = narrowed(shares);
        const Disturbance<T> own{own_noise.reshape(rx, columns), own_error, own_shares};
        Promoted promoted(received, matrices, disturbance, symbols, variances);
        const auto promote = [&](Size cell) { promoted.add(cell); };
        sum = rx == 4 && layers == 4   ? run(Equalizer<T, 4, 4>(rx, layers, own), promote)
              : rx == 4 && layers == 2 ? run(Equalizer<T, 4, 2>(rx, layers, own), promote)
              : rx == 2 && layers == 2 ? run(Equalizer<T, 2, 2>(rx, layers, own), promote)
              : layers == 4            ? run(Equalizer<T, 0, 4>(rx, layers, own), promote)
              : layers == 3            ? run(Equalizer<T, 0, 3>(rx, layers, own), promote)
              : layers == 2            ? run(Equalizer<T, 0, 2>(rx, layers, own), promote)
              : layers == 1            ? run(Equalizer<T, 0, 1>(rx, layers, own), promote)
                                       : run(Equalizer<T>(rx, layers, own), promote);
        promoted.finish();
        sum += promoted.exact.error;
    } else {
        sum = run(Equalizer<T>(rx, layers, disturbance), [](Size) {});
    }
    return {std::move(symbols), std::move(variances), sum};
}

template std::tuple<Array<c64, 2>, Array<float, 2>, double> equalize_whitened(In<c64, 2>, In<c64, 3>,
                                                                              In<bool>, In<double, 2>,
                                                                              In<double>, In<double>, bool);
template std::tuple<Array<c128, 2>, Array<double, 2>, double> equalize_whitened(In<c128, 2>, In<c128, 3>,
                                                                                In<bool>, In<double, 2>,
                                                                                In<double>, In<double>, bool);

}  // namespace prgsync
