// The last step of a slot: Stein's blend with LMMSE in each tile, and the error of the result.
//
// An estimate x of the signal in z has the error |z - x|^2 + 2 noise tr(dx/dz) - noise n, on average. For the
// blend w a + (1 - w) b that is w risk(a) + (1 - w) risk(b) - w (1 - w) |a - b|^2.
#include "kernels/tiles/lanes.h"

namespace prgsync {
namespace {

// A weight rests on so many degrees of freedom, which steadies it to about 300^-1/2 = 6%, and on so many
// tiles.
constexpr double POOLED_FREEDOM = 300, POOLED_TILES = 9;
constexpr double CHANCE = 1.5;  // Standard deviations by which a risk must rise before it is believed.
constexpr Size MOST_MODES = 4;

// Sums over the tiles up to each.
enum Sum { RISK, APART, FREEDOM, CLAIMED, SUMS };

}  // namespace

std::tuple<Cells, Array<float>, Array<float, 2>, Array<double>> blend_tiles(
    CellsIn estimates, VariancesIn variances, CellsIn cells, In<float, 3> shares, In<float, 2> gains,
    Synthesis synthesis, Columns columns) {
    const auto estimate = lanes_of(estimates), z = lanes_of(cells);
    const auto variance = lanes_of(variances);
    const Shape s(estimate);
    const auto &back = synthesis.back, &design = synthesis.design;
    const Size states = back.len(), seen = design.len(), count = s.size * s.entries;
    REQUIRE(s.fits(variance, s.modes) && s.fits(z, seen) && shares.has_shape(4, s.modes, s.tiles));
    REQUIRE(gains.has_shape(s.size, s.tiles) && synthesis.spread.has_shape(s.size + 2, s.tiles));
    REQUIRE(0 < states && states <= MOST_MODES && seen <= MOST_MODES && s.modes <= MOST_MODES);
    REQUIRE(back.shape[1] == s.modes && design.shape[1] == states && synthesis.lag.has_shape(states, states));
    REQUIRE(synthesis.usage.has_shape(states, states) && columns.axes.has_shape(s.rx, s.rx));
    REQUIRE(columns.powers.has_shape(s.rx) && columns.whiten.has_shape(s.rx));

    // What a unit of variance in each mode adds on the allocated symbols and at the pilots; and the lags.
    double to_pilots[MOST_MODES][MOST_MODES] = {}, to_state[MOST_MODES][MOST_MODES] = {},
           modes[MOST_MODES] = {};
    double used[MOST_MODES] = {}, sounded[MOST_MODES] = {}, used_alone[MOST_MODES] = {};
    double lag = synthesis.unseen, lag_alone = synthesis.unseen, lag_sounded = 0;
    for (Size o = 0; o < seen; ++o) {
        for (Size a = 0; a < states; ++a) modes[o] += design(o, a) * design(o, a);
        for (Size a = 0; a < states; ++a) to_state[a][o] = design(o, a) / modes[o];
        for (Size j = 0; j < s.modes; ++j) {
            for (Size a = 0; a < states; ++a) to_pilots[o][j] += design(o, a) * back(a, j);
            sounded[j] += to_pilots[o][j] * to_pilots[o][j];
        }
    }
    for (Size a = 0; a < states; ++a) {
        lag_alone += synthesis.usage(a, a);
        for (Size b = 0; b < states; ++b) {
            lag += synthesis.usage(a, b) * synthesis.lag(a, b);
            for (Size j = 0; j < s.modes; ++j) used[j] += back(a, j) * synthesis.usage(a, b) * back(b, j);
            for (Size o = 0; o < seen; ++o) {
                used_alone[o] += to_state[a][o] * synthesis.usage(a, b) * to_state[b][o];
                lag_sounded += design(o, a) * synthesis.lag(a, b) * design(o, b);
            }
        }
    }
    for (Size o = 0; o < seen; ++o) lag_alone -= used_alone[o] * modes[o];
    lag = max(lag, 0.0), lag_alone = max(lag_alone, 0.0);

    Array<c64, 2> unmix(s.rx, s.rx);
    auto powers = zeros<double>(s.rx), column_weights = zeros<double>(s.rx);
    Array<double> units(s.rx);  // Each antenna's squared unit, over their number.
    double power = 0, weighted_power = 0;
    for (Size r = 0; r < s.rx; ++r) {
        units[r] = 1 / (columns.whiten[r] * columns.whiten[r] * double(s.rx));
        for (Size c = 0; c < s.rx; ++c) {
            unmix(r, c) = cast<float>(conj(columns.axes(r, c)));
            powers[r] += abs2(columns.axes(r, c)) * columns.powers[c],
                column_weights[c] += abs2(columns.axes(r, c)) * units[r];
        }
        power += powers[r] * double(s.layers), weighted_power += powers[r] * units[r];
    }

    // Both estimates, their risks and their errors.
    const float noise = float(columns.noise);
    const bool plain = is_identity(columns.axes);
    Array<Lanes, 2> unmixed(s.blocks * !plain, s.modes * count);
    const In<Lanes, 2> ours = plain ? estimate.reshape(s.blocks, s.modes * count) : In<Lanes, 2>(unmixed);
    Array<Floats, 4> passed(s.blocks, seen, s.size, s.rx), errors(2, s.blocks, s.size, s.rx);
    Array<double, 2> sums(s.tiles + 1, Size(SUMS));
    Array<Lanes> foretold(count);
    sums[0].clear(), errors.clear();
    for (Size n = 0; n < s.blocks; ++n) {
        for (Size row = 0; row < s.modes * s.size && !plain; ++row)
            multiply(factor(unmix), estimate[n].reshape(s.modes * s.size, s.rx, s.layers)[row],
                     unmixed[n].reshape(s.modes * s.size, s.rx, s.layers)[row]);
        Floats totals[SUMS] = {}, spent{};
        for (Size o = 0; o < seen; ++o) {
            combine_modes(
                ours[n].data, s.modes, [&](Size, Size j) { return float(to_pilots[o][j]); }, 1, count,
                foretold.data);
            for (Size k = 0, e = 0; k < s.size; ++k) {
                for (Size r = 0; r < s.rx; ++r) {
                    const Floats signal =
                        block_of(gains[k], n) * float(modes[o] * powers[r] * (o ? columns.usual : 1));
                    const Floats w = passed(n, o, k, r) = signal / (signal + noise);
                    totals[FREEDOM] += w * float(s.layers),
                        errors(1, n, k, r) += w * float(columns.noise * used_alone[o]);
                    for (Size l = 0; l < s.layers; ++l, ++e) {
                        const Lanes &x = z[n][o].data[e], left = x - foretold[e], left_alone = x * (1 - w);
                        totals[RISK] += abs2(left) - abs2(left_alone),
                            totals[APART] += abs2(left - left_alone);
                    }
                }
            }
        }
        for (Size j = 0; j < s.modes; ++j) {
            Floats sum{};
            for (Size e = 0; e < s.size * s.rx; ++e)
                sum += variance[n][j].data[e],
                    errors[0][n].data[e] += variance[n][j].data[e] * float(used[j]);
            spent += sum * float(s.layers) * block_of(shares[2][j], n) / block_of(shares[1][j], n);
            totals[CLAIMED] += sum * float(double(s.layers) * sounded[j]);
        }
        for (Size k = 0; k < s.size; ++k)
            totals[CLAIMED] += block_of(gains[k], n) * float(lag_sounded * power * columns.usual);
        totals[RISK] = totals[RISK] / noise + 2 * (spent - totals[FREEDOM]), totals[APART] /= noise,
        totals[CLAIMED] /= noise;
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            for (Size m = 0; m < SUMS; ++m) sums(g + 1, m) = sums(g, m) + totals[m][i];
        }
    }

