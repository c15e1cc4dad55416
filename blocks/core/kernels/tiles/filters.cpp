// LMMSE in single tiles and in windows of them, each with the log density of its data.
#include <algorithm>

#include "kernels/tiles/lanes.h"

namespace prgsync {
namespace {

constexpr double FAINT = 0.05;  // A mode with less power than this, over the noise, is not estimated.

void check(const Tiles& tiles, const Shape& s, Size count) {
    const Size modes = tiles.energy.len();
    REQUIRE(0 < count && count <= min(modes, s.modes) && tiles.energy.shape[1] == s.tiles);
    REQUIRE(tiles.shares.has_shape(4, modes, s.tiles) && tiles.gains.has_shape(s.size, s.tiles) &&
            tiles.scales.has_shape(modes, s.rx));
}

// The tiles of a window.
Size check(const Modes& modes, In<Size> starts, const Shape& s) {
    const Size padded = modes.vectors.shape[3], length = padded - 2 * LANES;
    REQUIRE(length > 0 && modes.vectors.has_shape(modes.values.len(), s.size, 2, padded));
    REQUIRE(modes.unseen.has_shape(s.size, padded) && all_below(starts, s.tiles - length + 1));
    return length;
}

// A window's part of a block: its vectors are read from where the block's first lane lies in them.
struct Overlap {
    const float* data;
    Size padded;

