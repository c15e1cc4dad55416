#include "kernels/estimation/scores.h"

#include "kernels/simd/products.h"

namespace prgsync {
namespace {

template <class T>
void interpolate(const T* a, const T* b, T weight, Size n, T* out) {
#pragma omp simd
    for (Size e = 0; e < n; ++e) out[e] = a[e] + weight * (b[e] - a[e]);
}

}  // namespace

std::pair<Array<c64, 4>, Array<double, 3>> shrink(In<c64, 4> z, In<double, 2> gain, In<double> scales) {
    const auto [count, size, columns, d] = z.shape;
    REQUIRE(gain.has_shape(count, size) && scales.has_shape(columns));
    auto out = empty_like(z);
    Array<double, 3> variance(count, size, columns);
    const Size row = 2 * columns * d;
    Array<float, 2> factors(size, row);
    for (Size i = 0; i < count; ++i) {
        for (Size k = 0; k < size; ++k) {
            const double g = gain(i, k);
            const bool as_before = i && g == gain(i - 1, k);  // Most PRGs are of one kind.
            for (Size c = 0; c < columns; ++c) {
                variance(i, k, c) = as_before ? variance(i - 1, k, c) : scales[c] / (scales[c] * g * g + 1);
                for (Size e = 0; e < 2 * d && !as_before; ++e)
                    factors(k, 2 * c * d + e) = float(variance(i, k, c) * g);
            }
        }
        const float* from = reals(z[i].data);
        float* to = reals(out[i].data);
#pragma omp simd
        for (Size e = 0; e < factors.size(); ++e) to[e] = from[e] * factors.data[e];
    }
    return {std::move(out), std::move(variance)};
}

std::tuple<double, double, Array<double>, Array<double>> score(In<c64, 4> z, In<double, 2> gain,
                                                               In<c64, 4> estimate, In<double, 3> variance) {
    const auto [count, size, columns, d] = z.shape;
    REQUIRE(gain.has_shape(count, size) && estimate.shaped_like(z) &&
            variance.has_shape(count, size, columns));
    Array<double> risks(count), freedoms(count);
    double residual = 0, freedom = 0;
    for (Size i = 0; i < count; ++i) {
        double squares = 0, spent = 1e-30;
        for (Size k = 0; k < size; ++k) {
            const double g = gain(i, k);
            squares += distance2(z[i][k].data, float(g), estimate[i][k].data, columns * d);
            double total = 0;
            for (double value : variance[i][k]) total += value;
            spent += double(d) * g * g * total;
        }
        risks[i] = squares + 2 * spent, freedoms[i] = spent;
        residual += squares, freedom += spent;
    }
    return {residual, freedom, std::move(risks), std::move(freedoms)};
}

std::pair<Array<double, 3>, double> add_freedom(In<double, 3> variance, In<double> absorbed,
                                                In<double, 3> single_variance, In<double> single_freedom,
                                                In<double, 2> gain, Size layers) {
    const auto [count, size, columns] = variance.shape;
    REQUIRE(single_variance.shaped_like(variance) && gain.has_shape(count, size));
    REQUIRE(absorbed.has_shape(count) && single_freedom.has_shape(count));
    auto out = empty_like(variance);
    double freedom = 0;
    for (Size i = 0; i < count; ++i) {
        const double added = min(absorbed[i] / single_freedom[i], 1.0);
        for (Size k = 0; k < size; ++k) {
            double total = 0;
            for (Size c = 0; c < columns; ++c)
                total += out(i, k, c) = variance(i, k, c) + added * single_variance(i, k, c);
            freedom += double(layers) * gain(i, k) * gain(i, k) * total;
        }
    }
    return {std::move(out), freedom};
}

std::tuple<Array<c64, 4>, Array<double, 3>, Array<double>, Array<double>> blend(Candidate a, Candidate b,
                                                                                In<double, 2> gain,
                                                                                Size grid_columns,
                                                                                Size reach) {
    const auto [count, size, columns, d] = a.estimate.shape;
    REQUIRE(b.estimate.shaped_like(a.estimate) && gain.has_shape(count, size));
    REQUIRE(a.variance.has_shape(count, size, columns) && b.variance.shaped_like(a.variance));
    REQUIRE(a.risks.has_shape(count) && b.risks.has_shape(count));
    REQUIRE(0 < grid_columns && grid_columns <= count && count % grid_columns == 0 && 0 <= reach);
    const Size rows = count / grid_columns;
    reach = min(reach, count);

    auto distances = zeros<double>(count);
    auto sums = zeros<c128>(rows + 1, grid_columns + 1);  // Running sums of b's advantage + j distance.
    for (Size i = 0; i < count; ++i) {
        for (Size k = 0; k < size; ++k) {
            distances[i] += gain(i, k) * gain(i, k) *
                            distance2(a.estimate[i][k].data, 1, b.estimate[i][k].data, columns * d);
        }
        const Size r = i / grid_columns, c = i % grid_columns;
        sums(r + 1, c + 1) =
            c128{a.risks[i] - b.risks[i], distances[i]} + sums(r, c + 1) + sums(r + 1, c) - sums(r, c);
    }

    auto estimate = empty_like(a.estimate);
    auto variance = empty_like(a.variance);
    Array<double> risks(count), weights(count);
    for (Size i = 0; i < count; ++i) {
        const Size r = i / grid_columns, top = max<Size>(r - reach, 0), bottom = min(r + reach + 1, rows);
        const Size c = i % grid_columns, left = max<Size>(c - reach, 0),
                   right = min(c + reach + 1, grid_columns);
        const c128 pooled = sums(bottom, right) - sums(top, right) - sums(bottom, left) + sums(top, left);
        const double w = weights[i] =
            clamp(0.5 + 0.5 * pooled.re / (__builtin_fabs(pooled.im) + 1e-9), 0.0, 1.0);
        risks[i] = a.risks[i] + w * (b.risks[i] - a.risks[i] - (1 - w) * distances[i]);
        interpolate(reals(a.estimate[i].data), reals(b.estimate[i].data), float(w), 2 * size * columns * d,
                    reals(estimate[i].data));
        interpolate(a.variance[i].data, b.variance[i].data, w, size * columns, variance[i].data);
    }
    return {std::move(estimate), std::move(variance), std::move(risks), std::move(weights)};
}

}  // namespace prgsync