    double present = 0, area = 0;
    for (Size g = 0; g < s.tiles; ++g) present += gains(0, g) > 0, area += synthesis.spread(s.size + 1, g);
    const double freedom = sums(s.tiles, FREEDOM) + 1e-30,
                 pool = max(POOLED_FREEDOM * present / freedom, POOLED_TILES);
    const Size reach = 2 * pool < present ? Size(pool / 2) : s.tiles;
    Cells blended = s.cells(states);
    const auto out = lanes_of(CellsOut(blended));
    Array<float, 2> by_tile(s.size, s.tiles);
    auto by_column = zeros<Floats>(2, s.rx);
    Floats trusted{}, lagging{}, alone{};
    for (Size n = 0; n < s.blocks; ++n) {
        Floats w, surplus;
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            const Size first = max<Size>(g - reach, 0), stop = min(g + reach + 1, s.tiles);
            const auto pooled = [&](Sum m) { return sums(stop, m) - sums(first, m); };
            const double apart = max(pooled(APART), 0.0) + 1e-30,
                         risk = pooled(RISK) - CHANCE * std::sqrt(2 * apart), own = pooled(FREEDOM) + 1e-30;
            w[i] = float(clamp(0.5 - risk / (2 * apart), 0.0, 1.0));
            // The error that the residual shows beyond the claimed one, as a share of that of the tiles
            // alone.
            surplus[i] = float(clamp((own + min(risk, own) - pooled(CLAIMED)) / own, 0.0, 2.0) -
                               (1 - w[i]) * min(apart / own, 1.0));
        }
        for (Size k = 0; k < s.size; ++k) {
            const Floats spread = block_of(synthesis.spread[k], n), share = (1 - w + w * surplus) * spread;
            Floats sum{};
            for (Size r = 0; r < s.rx; ++r) {
                const Floats mixed = errors(0, n, k, r) * w * spread, single = errors(1, n, k, r) * share;
                by_column(0, r) += mixed, by_column(1, r) += single,
                    sum += mixed * float(column_weights[r]) + single * float(units[r]);
                alone += errors(1, n, k, r) * spread * float(units[r]);
                const double unit_size = 1 / columns.whiten[r];
                const bool doubted = any(w < 1);
                for (Size a = 0; a < states; ++a) {
                    const Size first = (k * s.rx + r) * s.layers;
                    Lanes* to = out[n][a].data + first;
                    const auto weight = [&](Size, Size j) { return w * float(back(a, j) * unit_size); };
                    combine_modes(&ours(n, first), s.modes, weight, 1, s.layers, to, count);
                    for (Size o = 0; o < seen && doubted; ++o) {
                        const Floats own = (1 - w) * passed(n, o, k, r) * float(to_state[a][o] * unit_size);
                        for (Size l = 0; l < s.layers; ++l) to[l] += z[n][o].data[first + l] * own;
                    }
                }
            }
            set_block(by_tile[k], n, sum);
        }
        const Floats cells_here = block_of(synthesis.spread[s.size + 1], n);
        trusted += w * cells_here, lagging += block_of(synthesis.spread[s.size], n);
    }
    const double trust = lane_sum(trusted) / area, truncated = lane_sum(lagging) / area;
    const double unreached = columns.usual * (trust * lag + (1 - trust) * lag_alone) + truncated;
    Array<double> by_antenna(s.rx), figures(4);
    double error = 0;
    for (Size r = 0; r < s.rx; ++r) {
        double sum = lane_sum(by_column(1, r));
        for (Size c = 0; c < s.rx; ++c) sum += abs2(columns.axes(r, c)) * lane_sum(by_column(0, c));
        error += by_antenna[r] = (sum / area + unreached * powers[r]) * units[r];
    }
    Array<float> antennas(s.rx);
    for (Size r = 0; r < s.rx; ++r) antennas[r] = error > 0 ? float(by_antenna[r] * double(s.rx) / error) : 1;
    figures[0] = error, figures[1] = trust, figures[2] = weighted_power;
    figures[3] = lane_sum(alone) / area + (columns.usual * lag_alone + truncated) * weighted_power;
    return {std::move(blended), std::move(antennas), std::move(by_tile), std::move(figures)};
}

}  // namespace prgsync
