// A slot's tiles, held against the statistics that were learned before it.
//
// The evidence against a variance is Stirling's form of the Gamma tail: n samples whose mean energy is x
// times the expected one give n (x - 1 - log x) nats.
#include <algorithm>

#include "kernels/tiles/lanes.h"

namespace prgsync {
namespace {

constexpr double UNEVEN = 1.4;      // A noise floor may be 1.5 dB uneven across the band.
constexpr double HARMLESS = 1.7;    // A coefficient's power may be off by 2.3 dB at next to no cost.
constexpr Size SHARED_SYMBOLS = 2;  // Between the DM-RS symbols, so many may hold other signals.
constexpr double ROUNDING = 1e-7;   // Of the channel's power, which single precision adds as noise.
constexpr double LEAK_DOUBT =
    3;  // The channel's leak into the rows for noise fades too, by up to this factor.

// The independent paths behind a coefficient's power. Layers see other beams, but antennas may see the same.
double fading_paths(const Shape& s) { return double(min(s.entries, s.layers + 2)); }

double nats_of(double ratio, double samples) { return samples * (ratio - 1 - std::log(ratio + 1e-30)); }

// The energy (coefficient, rx, layer) of the first mode, summed over the tiles, and the sums of the gains.
struct Sums {
    Sums(In<Lanes, 5> z, In<float, 2> gains, double mode)
        : s(z),
          energy(zeros<double>(s.size, s.rx, s.layers)),
          gain(zeros<double>(s.size)),
          rows(zeros<double>(s.size)) {
        for (Size k = 0; k < s.size; ++k) {
            for (Size e = 0; e < s.entries; ++e) {
                Floats sum{};
                for (Size n = 0; n < s.blocks; ++n) sum += abs2(z[n][0][k].data[e]);
                energy[k].data[e] = lane_sum(sum);
            }
            for (float each : gains[k]) gain[k] += each * mode, rows[k] += each > 0;
        }
    }

    // The power of some entries by the method of moments, weighted as for the power `guess`, and its
    // deviation.
    template <class Chosen>
    std::pair<double, double> power(In<double> noise, double guess, Chosen chosen) const {
        double seen = 0, expected = 1e-300, variance = 0;
        for (Size k = 0; k < s.size; ++k) {
            for (Size r = 0; r < s.rx && rows[k] > 0; ++r) {
                const double level = guess * gain[k] / rows[k] + noise[r];
                // Weak coefficients count by their gain, and strong ones too: they are known best.
                const double weight = gain[k] / rows[k] / level / (guess * gain[0] / rows[0] + noise[r]);
                for (Size l = 0; l < s.layers; ++l) {
                    if (!chosen(r, l)) continue;
                    seen += weight * (energy(k, r, l) - rows[k] * noise[r]), expected += weight * gain[k];
                    variance += weight * weight * rows[k] * noise[r] * noise[r];
                }
            }
        }
        return {seen / expected, std::sqrt(variance) / expected};
    }