    Overlap(const Modes& modes, Size start, Size block)
        : data(modes.vectors.data + LANES + block * LANES - start), padded(modes.vectors.shape[3]) {}
    // Row m * coefficients + k.
    PRGSYNC_INLINE Lanes operator[](Size row) const {
        return {load(data + 2 * row * padded), load(data + (2 * row + 1) * padded)};
    }
};

template <Size Strip>
PRGSYNC_INLINE void project(In<Lanes, 5> t, const Modes& modes, Size start, Size length, Size j, Size m,
                            Size e, c64* out) {
    const Size size = t.shape[2], entries = t.shape[3] * t.shape[4];
    Lanes sums[Strip] = {};
    for (Size n = start / LANES; n * LANES < start + length; ++n) {
        const Overlap u(modes, start, n);
        const Lanes* x = t[n][j].data + e;
        for (Size k = 0; k < size; ++k, x += entries) {
            const Lanes vector = u[m * size + k];
#pragma GCC unroll 4
            for (Size i = 0; i < Strip; ++i) add_conj_product(sums[i], vector, x[i]);
        }
    }
    if constexpr (2 * Strip == LANES) {  // One transposed sum in place of one for each number.
        Floats rows[LANES];
#pragma GCC unroll 4
        for (Size i = 0; i < Strip; ++i) rows[2 * i] = sums[i].re, rows[2 * i + 1] = sums[i].im;
#pragma GCC unroll 4
        for (Size half = LANES / 2; half; half /= 2) {
#pragma GCC unroll 4
            for (Size i = 0; i < half; ++i)
                rows[i] = detail::shuffle<detail::Unzip<0>>(rows[2 * i], rows[2 * i + 1]) +
                          detail::shuffle<detail::Unzip<1>>(rows[2 * i], rows[2 * i + 1]);
        }
        store(reals(out + e), rows[0]);
    } else {
#pragma GCC unroll 4
        for (Size i = 0; i < Strip; ++i) out[e + i] = lane_sum(sums[i]);
    }
}

template <Size Strip>
PRGSYNC_INLINE void expand(const Overlap& u, Size size, Size k, In<c64, 2> parts, Size used, Size e,
                           Lanes* out) {
    Lanes sums[Strip];
#pragma GCC unroll 4
    for (Size i = 0; i < Strip; ++i) sums[i] = out[e + i];
    for (Size m = 0; m < used; ++m) {
        const Lanes vector = u[m * size + k];
#pragma GCC unroll 4
        for (Size i = 0; i < Strip; ++i) add_product(sums[i], vector, parts(m, e + i));
    }
#pragma GCC unroll 4
    for (Size i = 0; i < Strip; ++i) out[e + i] = sums[i];
}

}  // namespace

std::tuple<Array<float, 4>, Array<float>, Array<float, 2>, double> window_modes(
    In<c128, 2> rows, In<double> unseen, In<double> gain, In<double> values, In<c128, 2> turn, Size tiles,
    double floor, double snr) {
    const Size rank = values.len(), count = gain.len(), padded = tiles + 2 * LANES;
    REQUIRE(tiles > 0 && count > 0 && count % tiles == 0 && unseen.has_shape(count));
    REQUIRE(rows.has_shape(rank, count) && turn.has_shape(rank, rank));
    const Size size = count / tiles;
    Size kept = 1;
    while (kept < rank && values[rank - 1 - kept] >= floor) ++kept;
    auto vectors = zeros<float>(kept, size, 2, padded);
    auto left = zeros<float>(size, padded);
    Array<float> strongest(kept);
    Array<c128, 2> roots(rank, count);
    if (rank) multiply(factor(turn).transposed(), rows, roots);
    strongest[0] = 1e-30f;
    double passed = 1e-30, total = 0;
    for (Size i = 0; i < count; ++i) left(i % size, LANES + i / size) = float(unseen[i] * gain[i] * gain[i]);
    for (Size m = 0; m < rank; ++m) {
        const double value = max(values[rank - 1 - m], 1e-30), scale = 1 / std::sqrt(value);
        for (Size g = 0, i = 0; g < tiles; ++g) {
            for (Size k = 0; k < size; ++k, ++i) {
                const c128 root = roots(rank - 1 - m, i) * gain[i];
                if (m < kept)
                    vectors(m, k, 0, LANES + g) = float(root.re * scale),
                                             vectors(m, k, 1, LANES + g) = float(root.im * scale);
                if (m >= kept) left(k, LANES + g) += float(abs2(root));
            }
        }
        if (m < kept)
            strongest[m] = float(value), passed += value / (value + 1 / snr),
            total += value * value / (value + 1 / snr);
    }
    return {std::move(vectors), std::move(strongest), std::move(left), total / passed};
}

std::tuple<Cells, Variances, Array<double>> filter_tiles(CellsIn cells, Tiles tiles) {
    const auto t = lanes_of(cells);
    const Shape s(t);
    check(tiles, s, s.modes);
    Cells estimates = s.cells(s.modes);
    Variances variances = s.variances(s.modes);
    const auto estimate = lanes_of(CellsOut(estimates));
    const auto variance = lanes_of(VariancesOut(variances));
    auto scores = zeros<double>(s.tiles);
    for (Size n = 0; n < s.blocks; ++n) {
        Floats left{}, logs{};
        for (Size j = 0; j < s.modes; ++j) {
            const Floats share = block_of(tiles.shares[0][j], n), noise = block_of(tiles.shares[1][j], n);
            for (Size k = 0; k < s.size; ++k) {
                const Floats gain = block_of(tiles.gains[k], n) * share;
                for (Size r = 0; r < s.rx; ++r) {
                    const Floats signal = gain * float(tiles.scales(j, r)), precision = 1 / (signal + noise),
                                 passed = signal * precision;
                    const Lanes* x = t[n][j][k][r].data;
                    Lanes* to = estimate[n][j][k][r].data;
                    for (Size l = 0; l < s.layers; ++l) to[l] = x[l] * passed, left += abs2(x[l]) * precision;
                    variance(n, j, k, r) = passed * noise;
                    logs += logarithm(precision * noise);
                }
            }
        }
        for (Size i = 0; i < LANES; ++i) scores[n * LANES + i] = double(logs[i]) * double(s.layers) - left[i];
    }
    return {std::move(estimates), std::move(variances), std::move(scores)};
}

std::tuple<Array<c64, 4>, Array<float, 4>, Array<double>> analyse_windows(CellsIn cells, Tiles tiles,
                                                                          Modes modes, In<Size> starts,
                                                                          Size count, In<double> reference) {
    const auto t = lanes_of(cells);
    const Shape s(t);
    check(tiles, s, count);
    REQUIRE(reference.has_shape(s.tiles));
    const Size length = check(modes, starts, s), rank = modes.values.len();
    auto parts = zeros<c64>(starts.len(), count, rank, s.entries);
    Array<float, 4> doubts(starts.len(), count, s.rx, rank + 1);
    auto scores = zeros<double>(starts.len());
    for (Size w = 0; w < starts.len(); ++w) {
        const Size start = starts[w];
        for (Size g = start; g < start + length; ++g) scores[w] -= reference[g];
        for (Size j = 0; j < count; ++j) {
            double share = 0, noise = 0, left = 0, strongest = 0, weights = 0;
            for (Size g = start; g < start + length; ++g) {
                const double weight = tiles.gains(0, g) > 0 ? 1 : 1e-30;
                share += tiles.shares(0, j, g) * weight, noise += tiles.shares(1, j, g) * weight;
                weights += weight, left += tiles.energy(j, g);
            }
            share /= weights, noise /= weights;
            for (double scale : tiles.scales[j]) strongest = max(strongest, scale * share);
            LogProduct logs;
            for (Size m = 0; m < rank; ++m) {
                c64* x = parts[w][j][m].data;
                const bool used = modes.values[m] * strongest > FAINT * noise;
                Size e = 0;
                for (; used && e + 4 <= s.entries; e += 4) project<4>(t, modes, start, length, j, m, e, x);
                for (; used && e < s.entries; ++e) project<1>(t, modes, start, length, j, m, e, x);
                for (Size r = 0; r < s.rx; ++r) {
                    const double signal = modes.values[m] * tiles.scales(j, r) * share,
                                 passed = signal / (signal + noise);
                    doubts(w, j, r, m) = float(used ? passed * noise : signal);
                    if (used) logs.times(1 + signal / noise);
                    for (Size l = 0; l < s.layers; ++l, ++x)
                        left -= abs2(cast<double>(*x)) * passed, *x *= float(passed);
                }
            }
            for (Size r = 0; r < s.rx; ++r) doubts(w, j, r, rank) = float(tiles.scales(j, r) * share);
            scores[w] -= left / noise + double(s.layers) * logs.value();
        }
    }
    return {std::move(parts), std::move(doubts), std::move(scores)};
}

void write_windows(In<c64, 4> parts, In<float, 4> doubts, Modes modes, In<Size> starts, CellsOut estimates,
                   VariancesOut variances) {
    const auto estimate = lanes_of(estimates);
    const auto variance = lanes_of(variances);
    const Shape s(estimate);
    const Size length = check(modes, starts, s), rank = modes.values.len(), doubted = variance.shape[1];
    REQUIRE(parts.has_shape(starts.len(), s.modes, rank, s.entries) &&
            doubts.has_shape(starts.len(), s.modes, s.rx, rank + 1));
    REQUIRE(doubted <= s.modes && s.fits(variance, doubted));
    Array<Floats> weights(rank + 1);
    Array<Size> used(s.modes);
    for (Size w = 0; w < starts.len(); ++w) {
        for (Size j = 0; j < s.modes; ++j) {
            const auto blank = [](In<c64> part) {
                return std::none_of(part.begin(), part.end(), [](c64 x) { return x.re != 0 || x.im != 0; });
            };
            for (used[j] = rank; used[j] && blank(parts[w][j][used[j] - 1]);) --used[j];
        }
        for (Size n = starts[w] / LANES; n * LANES < starts[w] + length; ++n) {
            const Overlap u(modes, starts[w], n);
            for (Size k = 0; k < s.size; ++k) {
                for (Size j = 0; j < s.modes; ++j) {
                    Size e = 0;
                    for (; e + 4 <= s.entries; e += 4)
                        expand<4>(u, s.size, k, parts[w][j], used[j], e, estimate[n][j][k].data);
                    for (; e < s.entries; ++e)
                        expand<1>(u, s.size, k, parts[w][j], used[j], e, estimate[n][j][k].data);
                }
                if (!doubted) continue;
                for (Size m = 0; m < rank; ++m) weights[m] = abs2(u[m * s.size + k]);
                weights[rank] = load(modes.unseen[k].data + LANES + n * LANES - starts[w]);
                for (Size j = 0; j < doubted; ++j) {
                    for (Size r = 0; r < s.rx; ++r) {
                        const float* doubt = doubts[w][j][r].data;
                        Floats sums[2] = {variance(n, j, k, r), weights[rank] * doubt[rank]};
                        Size m = 0;
                        for (; m + 2 <= rank; m += 2)
                            sums[0] += weights[m] * doubt[m], sums[1] += weights[m + 1] * doubt[m + 1];
                        if (m < rank) sums[0] += weights[m] * doubt[m];
                        variance(n, j, k, r) = sums[0] + sums[1];
                    }
                }
            }
        }
    }
}

std::pair<Cells, Variances> blank_like(CellsIn t, Size modes, Size variance_modes) {
    const Shape s(lanes_of(t));
    REQUIRE(modes > 0 && variance_modes >= 0);
    std::pair out{s.cells(modes), s.variances(variance_modes)};
    out.first.clear(), out.second.clear();
    return out;
}

void mix_estimates(CellsOut first, VariancesOut first_variance, CellsIn second, VariancesIn second_variance,
                   In<float> weights) {
    const auto a = lanes_of(first);
    const auto b = lanes_of(second);
    const auto va = lanes_of(first_variance);
    const auto vb = lanes_of(second_variance);
    const Shape s(a);
    REQUIRE(s.fits(b, s.modes) && s.fits(va, s.modes) && s.fits(vb, s.modes) && weights.has_shape(s.tiles));
    for (Size n = 0; n < s.blocks; ++n) {
        const Floats w = block_of(weights, n);
        for (Size row = 0, e = 0; row < s.modes * s.size * s.rx; ++row) {
            Floats apart{};
            for (Size l = 0; l < s.layers; ++l, ++e) {
                const Lanes d = b[n].data[e] - a[n].data[e];
                apart += abs2(d), a[n].data[e] += d * w;
            }
            va[n].data[row] = (1 - w) * (va[n].data[row] + w * apart / float(s.layers)) + w * vb[n].data[row];
        }
    }
}

}  // namespace prgsync
