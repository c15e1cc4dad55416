// The gain, phase and delay that a radio adds to all tiles of a slot alike.
//
// Each tile reads its own gain u = <x, z> / <x, x> against its prediction x. Those readings are fitted with
// G exp(j delay tile), and tiles whose precoder has changed are weighted down.
#include <algorithm>

#include "kernels/tiles/errors.h"

namespace prgsync {
namespace {

constexpr double OUTLIER = 4;  // Variances from the fit at which a tile counts half.
// The tiles agree if the median one leaves at most so many times its expected misfit, or this share of its
// energy.
constexpr double MISFIT = 4, UNEXPLAINED = 0.03;
constexpr double COHERENT = 0.6;  // The share of the signal's energy that the gain must explain.
constexpr double LONGEST = 0.7;  // Radians a tile: 150 ns at 30 kHz. A longer step in delay is another scene.
constexpr int ROUNDS = 3;

struct Reading {
    double place, information, energy, weight;
    double now, before;  // The signal's energy in z, and that which x foretells.
    c128 product;
};

}  // namespace

Array<double, 2> common_change(CellsIn cells, CellsIn state, In<double, 4> moments, In<double, 2> design,
                               Levels levels, double freedom) {
    const auto z = lanes_of(cells), y = lanes_of(state);
    const auto errors = errors_of(moments);
    const Shape s(z);
    REQUIRE(s.fits(y, ORDERS) && errors.has_shape(s.tiles) && levels.gains.has_shape(s.size, s.tiles));
    const Matrix h = Matrix::from(design);
    Array<Reading> readings(s.tiles);
    Size count = 0;
    double lag = 0;
    for (Size n = 0; n < s.blocks; ++n) {
        Lanes product{};  // Of the strongest coefficient, which has most to tell.
        Floats predicted{}, seen{};
        for (Size e = 0; e < s.entries; ++e) {
            const Lanes x = y[n][0].data[e] * float(h(0, 0)) + y[n][1].data[e] * float(h(0, 1)) +
                            y[n][2].data[e] * float(h(0, 2));
            add_conj_product(product, x, z[n].data[e]), predicted += abs2(x), seen += abs2(z[n].data[e]);
        }
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            if (!errors[g].known() || !(predicted[i] > 0)) continue;
            const Foresight sight(errors[g], h.at[0]);
            const auto [left, error] = sight.shrunk(levels.power * levels.gains(0, g));
            const double a = 1 - left, variance = error + levels.noise;
            readings[count++] = {double(g),
                                 a * a * predicted[i] / variance,
                                 seen[i] / variance,
                                 1,
                                 (seen[i] - double(s.entries) * levels.noise) * sight.held() / variance,
                                 (predicted[i] - double(s.entries) * sight.noise) / variance,
                                 cast<double>(lane(product, i)) * (a / variance)};
            lag += sight.lag / sight.whole;
        }
    }
    auto out = zeros<double>(2, 4);
    std::fill_n(out[1].data, 4, INFINITY);
    if (!count) return out;
    const auto tiles = readings.slice(0, count);
    c128 step{}, gain{};
    for (Size i = 1; i < count; ++i) {
        if (tiles[i].place == tiles[i - 1].place + 1)
            add_conj_product(step, tiles[i - 1].product, tiles[i].product);
    }
    double delay = std::atan2(step.im, step.re), centre = 0, information = 0, leverage = 0, scatter = 1;
    Array<c128> turned(count);
    Array<double> misfits(count), sorted(count);
    for (int round = 0; round <= ROUNDS; ++round) {
        information = centre = leverage = 0, gain = {};
        for (const Reading& t : tiles)
            information += t.weight * t.information, centre += t.weight * t.information * t.place;
        centre /= information += 1e-300;
        c128 turn = unit(delay * (centre - tiles[0].place));
        const c128 next = unit(-delay);
        for (Size i = 0, place = Size(tiles[0].place); i < count; ++i) {
            for (; double(place) < tiles[i].place; ++place) turn *= next;
            turned[i] = tiles[i].product * turn, gain += turned[i] * (tiles[i].weight / information);
        }
        double slope = 0;
        for (Size i = 0; i < count; ++i) {
            const Reading& t = tiles[i];
            slope += t.weight * (t.place - centre) * (conj(gain) * turned[i]).im;
            leverage += t.weight * t.information * abs2(gain) * (t.place - centre) * (t.place - centre);
            sorted[i] = misfits[i] = abs2(turned[i] - gain * t.information) / (t.information + 1e-300);
        }
        if (!std::isfinite(slope) || !std::isfinite(abs2(gain))) return out;
        delay += slope / (leverage + 1e-300);
        std::nth_element(sorted.data, sorted.data + count / 2, sorted.end());
        scatter = max(sorted[count / 2] / std::log(2.0), 1.0);
        for (Size i = 0; i < count && round; ++i)
            tiles[i].weight = 1 / (1 + misfits[i] / (OUTLIER * scatter));
    }
    for (Size i = 0; i < count; ++i) {
        const Reading& t = tiles[i];
        const double left = t.energy - 2 * dot(gain, turned[i]) + abs2(gain) * t.information;
        sorted[i] = left / (MISFIT * double(s.entries) + UNEXPLAINED * t.energy);
    }
    std::nth_element(sorted.data, sorted.data + count / 2, sorted.end());
    if (!(sorted[count / 2] < 1 && abs2(gain) * information > MISFIT && std::abs(delay) < LONGEST))
        return out;
    // The channel's own change is alike in neighbouring tiles, and so averages only over its paths.
    const double own = lag / double(count) / freedom,
                 variance = (scatter / (information * abs2(gain)) + own) / 2;
    double now = 0, before = 0;
    for (const Reading& t : tiles) now += t.weight * t.now, before += t.weight * t.before;
    // Precoders that merely resemble the old ones lower the correlation, but only a gain lowers the energy
    // too.
    if (!(now > 0 && before > 0 && abs2(gain) * before > COHERENT * now)) return out;
    out(0, 0) = std::log(now / before) / 2, out(0, 1) = std::atan2(gain.im, gain.re);
    out(1, 0) = out(1, 1) = variance;
    if (count > 2) out(0, 2) = delay, out(1, 2) = variance * information * abs2(gain) / leverage;
    out(0, 3) = centre;
    return out;
}