    const Shape s;
    Array<double, 3> energy;
    Array<double> gain, rows;
};

// The evidence that the coefficients' powers are not those of the prior.
double profile_misfit(const Sums& sums, double noise, double power) {
    double nats = 0;
    for (Size k = 0; k < sums.s.size; ++k) {
        if (!sums.rows[k]) continue;
        double seen = 0;
        for (double each : sums.energy[k]) seen += each / double(sums.s.entries);
        const double signal = power * sums.gain[k], expected = signal + sums.rows[k] * noise;
        const double fading = signal / expected, paths = fading_paths(sums.s);
        const double ratio = seen / expected;
        nats += nats_of(ratio / clamp(ratio, 1 / HARMLESS, HARMLESS),
                        1 / (1 / (sums.rows[k] * double(sums.s.entries)) + fading * fading / paths));
    }
    return nats;
}

// The largest logarithm of a symbol's energy over that which the pilots foretell, or under it.
double energy_misfit(In<double> energies, const Expected& expected) {
    const Size symbols = energies.len() - 1;
    const double noise = expected.grid_noise,
                 pilots = max(energies[symbols] - noise * expected.shares(0, symbols), 0.0);
    double outer = 0, between[SHARED_SYMBOLS + 1] = {};
    for (double each : energies) {
        if (!std::isfinite(each)) return INFINITY;
    }
    for (Size t = 0; t < symbols; ++t) {
        if (expected.shares(0, t) < 0) continue;
        const double misfit =
            std::abs(std::log(energies[t] / (noise + expected.shares(0, t) * pilots) + 1e-30));
        double& worst =
            expected.shares(1, t) ? *std::min_element(between, between + SHARED_SYMBOLS + 1) : outer;
        worst = max(worst, misfit);
    }
    return max(outer, *std::min_element(between, between + SHARED_SYMBOLS + 1));
}

// Each tile's noise over that of the quieter tiles, as a power of two, where that is plain.
Array<float> excess_noise(In<float, 2> rest, const Expected& expected, In<double> powers, double nats) {
    const auto [rx, tiles] = rest.shape;
    Array<float> excess(tiles), sorted(tiles);
    Size count = 0;
    for (Size g = 0; g < tiles; ++g) {
        const double rows = expected.quiet(0, g), leak = LEAK_DOUBT * expected.quiet(1, g);
        double ratio = 0;
        for (Size r = 0; r < rx && rows > 0; ++r)
            ratio += rest(r, g) / (rows * expected.noise[r] + leak * powers[r]);
        excess[g] = float(ratio / double(rx));
        if (rows > 0) sorted[count++] = excess[g] < INFINITY ? excess[g] : INFINITY;
    }
    std::nth_element(sorted.data, sorted.data + count / 4, sorted.data + count);
    const double usual = count ? max(sorted[count / 4], 1.f) : 1;
    for (Size g = 0; g < tiles; ++g) {
        const double ratio = excess[g] / usual, samples = expected.quiet(0, g) * double(rx);
        const bool plain =
            ratio > UNEVEN && nats_of(ratio / UNEVEN, samples) > nats + std::log(double(count));
        excess[g] = plain ? float(std::exp2(std::round(std::log2(min(ratio, 1e12))))) : 1;
    }
    return excess;
}

}  // namespace

double motion_misfit(CellsIn cells, In<float, 2> gains, In<double> modes, In<double> noise, double power) {
    const auto z = lanes_of(cells);
    const Shape s(z);
    REQUIRE(gains.has_shape(s.size, s.tiles) && modes.has_shape(s.modes) && noise.has_shape(s.rx));
    double gain = 0, rows = 0, floor = 0, nats = 0;
    for (float each : gains[0]) gain += each, rows += each > 0;
    for (double each : noise) floor += each * rows * double(s.layers);
    for (Size o = 1; o < s.modes; ++o) {
        Floats energy{};
        for (Size n = 0; n < s.blocks; ++n) energy += energy_of(z[n][o].data, s.entries);
        // A channel of few paths moves as fast in a fade, where its power may be this many times too low.
        const double paths = fading_paths(s), faded = HARMLESS * (1 + 100 / (paths * paths * paths));
        const double signal = max(power, 0.0) * modes[o] * gain * double(s.entries) * faded,
                     expected = signal + floor * HARMLESS;
        const double fading = signal / expected;
        nats += nats_of(max(lane_sum(energy) / expected, 1.0),
                        1 / (1 / (rows * double(s.entries)) + fading * fading / paths));
    }
    return nats;
}

std::tuple<Array<double>, Array<double>, Array<float>> inspect(CellsIn cells, In<float, 2> rest,
                                                               In<double> energies, Expected expected,
                                                               double nats) {
    const auto z = lanes_of(cells);
    const Shape s(z);
    REQUIRE(rest.has_shape(s.rx, s.tiles) && expected.gains.has_shape(s.size, s.tiles));
    REQUIRE(expected.quiet.has_shape(2, s.tiles) && expected.noise.has_shape(s.rx));
    REQUIRE(energies.len() > 0 && expected.shares.has_shape(2, energies.len()));
    const Sums sums(z, expected.gains, expected.mode);
    const auto all = [](Size, Size) { return true; };
    double noise = 0;
    for (double each : expected.noise) noise += each / double(s.rx);
    const double guess = max(sums.power(expected.noise, 1e3 * noise, all).first, 0.0);
    const auto [power, doubt] = sums.power(expected.noise, guess, all);
    Array<double> powers(s.rx), levels(s.rx), figures(7);
    for (Size r = 0; r < s.rx; ++r)
        powers[r] = max(sums.power(expected.noise, guess, [r](Size q, Size) { return q == r; }).first, 0.0);
    double faintest = INFINITY;
    for (Size l = 0; l < s.layers; ++l) {
        const auto [own, deviation] = sums.power(expected.noise, guess, [l](Size, Size m) { return m == l; });
        faintest = min(faintest, own / deviation);
    }

    auto excess = excess_noise(rest, expected, powers, nats);
    double samples = 0, surprise = 0, loudest = 1;
    for (Size r = 0; r < s.rx; ++r) {
        double seen = 0, rows = 0, leak = 0;
        for (Size g = 0; g < s.tiles; ++g) {
            loudest = max<double>(loudest, excess[g]);
            if (excess[g] == 1)
                seen += rest(r, g), rows += expected.quiet(0, g), leak += expected.quiet(1, g) * powers[r];
        }
        const double usual = rows * expected.noise[r] + leak + 1e-300, clear = 1 - leak / usual;
        const double ratio = (seen + ROUNDING * rows * power) / usual,
                     allowed = clamp(ratio, clear / UNEVEN, UNEVEN * (clear + LEAK_DOUBT * (1 - clear)));
        levels[r] = expected.noise[r] * ratio, samples += rows * clear * clear / double(s.rx);
        // An antenna whose samples are all 0 is switched off, not quiet.
        seen > 0 ? void(surprise = max(surprise, nats_of(ratio / allowed, rows)))
                 : void(levels[r] = expected.noise[r]);
    }
    const double values[] = {power,
                             doubt,
                             faintest,
                             samples,
                             surprise + profile_misfit(sums, noise, max(power, 0.0)),
                             energy_misfit(energies, expected)};
    std::copy(values, values + 6, figures.data), figures[6] = loudest;
    return {std::move(figures), std::move(levels), std::move(excess)};
}

}  // namespace prgsync
