#include "kernels/estimation/slot_screen.h"

#include <algorithm>
#include <cmath>
#include <complex>

#include "kernels/estimation/dmrs_sums.h"
#include "kernels/simd/batch.h"

namespace prgsync {
namespace {

using namespace survey;

struct Range {
    double least = INFINITY, most = 0;
    void add(double x) { least = min(x, least), most = max(x, most); }  // The last NaN stays.
};

double trace(In<c64, 2> matrix) {
    double total = 0;
    for (Size t = 0; t < matrix.len(); ++t) total += matrix(t, t).re;
    return total;
}

// v^H matrix v.
double along(In<c64, 2> matrix, const c64* v) {
    double total = 0;
    for (Size t = 0; t < matrix.len(); ++t) {
        for (Size u = 0; u < matrix.len(); ++u) total += dot(v[t], matrix(t, u) * v[u]);
    }
    return total;
}

// The modes in time of the means: the strongest of the stated ports, and the weakest of their CDM groups.
struct Modes {
    explicit Modes(const Sums& s) : covariance(zeros<c64>(2, s.times, s.times)) {
        for (Size port = 0; port < 2 * s.groups; ++port) {
            for (Size e = 0; e < s.times * s.times; ++e) {
                if (s.layout.stated[port]) covariance[0].flat()[e] += s.covariance(port, MEAN).flat()[e];
                if (s.own(port / 2)) covariance[1].flat()[e] += s.covariance(port, MEAN).flat()[e];
            }
        }
        const Svd parts = svd(pack(covariance), Group::unitary);
        Size strong = 0, weak = 0;
        for (Size t = 0; t < s.times; ++t) {
            if (parts.s(0, t)[0] > parts.s(0, strong)[0]) strong = t;
            if (parts.s(0, t)[1] < parts.s(0, weak)[1]) weak = t;
            values.add(parts.s(0, t)[0]);
        }
        for (Size t = 0; t < s.times; ++t)
            strongest[t] = lane(parts.v(0, t, strong), 0), weakest[t] = lane(parts.v(0, t, weak), 1);
    }

