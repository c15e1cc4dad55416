// One cell lies in each lane. Single precision serves the cells that it resolves, and double the others.
#include "kernels/detection/equalizer.h"

#include "kernels/simd/lanes.h"

namespace prgsync {
namespace {

// Single precision leaves a relative error of 6e-8 times the condition number, and times 1 / gain.
constexpr float WORST_CONDITION = 1e4f, LEAST_GAIN = 1e-2f;
// Between these powers, no product overflows or underflows single precision.
constexpr float LEAST_POWER = 1e-15f, MOST_POWER = 1e15f;
// The least variance, relative to the power and in all, so that a singular channel without noise has an
// inverse.
constexpr double RELATIVE_LOAD = 1e-12, LEAST_LOAD = 1e-150;
// A gain below this is the rounding of double precision.
constexpr double NO_GAIN = 1e-14;

template <class T>
class Equalizer {
    using V = Vector<T>;
    using C = Complex<V>;
    using Mask = decltype(V{} > 0);

  public:
    Equalizer(Size rx, Size layers, double variance)
        : y_(rx), h_(rx * layers), work_(layers * (layers + 2)), x_(layers), variance_(variance) {}

    // Equalizes up to a vector's worth of cells. Returns the lanes for which T is too coarse, whose symbols
    // are to be replaced and whose errors are not counted.
    auto run(In<Complex<T>, 2> y, In<Complex<T>, 2> h, const Size* cells, Size count, Span<Complex<T>, 2> x) {
        Size spare[WIDTH<T>];  // Spare lanes repeat the last cell.
        for (Size i = 0; i < WIDTH<T> && count < WIDTH<T>; ++i) spare[i] = cells[min(i, count - 1)];
        const Size* rows = count < WIDTH<T> ? spare : cells;
        gather(y, rows, WIDTH<T>, y_.data);
        gather(h, rows, WIDTH<T>, h_.data);
        prefetch(y, rows[WIDTH<T> - 1] + 1), prefetch(h, rows[WIDTH<T> - 1] + 1);
        V errors;
        Mask coarse{};
        if constexpr (sizeof(T) == 4) {
            const Size d = x_.len();
            coarse = ~(d == 4 ? solve<4>(errors) : d == 2 ? solve<2>(errors) : solve<0>(errors));
        } else {
            solve<0>(errors);
        }
        scatter(x_.data, rows, count, x);
        for (Size i = count; i < WIDTH<T>; ++i) errors[i] = 0;
        error += lane_sum(where(coarse, V{}, errors));
        return coarse;
    }

    double error = 0;

  private:
    // The next cells arrive from memory while these are solved.
    PRGSYNC_INLINE static void prefetch(In<Complex<T>, 2> table, Size first) {
        const Size end = min(first + WIDTH<T>, table.len()) * table.shape[1];
        for (Size e = first * table.shape[1]; e < end; e += 64 / sizeof(Complex<T>))
            __builtin_prefetch(table.data + e);
    }

    // Returns the lanes that single precision resolves. With a layer count that is known when compiling, the
    // matrix stays in registers.
    template <Size Layers>
    Mask solve(V& errors) {
        const Size d = Layers ? Layers : x_.len(), rx = y_.len();
        C local[Layers * (Layers + 2) + 1];
        C *const a = Layers ? local : work_.data, *const b = a + d * d, *const column = b + d;
        const C *const h = h_.data, *const y = y_.data;

        // The lower triangle of A = H^H H + load I, and b = H^H y.
        V power{};
#pragma GCC unroll 4
        for (Size i = 0; i < d; ++i) {
            V norm{};
            b[i] = C{};
#pragma GCC unroll 4
            for (Size j = 0; j < i; ++j) a[i * d + j] = C{};
            for (Size r = 0; r < rx; ++r) {
                const C own = h[r * d + i];
                norm = norm + own.re * own.re + own.im * own.im;
                add_conj_product(b[i], own, y[r]);
#pragma GCC unroll 4
                for (Size j = 0; j < i; ++j) add_conj_product(a[i * d + j], own, h[r * d + j]);
            }
            a[i * d + i].re = norm, power += norm;
        }
        V load = splat(T(clamp(variance_, LEAST_LOAD, sizeof(T) == 4 ? 1e30 : 1e300)));
        load = where(power * T(RELATIVE_LOAD) > load, power * T(RELATIVE_LOAD), load);

        // A = L D L^H in place, with 1 / D on the diagonal; and b becomes L^-1 b.
#pragma GCC unroll 4
        for (Size p = 0; p < d; ++p) {
            const V inverse = a[p * d + p].re = 1 / (a[p * d + p].re + load);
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

        // With m, column i of L^-1: (A^-1)_ii = m^H D^-1 m, and (A^-1 H^H y)_i = m^H D^-1 b.
        auto resolved = (power > T(LEAST_POWER)) & (power < T(MOST_POWER));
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
            const V missed = load * diagonal, gain = 1 - missed, unbias = 1 / gain;
            resolved &= (gain > T(LEAST_GAIN)) & (diagonal > 0) & (diagonal * power < T(WORST_CONDITION));
            resolved &= abs2(symbol) < T(MOST_POWER);
            x_[i] = where(gain > T(NO_GAIN), symbol * unbias, C{});
            errors += where(gain > T(NO_GAIN), missed * unbias, V{} + 1);
        }
        return resolved;
    }

    Array<C> y_, h_, work_, x_;
    double variance_;
};

// Equalizes single-precision cells in double precision, once a vector's worth of them has been collected.
class Promoted {
  public:
    Promoted(In<c64, 2> y, In<c64, 2> h, Span<c64, 2> x, double variance)
        : exact(y.shape[1], x.shape[1], variance), y_(y), h_(h), x_(x) {}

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
        exact.run(y, h, rows, count_, x);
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
    Size cells_[BLOCK], count_ = 0;
};

}  // namespace

template <class T>
std::pair<Array<Complex<T>, 2>, double> equalize(In<Complex<T>, 2> received, In<Complex<T>, 3> channel,
                                                 In<bool> wanted, double variance) {
    const auto [cells, rx, layers] = channel.shape;
    REQUIRE(rx > 0 && layers > 0 && received.has_shape(cells, rx) && wanted.has_shape(cells));
    const auto matrices = channel.reshape(cells, rx * layers);
    const auto* marks = reinterpret_cast<const unsigned char*>(wanted.data);
    Array<Complex<T>, 2> symbols(cells, layers);
    Equalizer<T> equalizer(rx, layers, variance);
    const auto run = [&, cells = cells](auto retry) {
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
            const auto coarse = equalizer.run(received, matrices, chosen, count, symbols);
            if (!any(coarse)) continue;
            for (Size i = 0; i < count; ++i) {
                if (coarse[i]) retry(chosen[i]);
            }
        }
    };
    if constexpr (sizeof(T) == 4) {
        Promoted promoted(received, matrices, symbols, variance);
        run([&](Size cell) { promoted.add(cell); });
        promoted.finish();
        equalizer.error += promoted.exact.error;
    } else {
        run([](Size) {});
    }
    return {std::move(symbols), equalizer.error};
}

template std::pair<Array<c64, 2>, double> equalize(In<c64, 2>, In<c64, 3>, In<bool>, double);
template std::pair<Array<c128, 2>, double> equalize(In<c128, 2>, In<c128, 3>, In<bool>, double);

}  // namespace prgsync
