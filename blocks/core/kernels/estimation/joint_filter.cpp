#include "kernels/estimation/joint_filter.h"

#include "kernels/simd/products.h"

namespace prgsync {

Array<c128, 3> lagged_blocks(In<c128, 3> analysis, In<Size, 2> pairs, In<c128> lags) {
    const auto [kinds, size, width] = analysis.shape;
    const Size count = pairs.len(), last = lags.len() - 1;
    REQUIRE(analysis.size() > 0 && pairs.shape[1] == 3 && last >= 0);
    Array<c128, 3> out(2 * count, size, size);
    Array<c128, 2> right(width, size), product(width, size);
    Array<c128> diagonals(2 * width - 1);
    for (Size n = 0; n < count; ++n) {
        REQUIRE(all_below(pairs[n].slice(0, 2), kinds));
        const Size shift = clamp(pairs(n, 2), -last - width, last + width);
        for (Size e = 0; e < diagonals.len(); ++e) {
            const Size lag = clamp(shift + e - (width - 1), -last, last);
            diagonals[e] = lag < 0 ? conj(lags[-lag]) : lags[lag];
        }
        write_adjoint(analysis[pairs(n, 1)], right);
        multiply(Factor<c128>{&diagonals[width - 1], width, width, 1, -1, false}, right, product);
        multiply(factor(analysis[pairs(n, 0)]), product, out[n]);
        write_adjoint(out[n], out[count + n]);
    }
    return out;
}

std::tuple<Array<c128, 2>, Array<double>, Array<c128, 2>> factor_correlation(In<c128, 3> blocks,
                                                                             In<Size, 2> which,
                                                                             In<double> gain,
                                                                             double tolerance) {
    const Size size = blocks.shape[1], width = which.len(), n = gain.len();
    REQUIRE(n > 0 && n == width * size && blocks.shape[2] == size);
    REQUIRE(which.has_shape(width, width) && all_below(which.flat(), blocks.len()));
    Array<double> left(n);
    for (Size i = 0; i < n; ++i) left[i] = blocks(which(i / size, i / size), i % size, i % size).re;
    Array<c128, 2> rows(min<Size>(n, 32), n);
    Size rank = 0;
    for (; rank < n; ++rank) {
        Size pivot = 0;
        double largest = 0;
        for (Size i = 0; i < n; ++i) {
            if (const double seen = left[i] * gain[i] * gain[i]; seen > largest) largest = seen, pivot = i;
        }
        if (largest <= max(tolerance, 0.0)) break;
        if (rank == rows.len()) {
            Array<c128, 2> more(2 * rank, n);
            std::memcpy(more.data, rows.data, rows.size() * sizeof(c128));
            rows = std::move(more);
        }
        const Span<c128> row = rows[rank];
        for (Size member = 0; member < width; ++member) {
            for (Size k = 0; k < size; ++k)
                row[member * size + k] = blocks(which(member, pivot / size), k, pivot % size);
        }
        for (Size k = 0; k < rank; ++k) add_scaled(row.data, -conj(rows(k, pivot)), rows[k].data, n);
        const double scale = 1 / __builtin_sqrt(left[pivot]);
        for (Size i = 0; i < n; ++i) row[i] *= scale, left[i] = max(left[i] - abs2(row[i]), 0.0);
        left[pivot] = 0;
    }
    rows.shape[0] = rank;
    Array<c128, 2> weighted(n, rank), gram(rank, rank);
    for (Size i = 0; i < n; ++i) {
        for (Size k = 0; k < rank; ++k) weighted(i, k) = rows(k, i) * (gain[i] * gain[i]);
    }
    multiply(factor(rows).transposed().adjoint(), weighted, gram);
    return {std::move(rows), std::move(left), std::move(gram)};
}

std::pair<Array<c128, 2>, Array<c128, 2>> filter_vectors(In<c128, 2> rows, In<double> gain, In<double> values,
                                                         In<c128, 2> vectors) {
    const Size n = gain.len(), rank = values.len();
    REQUIRE(rows.shape[1] == n && vectors.has_shape(rank, rows.len()));
    Array<c128, 2> roots(rank, n), q(n, rank), s(n, rank);
    multiply(factor(vectors), rows, roots);
    for (Size k = 0; k < rank; ++k) {
        const double length = __builtin_sqrt(values[k]), inverse = 1 / length;
        for (Size i = 0; i < n; ++i)
            q(i, k) = roots(k, i) * (gain[i] * inverse), s(i, k) = roots(k, i) * length;
    }
    return {std::move(q), std::move(s)};
}

Array<double, 4> pose_laplacians(In<c128, 3> blocks, In<Size, 3> which, In<double, 2> gains,
                                 In<double, 2> values, In<c128, 3> vectors, In<double> snr) {
    const Size kinds = which.len(), width = which.shape[1], size = blocks.shape[1], rank = values.shape[1];
    REQUIRE(size > 0 && blocks.shape[2] == size && which.shape[2] == width &&
            all_below(which.flat(), blocks.len()));
    REQUIRE(gains.has_shape(kinds, width * size) && values.len() == kinds);
    REQUIRE(vectors.has_shape(kinds, width * size, rank));
    auto out = zeros<double>(2, kinds, width, width);
    // The lanes hold eigenvalues. The tie of i and j is the sum over them of passed_n Re(q_i^H W_ij q_j), q =
    // G Q.
    const Size runs = ceil_div(rank, WIDTH<double>);
    Array<Complex<Doubles>, 3> q(width, runs, size);
    Array<Doubles, 2> passed(runs, 2);
    for (Size kind = 0; kind < kinds; ++kind) {
        passed.clear();
        for (Size run = 0, k = 0; run < runs; ++run, k += WIDTH<double>) {
            for (double s : snr) {
                const Doubles kept = 1 / (load(&values(kind, k), rank - k) * s + 1);
                passed(run, 0) += (1 - kept) * s, passed(run, 1) += (1 - kept * kept) * s;
            }
            for (Size row = 0; row < width * size; ++row) {
                q(row / size, run, row % size) = load(&vectors(kind, row, k), rank - k) * gains(kind, row);
            }
        }
        for (Size j = 1; j < width; ++j) {
            for (Size i = 0; i < j; ++i) {
                const c128* block = blocks[which(kind, i, j)].data;
                Doubles ties[2] = {};
                for (Size run = 0; run < runs; ++run) {
                    const Complex<Doubles>*left = q[i][run].data, *right = q[j][run].data;
                    Doubles tie{};
                    for (Size a = 0; a < size; ++a) {
                        Complex<Doubles> product{};
                        for (Size b = 0; b < size; ++b) add_product(product, block[a * size + b], right[b]);
                        tie += dot(left[a], product);
                    }
                    ties[0] += tie * passed(run, 0), ties[1] += tie * passed(run, 1);
                }
                for (Size n = 0; n < 2; ++n) {
                    const double tie = lane_sum(ties[n]);
                    out(n, kind, i, j) = out(n, kind, j, i) = -tie;
                    out(n, kind, i, i) += tie, out(n, kind, j, j) += tie;
                }
            }
        }
    }
    return out;
}

Array<double, 2> pose_freedom(In<double, 4> laplacians, double ridge) {
    const Size kinds = laplacians.shape[1], n = laplacians.shape[2];
    REQUIRE(laplacians.has_shape(2, kinds, n, n));
    auto out = zeros<double>(kinds, n);
    for (Size kind = 0; kind < kinds; ++kind) {
        const auto a = copy(laplacians[0][kind]);
        for (Size p = 0; p < n; ++p) a(p, p) += ridge;
        invert(a);
        for (Size i = 0; i < n; ++i) {
            for (Size j = 0; j < n; ++j) out(kind, i) += a(i, j) * laplacians(1, kind, i, j);
            out(kind, i) = clamp(out(kind, i), 0.0, 1.0);
        }
    }
    return out;
}

template <class T>
Array<T, 2> average_patches(In<T, 3> values, Patches patches, Size count) {
    patches.check(count, values.len());
    REQUIRE(values.shape[1] == patches.members.shape[1]);
    auto out = zeros<T>(count, values.shape[2]);
    for (Size patch = 0; patch < patches.kinds.len(); ++patch) {
        for (Size j = 0; j < values.shape[1]; ++j) {
            add_scaled(out[patches.members(patch, j)].data, T(patches.weights(patch, j)),
                       values[patches.kinds[patch]][j].data, values.shape[2]);
        }
    }
    return out;
}

template Array<float, 2> average_patches(In<float, 3>, Patches, Size);
template Array<double, 2> average_patches(In<double, 3>, Patches, Size);

Array<double, 3> posterior_variance(In<c128, 3> synthesis, In<double, 2> unseen, In<double, 2> values,
                                    In<double> scales) {
    const auto [kinds, rows, rank] = synthesis.shape;
    const Size columns = scales.len();
    REQUIRE(unseen.has_shape(kinds, rows) && values.has_shape(kinds, rank));
    Array<double, 3> out(kinds, rows, columns);
    Array<Doubles> left(rank);  // The lanes hold columns.
    for (Size kind = 0; kind < kinds; ++kind) {
        for (Size first = 0; first < columns; first += WIDTH<double>) {
            const Doubles s = load(&scales[first], columns - first);
            for (Size k = 0; k < rank; ++k)
                left[k] = 1 / ((values(kind, k) + 1e-300) * (s * values(kind, k) + 1));
            for (Size row = 0; row < rows; ++row) {
                Doubles total = splat(unseen(kind, row));
                for (Size k = 0; k < rank; ++k) total += left[k] * abs2(synthesis(kind, row, k));
                store(&out(kind, row, first), s * total, columns - first);
            }
        }
    }
    return out;
}

Array<float, 2> factor_band(In<double, 3> blocks, In<Size, 2> places, In<Size> kinds, Size count,
                            double ridge) {
    const Size width = places.shape[1];
    REQUIRE(blocks.shape[1] == width && blocks.shape[2] == width && kinds.has_shape(places.len()));
    REQUIRE(all_below(places.flat(), count) && all_below(kinds, blocks.len()));
    Size reach = 0;
    for (Size patch = 0; patch < places.len(); ++patch) {
        Size lowest = count, highest = 0;
        for (Size place : places[patch]) lowest = min(lowest, place), highest = max(highest, place);
        reach = max(reach, highest - lowest);
    }
    auto band = zeros<double>(count, reach + 1);
    for (Size patch = 0; patch < places.len(); ++patch) {
        for (Size a = 0; a < width; ++a) {
            for (Size b = 0; b < width; ++b) {
                const Size i = places(patch, a), j = places(patch, b);
                if (j >= i) band(i, j - i) += blocks(kinds[patch], a, b);
            }
        }
    }
    Array<float, 2> out(count, reach + 1), diagonal(count, 1);
    for (Size i = 0; i < count; ++i)
        diagonal(i, 0) = float(__builtin_sqrt(__builtin_fabs(band(i, 0) += ridge)));
    for (Size i = 0; i < count; ++i) {
        const Span<double> column = band[i];
        if (!(column[0] > 0)) return diagonal;
        const double inverse = 1 / __builtin_sqrt(column[0]);
        for (Size k = 0; k <= reach; ++k) out(i, k) = float(column[k] *= inverse);
        for (Size k = 1; k <= min(reach, count - 1 - i); ++k)
            add_scaled(band[i + k].data, -column[k], &column[k], reach + 1 - k);
    }
    return out;
}

}  // namespace prgsync
