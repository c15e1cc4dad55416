#include "kernels/estimation/learning.h"

#include "kernels/simd/products.h"

namespace prgsync {
namespace {

// A PRG whose residual has fewer degrees of freedom than this says nothing of the noise.
constexpr double LEAST_FREEDOM = 0.05;

// A ratio that a mean of that many squares almost never reaches by chance: 40% for the misfit of the spectra,
// six standard deviations, and a term for the long tail of few squares.
double beyond_chance(double freedom) { return 1.4 + 6 / __builtin_sqrt(freedom) + 12 / freedom; }

}  // namespace

std::pair<Array<c128, 2>, Size> pilot_moments(In<c64, 3> samples, In<Size> prgs, In<double, 2> weights) {
    const auto [n, groups, rx] = samples.shape;
    REQUIRE(prgs.has_shape(groups) && all_below(prgs, weights.len()) && weights.shape[1] == rx);
    constexpr Size width = WIDTH<double>;
    const Size entries = groups * rx, vectors = ceil_div(entries, width);
    Array<double> roots(entries);
    Size used = 0;
    for (Size g = 0; g < groups; ++g) {
        for (Size r = 0; r < rx; ++r) {
            roots[g * rx + r] = __builtin_sqrt(weights(prgs[g], r)), used += weights(prgs[g], r) > 0;
        }
    }
    Array<Complex<Doubles>, 2> y(n, vectors);
    Array<c128> row(entries);
    for (Size i = 0; i < n; ++i) {
        const float* narrow = reals(samples[i].data);
#pragma omp simd
        for (Size e = 0; e < 2 * entries; ++e) reals(row.data)[e] = narrow[e];
        for (Size v = 0, e = 0; v < vectors; ++v, e += width)
            y(i, v) = load(&row[e], entries - e) * load(&roots[e], entries - e);
    }
    Array<c128, 2> sums(n, n);
    for (Size i = 0; i < n; ++i) {
        for (Size j = 0; j <= i; ++j) {
            Complex<Doubles> total{};
            for (Size v = 0; v < vectors; ++v) total += y(i, v) * conj(y(j, v));
            sums(i, j) = lane_sum(total), sums(j, i) = conj(sums(i, j));
        }
        sums(i, i).im = 0;
    }
    return {std::move(sums), used};
}

void add_residuals(In<c128, 2> filter, In<c64, 3> samples, In<Size> prgs, Span<double, 2> energy,
                   Span<double> expected) {
    const auto [n, groups, rx] = samples.shape;
    REQUIRE(filter.has_shape(n, n) && energy.has_shape(expected.len(), rx));
    REQUIRE(prgs.has_shape(groups) && all_below(prgs, expected.len()));
    Array<c64, 2> narrow(n, n);
    double freedom = 0;
    for (Size e = 0; e < n * n; ++e) narrow.data[e] = cast<float>(filter.data[e]);
    for (Size i = 0; i < n; ++i) freedom += filter(i, i).re;
    const Size entries = groups * rx;
    Array<Lanes, 2> y(n, 1), left(n, 1);
    Array<float> squares(entries);
    for (Size e = 0; e < entries; e += LANES) {
        for (Size i = 0; i < n; ++i) y(i, 0) = load(samples[i].data + e, entries - e);
        multiply(factor(narrow), y, left);
        Floats total{};
        for (const Lanes& entry : left) total += abs2(entry);
        store(&squares[e], total, entries - e);
    }
    for (Size g = 0; g < groups; ++g) {
        expected[prgs[g]] += freedom;
        for (Size r = 0; r < rx; ++r) energy(prgs[g], r) += squares[g * rx + r];
    }
}

double positive_median(In<double> values) {
    Array<double> kept(values.len());
    Size count = 0;
    for (double value : values) {
        if (value > 0) kept[count++] = value;
    }
    if (!count) return 0;
    const Size middle = (count - 1) / 2;
    for (Size low = 0, high = count - 1; low < high;) {  // Hoare's selection.
        const double pivot = kept[middle];
        Size i = low, j = high;
        while (i <= j) {
            while (kept[i] < pivot) ++i;
            while (pivot < kept[j]) --j;
            if (i <= j) std::swap(kept[i++], kept[j--]);
        }
        if (j < middle) low = i;
        if (middle < i) high = j;
    }
    return kept[middle];
}

std::pair<Array<double>, Array<double>> noise_profile(In<double, 2> energy, In<double> expected,
                                                      bool by_antenna) {
    const auto [count, rx] = energy.shape;
    REQUIRE(expected.has_shape(count));
    Array<double> typical(rx), level(rx), excess(count), each(count);
    double alive = 0;
    for (Size r = 0; r < rx; ++r) {
        for (Size i = 0; i < count; ++i)
            each[i] = expected[i] > LEAST_FREEDOM ? energy(i, r) / expected[i] : 0;
        typical[r] = positive_median(each), alive += typical[r] > 0;
    }
    auto sums = zeros<double>(rx);
    double freedom = 1e-30;
    for (Size i = 0; i < count; ++i) {
        excess[i] = 1;
        if (!(expected[i] > LEAST_FREEDOM && alive > 0)) continue;
        double mean = 0, largest = 0;
        for (Size r = 0; r < rx; ++r) {
            const double relative = typical[r] > 0 ? energy(i, r) / (expected[i] * typical[r]) : 0;
            mean += relative / alive, largest = max(largest, relative);
        }
        if (mean > beyond_chance(expected[i] * alive) || largest > beyond_chance(expected[i])) {
            excess[i] = __builtin_exp2(max(__builtin_ceil(__builtin_log2(mean)), 1.0));
        } else if (mean > 0) {
            freedom += expected[i];
            for (Size r = 0; r < rx; ++r) sums[r] += energy(i, r);
        }
    }
    double lowest = __builtin_inf(), highest = 0;
    for (double total : sums) {
        if (total > 0) lowest = min(lowest, total), highest = max(highest, total);
    }
    const bool uneven = by_antenna && highest > lowest * beyond_chance(freedom);
    for (Size r = 0; r < rx; ++r) level[r] = uneven && sums[r] > 0 ? sums[r] / lowest : 1;
    return {std::move(level), std::move(excess)};
}

}  // namespace prgsync
