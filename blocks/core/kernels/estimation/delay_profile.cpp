// The paths that aligned PRGs show. `prgsync.sync.learning.delay_profile` has the model.
#include "kernels/estimation/learning.h"
#include "kernels/simd/products.h"

namespace prgsync {
namespace {

// Rows are padded to strips of four vectors, whose sums stay in registers.
constexpr Size STRIP = 4, STRIP_REALS = STRIP * WIDTH<double>;

// out[strip] += the sum of weights[k] rows[k, strip], over k from `first` up to `last`.
void add_rows(In<Doubles, 3> rows, Size strip, const double* weights, Size first, Size last,
              Span<Doubles, 2> out) {
    Doubles totals[STRIP];
    std::memcpy(totals, out[strip].data, sizeof totals);
    for (Size k = first; k < last; ++k) {
#pragma GCC unroll 4
        for (Size v = 0; v < STRIP; ++v) totals[v] += rows(k, strip, v) * weights[k];
    }
    std::memcpy(out[strip].data, totals, sizeof totals);
}

// A matrix of reals with padded rows, which starts as 0.
struct Padded : Array<Doubles, 3> {
    Padded(Size rows, Size columns) : Array(zeros<Doubles>(rows, ceil_div(columns, STRIP_REALS), STRIP)) {}
    double* row(Size i) const { return reinterpret_cast<double*>((*this)[i].data); }
};

// One round, on the gains scaled to unit variance. Their precision is I + P^(1/2) G P^(1/2) = L L^T, so their
// means are L^-T L^-1 P^(1/2) matched, and their variances are the squared norms of the columns of L^-1.
void reweigh(In<double> products, In<Size> paths, In<c128, 2> matched, Span<double> powers) {
    const Size n = paths.len(), parts = 2 * matched.shape[1];
    Array<double> roots(n), column(n);
    for (Size i = 0; i < n; ++i) roots[i] = __builtin_sqrt(powers[i]);
    const Padded upper(n, n), inverse(n, n), solved(n, parts), mean(1, parts);
    for (Size i = 0; i < n; ++i) {  // Row i of L^T, of L^-1, and of L^-1 P^(1/2) matched.
        for (Size j = i; j < n; ++j) upper.row(i)[j] = roots[i] * roots[j] * products[paths[j] - paths[i]];
        upper.row(i)[i] += 1, inverse.row(i)[i] = 1;
        add_scaled(solved.row(i), roots[i], reals(matched[i].data), parts);
        for (Size k = 0; k < i; ++k) column[k] = -upper.row(k)[i];
        const Size own = i / STRIP_REALS;
        for (Size s = own; s < upper.shape[1]; ++s) add_rows(upper, s, column.data, 0, i, upper[i]);
        for (Size s = 0; s <= own; ++s) add_rows(inverse, s, column.data, s * STRIP_REALS, i, inverse[i]);
        for (Size s = 0; s < solved.shape[1]; ++s) add_rows(solved, s, column.data, 0, i, solved[i]);
        const double scale =
            1 / __builtin_sqrt(max(upper.row(i)[i], 1.0));  // Only rounding takes it below 1.
        for (Size j = own * STRIP_REALS; j < i; ++j) upper.row(i)[j] = 0;
        for (const Padded* matrix : {&upper, &inverse, &solved}) {
            for (Doubles& entry : (*matrix)[i]) entry *= scale;
        }
    }
    for (Size j = 0; j < n; ++j) {
        double variance = 0;
        for (Size k = j; k < n; ++k) column[k] = inverse.row(k)[j], variance += column[k] * column[k];
        mean.clear();
        for (Size s = 0; s < solved.shape[1]; ++s) add_rows(solved, s, column.data, j, n, mean[0]);
        Doubles energy{};
        for (const Doubles& entry : mean) energy += entry * entry;
        powers[j] *= lane_sum(energy) / (double(matched.shape[1]) * max(1 - variance, 1e-9));
    }
}

}  // namespace

Array<c64, 3> unsmoothed_cells(In<c64, 4> z, In<c64, 4> c, In<double, 2> gain, In<c64, 3> rotations,
                               In<Size> columns, In<c128, 3> basis, In<Size> kinds, double least) {
    const auto [count, size, all, d] = z.shape;
    REQUIRE(c.shaped_like(z) && gain.has_shape(count, size) && rotations.has_shape(count, d, d));
    REQUIRE(all_below(columns, all) && basis.shape[2] == size && kinds.has_shape(count) &&
            all_below(kinds, basis.len()));
    const Size cells = basis.shape[1], used = columns.len();
    Array<c64, 3> narrow(basis.len(), cells, size), out(count, cells, used * d);
    auto blind = zeros<double>(basis.len(), size);
    for (Size e = 0; e < basis.size(); ++e) {
        narrow.data[e] = cast<float>(basis.data[e]);
        blind(e / (cells * size), e % size) += least * abs2(basis.data[e]);
    }
    Array<c64, 2> raw(size * used, d), aligned(size * used, d);
    for (Size i = 0; i < count; ++i) {
        for (Size k = 0; k < size; ++k) {
            const double g = gain(i, k), trust = g / (g * g + blind(kinds[i], k) + 1e-30);
            for (Size n = 0; n < used; ++n) {
                for (Size layer = 0; layer < d; ++layer) {
                    raw(k * used + n, layer) = c(i, k, columns[n], layer) * float(1 - g * trust) +
                                               z(i, k, columns[n], layer) * float(trust);
                }
            }
        }
        multiply(factor(raw), rotations[i], aligned);
        multiply(factor(narrow[kinds[i]]), aligned.reshape(size, used * d), out[i]);
    }
    return out;
}

// The window is three taps on the DFT, and its mean square is 1.5.
Array<double> tapered_power(In<c128, 2> spectrum, Size step) {
    const auto [count, size] = spectrum.shape;
    REQUIRE(count > 0 && 0 < step && step <= size);
    auto power = zeros<double>(size);
    Array<c128> wrapped(size + 2 * step);
    for (Size row = 0; row < count; ++row) {
        std::memcpy(&wrapped[0], &spectrum(row, size - step), step * sizeof(c128));
        std::memcpy(&wrapped[step], &spectrum(row, 0), size * sizeof(c128));
        std::memcpy(&wrapped[step + size], &spectrum(row, 0), step * sizeof(c128));
        for (Size j = 0; j < size; j += WIDTH<double>) {
            const auto tap = [&, left = size - j](Size n) { return load(&wrapped[j + n * step], left); };
            const Doubles own = abs2(tap(1) - (tap(0) + tap(2)) * 0.5) * (1 / (1.5 * double(count)));
            store(&power[j], load(&power[j], size - j) + own, size - j);
        }
    }
    return power;
}

Array<double> learn_paths(In<double> products, In<Size> paths, In<double> powers, In<c128, 2> matched,
                          Size rounds, double faint) {
    Size n = paths.len();
    REQUIRE(powers.has_shape(n) && matched.len() == n && matched.shape[1] > 0 &&
            all_below(paths, products.len()));
    for (Size i = 1; i < n; ++i) REQUIRE(paths[i - 1] < paths[i]);
    const auto live = copy(paths);
    const auto power = copy(powers);
    const auto seen = copy(matched);
    for (Size round = 0; round < rounds; ++round) {
        reweigh(products, live.slice(0, n), seen.slice(0, n), power.slice(0, n));
        const Size before = std::exchange(n, 0);
        for (Size i = 0; i < before; ++i) {
            if (!(power[i] > faint)) continue;
            std::memmove(seen[n].data, seen[i].data, seen[i].size() * sizeof(c128));
            live[n] = live[i], power[n] = power[i], ++n;
        }
    }
    auto out = zeros<double>(products.len());
    for (Size i = 0; i < n; ++i) out[live[i]] = power[i];
    return out;
}

}  // namespace prgsync
