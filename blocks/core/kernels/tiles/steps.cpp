#include "kernels/tiles/steps.h"

#include <algorithm>

#include "kernels/estimation/data_phase.h"
#include "kernels/tiles/lanes.h"

namespace prgsync {
namespace {

constexpr double NEWEST = 0.2;  // The newest slot's weight in the radio's jitter.
constexpr double PLAIN = 16;    // A squared standard score that chance passes once in 16,000 slots.
constexpr double STEADY = 3;    // A steady radio's jitter stays below this in 99 of 100 slots.
constexpr Size TWIST_POINTS = 160,
               TWIST_TILES = 8;  // A twist is read from about so many points in the first tiles.

}  // namespace

std::tuple<Cells, Array<double>, Array<float>, Figures> read_slot(In<c64, 3> grid, In<c64, 2> sequence,
                                                                  Combs combs, Places places, Delay delay,
                                                                  Known known, double nats) {
    auto [z, rest, energies] = despread(grid, sequence, combs, places, delay);
    const Size rx = grid.shape[2];
    REQUIRE(known.noise.has_shape(rx) && known.modes.has_shape(z.shape[1]));
    const auto quiet = copy(known.quiet);
    for (float& each : quiet) each *= float(known.modes.len());
    const auto in_grid = [&](In<double> noise) {
        double mean = 0;
        for (Size r = 0; r < rx; ++r) mean += noise[r] / (combs.whiten[r] * combs.whiten[r] * double(rx));
        return mean;
    };
    auto [f, noise, excess] =
        inspect(z, rest, energies,
                {known.gains, quiet, known.modes[0], known.noise, in_grid(known.noise), known.shares}, nats);
    const double measured = in_grid(noise), weight = f[3] / (f[3] + known.samples + 1e-9);
    const double surprise = f[4] + motion_misfit(z, known.gains, known.modes, known.noise, f[0]);
    for (Size r = 0; r < rx; ++r) noise[r] = known.noise[r] + weight * (noise[r] - known.noise[r]);
    return {std::move(z), std::move(noise), std::move(excess),
            Figures{f[0], f[1], f[2], f[3], surprise, f[5], f[6], measured}};
}

std::tuple<Cells, Cells, Array<double, 4>, Change, double> recall_slot(CellsIn z, Store store, Visit visit,
                                                                       Motion motion, In<double, 2> design,
                                                                       Levels levels, double paths,
                                                                       bool steadied, Span<double> jitter) {
    REQUIRE(jitter.has_shape(3));
    auto [state, poses, errors] = recall(store, visit, motion, z.shape[2], z.shape[3]);
    const auto found = common_change(z, state, errors, design, levels, paths);
    double shares[3] = {};
    for (Size n = 0; n < 3; ++n) {
        if (!std::isfinite(found(1, n))) continue;
        const double score = found(0, n) * found(0, n) / found(1, n);
        jitter[n] += NEWEST * (min(score, PLAIN) - jitter[n]);
        const double steady = STEADY / max(jitter[n], STEADY);
        shares[n] = score > PLAIN || (steadied && n < 2) ? 1 : 1 - steady * steady;
    }
    const Change change{shares[0] * found(0, 0),
                        shares[1] * found(0, 1),
                        shares[0],
                        shares[1],
                        shares[2],
                        found(0, 3),
                        paths};
    return {std::move(state), std::move(poses), std::move(errors), change, shares[2] * found(0, 2)};
}

std::tuple<Cells, Array<float, 2>, Array<double, 2>, Array<c128, 2>, Array<double>, Cells, Variances,
           Array<double>>
part_slot(CellsIn state, In<double, 2> forward, In<double> powers, In<float, 3> shares, In<float, 2> gains,
          double now, double usual, double paths) {
    REQUIRE(powers.len() > 0);
    auto [t, covariance, doubt] = separate_modes(state, forward, gains, now * powers[0]);
    auto [values, axes] = principal_axes(covariance, doubt);
    auto [energy, scales, columns] =
        mix_antennas(t, {covariance, values, axes, doubt, paths}, powers, usual / now);
    auto [mean, variance, scores] = filter_tiles(t, {energy, shares, gains, scales});
    return {std::move(t),       std::move(energy), std::move(scales),   std::move(axes),
            std::move(columns), std::move(mean),   std::move(variance), std::move(scores)};
}

std::pair<Array<c64, 4>, double> write_slot(CellsIn state, In<c64, 3> bases, In<c64, 2> in_time,
                                            In<double, 2> usage, double least, Places places, Delay delay,
                                            In<c64, 3> grid, Size stride, Ends ends, double noise,
                                            double error) {
    const auto [symbols, subcarriers, rx] = grid.shape;
    const Size states = in_time.shape[1];
    REQUIRE(states > 0 && usage.has_shape(states, states) && ends.rows.has_shape(ends.symbols.len(), states));
    REQUIRE(all_below(ends.symbols, symbols) && state.shape[3] == rx);
    Size used = states;
    while (used > 1 && usage(used - 1, used - 1) < least) --used;
    Array<c64, 2> rows(in_time.len(), used);
    for (Size t = 0; t < rows.len(); ++t) std::copy_n(in_time[t].data, used, rows[t].data);
    auto channel = write_tiles(state, bases, rows, places, delay, subcarriers, stride);
    double larger = 0;
    if (ends.symbols.len()) {
        const Size stop = min(subcarriers, TWIST_TILES * TILE),
                   step = max<Size>(stop * state.shape[4] / TWIST_POINTS, 1);
        const auto outer = write_tiles(state, bases, ends.rows, places, delay, stop, step);
        Array<c64, 2> received(outer.shape[1], rx);
        for (Size end = 0; end < outer.len(); ++end) {
            for (Size k = 0; k < received.len(); ++k)
                std::copy_n(&grid(ends.symbols[end], k * step, 0), rx, received[k].data);
            larger = max(larger, twist(received, outer[end], noise, error));
        }
    }
    return {std::move(channel), larger};
}

}  // namespace prgsync