    Array<c64, 3> covariance;
    c64 strongest[MOST_SYMBOLS], weakest[MOST_SYMBOLS];
    Range values;  // The stated ports' eigenvalues.
};

// `Survey.noise`.
double noise_of(const Sums& s, const Modes& modes) {
    struct Part {
        double energy = 0, count = 0;
    } parts[8];
    Part &quiet = parts[6], &changing = parts[7];
    const double cells = s.n_rb * s.rx;
    for (Size port = 0; port < 2 * s.groups; ++port) {
        if (!s.own(port / 2)) continue;
        parts[port] = {trace(s.covariance(port, VALLEY)), cells * s.times};
        changing.energy += along(s.covariance(port, VALLEY), modes.weakest), changing.count += cells;
        if (s.layout.directions.len() > QUIET)
            quiet.energy += trace(s.covariance(port, QUIET)), quiet.count += cells * s.times;
    }
    const auto bound = [](Part p, double side) {
        return p.energy / p.count * (1 + side / std::sqrt(p.count));
    };
    double lowest = INFINITY;
    for (const Part& p : parts) lowest = p.count ? min(lowest, bound(p, 2)) : lowest;
    Part alike;
    for (const Part& p : parts) {
        if (p.count && bound(p, -2) <= lowest) alike.energy += p.energy, alike.count += p.count;
    }
    return alike.energy / alike.count;
}

// Each function below appends some of the figures.
struct Figures {
    Array<double> values{27};
    Size count = 0;
    void add(std::initializer_list<double> more) {
        for (const double x : more) values[count++] = x;
    }
};

void add_roughness(const Sums& s, Figures& out) {
    Array<float> rough(s.times * s.own_groups * s.n_rb);
    auto by_rb = zeros<float>(2, s.n_rb);
    Range symbols, rbs;
    double all = 0, left = 0, flat = 0, ports = 0;
    Size at = 0;
    for (Size t = 0; t < s.times; ++t) {
        float energy = 0, rest = 0;
        for (Size g = 0; g < s.groups; ++g) {
            for (Size rb = 0; rb < s.n_rb && s.own(g); ++rb) {
                const float e = s.energies(t, g)[rb], r = rough[at++] = s.roughness(t, g)[rb];
                energy += e, rest += r, by_rb(0, rb) += e, by_rb(1, rb) += r;
            }
        }
        symbols.add(1 - rest / energy), all += energy, left += rest;
    }
    for (Size rb = 0; rb < s.n_rb; ++rb) rbs.add(1 - by_rb(1, rb) / by_rb(0, rb));
    for (Size port = 0; port < 2 * s.groups; ++port) {
        if (s.layout.stated[port]) flat += trace(s.covariance(port, MEAN)), ++ports;
    }
    const double usual = ranked(rough, at / 2),
                 roughest = *std::max_element(rough.begin(), rough.end()) / usual;
    out.add({roughest, all / left - 1, flat / ports / (left * s.rx / s.own_groups),
             symbols.least / symbols.most, rbs.least / rbs.most});
}

void add_ports(const Sums& s, const Modes& modes, Figures& out) {
    Range stray, steady, stated, all;
    for (Size port = 0; port < 2 * s.groups; ++port) {
        const In<c64, 2> peak = s.covariance(port, PEAK), valley = s.covariance(port, VALLEY);
        all.add(trace(peak) - trace(valley));
        if (s.layout.stated[port]) {
            stated.add(trace(peak) - trace(valley));
        } else {
            stray.add(trace(peak) / trace(valley));
            steady.add(along(peak, modes.strongest) / along(valley, modes.strongest));
        }
    }
    out.add({stray.most, steady.most, stated.least / all.most});
}

void add_borders(const Sums& s, Figures& out) {
    const Array<Floats, 2> steps = s.steps();
    const float *across = reinterpret_cast<const float*>(steps.data), *inside = across + s.blocks * LANES;
    Range single;
    double sums[4][2] = {};
    for (Size rb = 1; rb < s.n_rb; ++rb) {
        if (!s.layout.within[rb - 1]) continue;
        const float usual = (inside[rb - 1] + inside[rb]) / 2;
        single.add(across[rb - 1] / usual), sums[rb % 4][0] += across[rb - 1], sums[rb % 4][1] += usual;
    }
    out.add({single.most});
    for (const auto& sum : sums) out.add({sum[0] ? sum[0] / sum[1] : 0});
}

// `by_symbol` (14,) is the mean energy of a cell.
void add_powers(const Sums& s, In<double> by_symbol, double noise, Figures& out) {
    const ScreenLayout& layout = s.layout;
    double promised[MOST_SYMBOLS] = {}, powers[3] = {}, signal = 0;
    Size fewest = 0;
    for (Size g = 0; g < s.groups; ++g) {
        for (Size t = 0; t < s.times; ++t) {
            float sum = 0;
            for (Size rb = 0; rb < s.n_rb; ++rb) sum += s.energies(t, g)[rb];
            powers[g] += (sum / s.n_rb - noise) / s.times;
            if (g < layout.cdm_groups) promised[t] += (sum / s.n_rb - noise) / layout.boost;
        }
        if (s.own(g)) fewest = g + 1;
    }
    for (Size g = 0; g < fewest; ++g) signal += powers[g];
    Range misfit, data, steps;
    if (layout.cdm_groups > fewest) misfit.add(std::abs(powers[layout.cdm_groups - 1]));
    if (layout.cdm_groups < s.groups) misfit.add(std::abs(powers[layout.cdm_groups] - signal / layout.boost));
    const auto either_way = [](double ratio) { return ratio > 0 ? max(ratio, 1 / ratio) : INFINITY; };
    for (Size n = 0; n < layout.neighbours.len(); ++n)
        data.add(
            either_way((by_symbol[layout.neighbours(n, 1)] - noise) / promised[layout.neighbours(n, 0)]));
    for (Size n = 1; n < layout.data.len(); ++n)
        steps.add(either_way(by_symbol[layout.data[n]] / by_symbol[layout.data[n - 1]]));
    out.add({misfit.most * s.groups / max(signal, 1e-20), data.most, steps.most});
}

// What `common_gain` reads from the DM-RS.
void add_gain(const Sums& s, const Modes& modes, double measured, Figures& out) {
    const In<c64, 2> covariance = modes.covariance[0];
    const double entries = s.rx * std::count(s.layout.stated.begin(), s.layout.stated.end(), true);
    const double rows = entries * s.n_rb, times = s.times, noise = min(measured, modes.values.least / rows);
    const double power = (modes.values.most / rows - noise) / times;
    const double rest = ((trace(covariance) - modes.values.most) / rows - (times - 1) * noise) / times;
    Range sizes;
    std::complex<double> mean = 0;
    double spread = 0;
    for (Size t = 0; t < s.times; ++t) {
        const c64 gain = modes.strongest[t] * conj(modes.strongest[0]);
        const auto logarithm = std::log(std::complex<double>(gain.re, gain.im));
        mean += logarithm / times, spread += std::norm(logarithm) / times;
        sizes.add(abs2(modes.strongest[t]) * times);
    }
    const double chance =
        measured / (power * rows * sizes.least) + (rest + noise / std::sqrt(rows)) / power / entries;
    out.add({std::sqrt(abs2(covariance(0, 1)) / (covariance(0, 0).re * covariance(1, 1).re)), rest / power,
             power / (s.size * s.layout.boost * noise), (spread - std::norm(mean)) / chance});
}

double mean_energy(In<c64> cells) {
    const float* parts = reals(cells.data);
    const Size count = 2 * cells.len();
    Floats sums[4] = {};
    Size e = 0;
    for (; e + 4 * LANES <= count; e += 4 * LANES) {
#pragma GCC unroll 4
        for (Size i = 0; i < 4; ++i) sums[i] += load(parts + e + i * LANES) * load(parts + e + i * LANES);
    }
    for (; e < count; e += LANES) sums[0] += load(parts + e, count - e) * load(parts + e, count - e);
    return double(lane_sum(sums[0] + sums[1] + sums[2] + sums[3])) / cells.len();
}

}  // namespace

Array<double> screen_slot(In<c64, 3> grid, In<c64, 3> descrambler, In<float, 3> flipped,
                          ScreenLayout layout) {
    const Size times = layout.symbols.len(), groups = layout.tones.len(), size = layout.tones.shape[1];
    const Size n_rb = grid.shape[1] / RB, directions = layout.directions.len();
    REQUIRE(grid.size() > 0 && grid.shape[1] % RB == 0 && 2 <= times && times <= MOST_SYMBOLS);
    REQUIRE((groups == 2 || groups == 3) && groups * size == RB && all_below(layout.tones.flat(), RB));
    REQUIRE((directions == QUIET || directions == MOST_DIRECTIONS) && layout.directions.shape[1] == size);
    REQUIRE(descrambler.has_shape(times, size, n_rb) && flipped.has_shape(times - 1, size, n_rb));
    REQUIRE(layout.stated.has_shape(2 * groups) &&
            std::count(layout.stated.begin(), layout.stated.end(), true));
    REQUIRE(layout.within.has_shape(n_rb - 1) && 1 <= layout.cdm_groups && layout.cdm_groups <= groups);
    REQUIRE(all_below(layout.symbols, grid.len()) && all_below(layout.data, grid.len()));
    REQUIRE(layout.neighbours.shape[1] == 2 && all_below(layout.neighbours.flat(), grid.len()));
    for (Size n = 0; n < layout.neighbours.len(); ++n) REQUIRE(layout.neighbours(n, 0) < times);

    Array<double> by_symbol(grid.len());
    double total = 0, power = 0;
    for (Size t = 0; t < grid.len(); ++t) total += by_symbol[t] = mean_energy(grid[t].flat());
    for (const Size t : layout.symbols) power += by_symbol[t] / times;
    for (double& energy : by_symbol) energy /= power;

    const Sums sums(grid, descrambler, flipped, layout, float(1 / std::sqrt(power)));
    const Modes modes(sums);
    const double noise = noise_of(sums, modes);
    const auto [valley, quiet_noise] = sums.loudest_valleys(modes.weakest);
    Figures out;
    out.add({total, power, sums.loudest_antenna, sums.flipped_change, noise, valley, quiet_noise});
    add_roughness(sums, out), add_ports(sums, modes, out), add_powers(sums, by_symbol, noise, out);
    add_gain(sums, modes, noise, out), add_borders(sums, out);
    return std::move(out.values);
}

}  // namespace prgsync
