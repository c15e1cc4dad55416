#include "kernels/joint_filter.h"

#include "kernels/products.h"

namespace prgsync {

std::pair<Array<c128, 2>, Array<double>> factor_correlation(In<c128, 3> blocks, In<Size, 2> which,
                                                            In<double> gain, double tolerance) {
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
    return {std::move(rows), std::move(left)};
}

Array<double, 4> pose_laplacians(In<c128, 3> blocks, In<Size, 3> which, In<double, 2> gains,
                                 In<double, 2> values, In<c128, 3> vectors, In<double> snr) {
    const Size kinds = which.len(), width = which.shape[1], size = blocks.shape[1], rank = values.shape[1];
    REQUIRE(size > 0 && blocks.shape[2] == size && which.shape[2] == width &&
            all_below(which.flat(), blocks.len()));
    REQUIRE(gains.has_shape(kinds, width * size) && values.len() == kinds);
    REQUIRE(vectors.has_shape(kinds, width * size, rank));
    auto out = zeros<double>(2, kinds, width, width);
    // Row (b, n) holds the conjugate of row b of Q diag(passed_n) for one member, times its gain.
    Array<c128, 3> weighted(rank, size, 2);
    Array<c128, 2> filtered(width * size, 2 * size);
    Array<double, 2> passed(rank, 2);
    for (Size kind = 0; kind < kinds; ++kind) {
        passed.clear();
        for (Size k = 0; k < rank; ++k) {
            for (double s : snr) {
                const double kept = 1 / (values(kind, k) * s + 1);
                passed(k, 0) += (1 - kept) * s, passed(k, 1) += (1 - kept * kept) * s;
            }
        }
        for (Size j = 1; j < width; ++j) {
            for (Size k = 0; k < rank; ++k) {
                for (Size b = 0; b < size; ++b) {
                    const c128 entry = conj(vectors(kind, j * size + b, k)) * gains(kind, j * size + b);
                    for (Size n = 0; n < 2; ++n) weighted(k, b, n) = entry * passed(k, n);
                }
            }
            multiply(factor(vectors[kind].slice(0, j * size)), weighted.reshape(rank, 2 * size),
                     filtered.slice(0, j * size));
            for (Size i = 0; i < j; ++i) {
                const In<c128, 2> block = blocks[which(kind, i, j)];
                double ties[2] = {};
                for (Size a = 0; a < size; ++a) {
                    double first = 0, second = 0;
                    for (Size b = 0; b < size; ++b) {
                        first += dot(block(a, b), filtered(i * size + a, 2 * b));
                        second += dot(block(a, b), filtered(i * size + a, 2 * b + 1));
                    }
                    ties[0] += first * gains(kind, i * size + a),
                        ties[1] += second * gains(kind, i * size + a);
                }
                for (Size n = 0; n < 2; ++n) {
                    out(n, kind, i, j) = out(n, kind, j, i) = -ties[n];
                    out(n, kind, i, i) += ties[n], out(n, kind, j, j) += ties[n];
                }
            }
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
            const T *own = values[patches.kinds[patch]][j].data, weight = patches.weights(patch, j);
            T* total = out[patches.members(patch, j)].data;
#pragma omp simd
            for (Size e = 0; e < values.shape[2]; ++e) total[e] += weight * own[e];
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

Array<double, 2> assemble_band(In<double, 3> blocks, In<Size, 2> places, In<Size> kinds, Size count) {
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
    return band;
}

}  // namespace prgsync
