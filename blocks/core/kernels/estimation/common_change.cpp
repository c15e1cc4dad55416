#include "kernels/estimation/common_change.h"

#include <cmath>

namespace prgsync {
namespace {

// All in variances of a reading: what stands out alone, where noise ends, and the most that one slot counts.
constexpr double OUTSTANDING = 25, ROUGH = 2.5, ROUGHEST = 30;
constexpr double MEMORY = 0.15;  // The newest slot's weight in the roughness.
constexpr int NEWTON_STEPS = 2;

double angle(c128 x) { return std::atan2(x.im, x.re); }

}  // namespace

double CommonChange::Reading::believed(double value, double variance) {
    const double ratio = value * value / variance, step = value - last;
    share = ratio > OUTSTANDING ? 1 - 1 / ratio : max(1 - ROUGH / roughness, 0.0);
    roughness += MEMORY * (min(step * step / ((1 + drifts) * variance), ROUGHEST) - roughness);
    last = value * drifts;
    return share * value;
}

std::optional<CommonChange::Found> CommonChange::fit(const TileBand& band, In<Lanes> products,
                                                     In<float> weights, double signal, double spread) {
    const auto q = [&](Size g) { return cast<double>(lane(products[g / LANES], g % LANES)); };
    double total = 1e-20, centre = 0, inertia = 1e-20;
    c128 neighbours{};
    for (Size g = 0; g < band.count; ++g) {
        total += weights[g], centre += weights[g] * band.place(g);
        if (band.follows(g)) add_conj_product(neighbours, q(g - 1), q(g));
    }
    centre /= total;
    for (Size g = 0; g < band.count; ++g)
        inertia += weights[g] * (band.place(g) - centre) * (band.place(g) - centre);
    // The sum of q behind a slope about the centre, and its first moment there.
    const auto sums = [&](double slope) {
        c128 sum{}, moment{}, turn{}, step = unit(-slope * TILE);
        for (Size g = 0; g < band.count; ++g) {
            turn = band.follows(g) ? turn * step : unit(-slope * (band.place(g) - centre));
            sum += q(g) * turn, moment += q(g) * turn * (band.place(g) - centre);
        }
        return std::pair{sum, moment};
    };
    double slope = angle(neighbours) / TILE;
    if (abs2(sums(slope).first) <= abs2(sums(0).first)) slope = 0;
    for (int n = 0; n < NEWTON_STEPS; ++n) {
        const auto [sum, moment] = sums(slope);
        slope += (moment * unit(-angle(sum))).im / inertia;
    }
    if (!(abs2(sums(slope).first) > 0.5 * total * max(signal, 0.0))) return std::nullopt;
    slope = delay_.believed(slope, spread / (2 * inertia));
    const c128 gain = sums(slope).first * (1 / total);
    const double variance = spread / (2 * total),
                 phase = phase_.believed(angle(gain), variance) - slope * centre;
    const double level = level_.believed(std::log(abs2(gain)) / 2, variance);
    return Found{unit(phase) * std::exp(level), slope, (delay_.share + phase_.share + level_.share) / 2,
                 level_.share, phase_.share};
}

}  // namespace prgsync