double take_common(In<Lanes, 5> z, Span<Lanes, 5> y, Span<Errors> errors, const Matrix& h,
                   const Matrix& fresh, const Common& common) {
    const double shares = common.sized + common.turned + common.delayed;
    if (!shares) return 0;
    const Shape s(z);
    const Size count = s.size * s.entries;
    const double size = std::exp(common.log_gain);
    const c64 gain = cast<float>(unit(common.phase) * size);
    for (Lanes& entry : y) entry *= gain;
    for (Errors& e : errors) e.noise = e.noise * (size * size);

    Array<Lanes, 2> x(s.blocks, count);
    c128 sums[ORDERS] =
        {};  // Of <x, fresh z - y> on the strongest coefficient, without the noise that x and y share.
    double tilts[ORDERS] = {}, energy = 0, leverage = 0;
    for (Size n = 0; n < s.blocks; ++n) {
        combine_modes(
            y[n].data, ORDERS, [&](Size, Size j) { return float(h(0, j)); }, 1, count, x[n].data);
        Lanes seen[ORDERS] = {}, kept[ORDERS] = {};
        for (Size e = 0; e < s.entries; ++e) {
            for (Size o = 0; o < s.modes; ++o) add_conj_product(seen[o], x(n, e), z[n][o].data[e]);
            for (Size a = 1; a < ORDERS; ++a) add_conj_product(kept[a], x(n, e), y[n][a].data[e]);
        }
        const Floats own = energy_of(x[n].data, s.entries);
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            const Matrix shared = h * errors[g].noise * double(s.entries);
            const double place = double(g) - common.centre;
            energy += own[i], leverage += own[i] * place * place;
            for (Size a = 1; a < ORDERS; ++a) {
                c128 gap = c128{shared(0, a), 0} - cast<double>(lane(kept[a], i));
                for (Size o = 0; o < s.modes; ++o) gap += cast<double>(lane(seen[o], i)) * fresh(a, o);
                sums[a] += gap, tilts[a] += gap.im * place;
            }
        }
    }
    for (Size n = 0; n < s.blocks && energy > 0; ++n) {
        Lanes factors[ORDERS] = {};
        for (Size i = 0; i < LANES; ++i) {
            const double tilt =
                common.delayed * (double(n * LANES + i) - common.centre) / (leverage + 1e-300);
            c128 level{};  // What the prediction of z itself would change by is taken back.
            for (Size a = 1; a < ORDERS; ++a) {
                const c128 step{common.sized * sums[a].re / energy,
                                common.turned * sums[a].im / energy + tilt * tilts[a]};
                set_lane(factors[a], i, cast<float>(step)), level -= step * (h(0, a) / h(0, 0));
            }
            set_lane(factors[0], i, cast<float>(level));
        }
        for (Size a = 0; a < ORDERS; ++a) {
            for (Size e = 0; e < count; ++e) add_product(y[n][a].data[e], factors[a], x(n, e));
        }
    }
    return min(shares / (2 * common.paths), 1.0);
}

}  // namespace prgsync
