// Each RB lies in one lane. The words are those of `receiver/dmrs_survey.py`.
#include "kernels/slot_screen.h"

#include <algorithm>
#include <cmath>
#include <complex>

#include "kernels/batch.h"

namespace prgsync {
namespace {

constexpr Size RB = 12, MOST_PILOTS = 6, MOST_SYMBOLS = 4, MOST_DIRECTIONS = 8;
constexpr Size MEAN = 0, PEAK = 2, VALLEY = 4, QUIET = 6;  // The first direction of each kind.
constexpr double TURN = 2 * M_PI;

c64 turn(double radians) { return {float(std::cos(radians)), float(std::sin(radians))}; }

// The entry that would stand at `place` if they were sorted.
float ranked(Span<float> values, Size place) {
    for (float& value : values) value = value == value ? value : INFINITY;
    std::nth_element(values.begin(), values.begin() + place, values.end());
    return values[place];
}

struct Range {
    double least = INFINITY, most = 0;
    void add(double x) { least = min(x, least), most = max(x, most); }  // The last NaN stays.
};

struct NextLane {
    static constexpr int from(int i, int) { return i + 1; }
};

// Sums over a slot's DM-RS, scaled to a mean cell energy of 1.
class Sums {
  public:
    Sums(In<c64, 3> grid, In<c64, 3> descrambler, In<float, 3> flipped, const ScreenLayout& layout,
         float scale)
        : layout(layout),
          times(layout.symbols.len()),
          groups(layout.tones.len()),
          size(layout.tones.shape[1]),
          rx(grid.shape[2]),
          n_rb(grid.shape[1] / RB),
          blocks(ceil_div(n_rb, LANES)),
          z_(blocks, times, RB, rx),
          energy_(zeros<Floats>(times, groups, blocks)),
          rough_(times, groups, blocks),
          valleys_(blocks, groups, MOST_DIRECTIONS - VALLEY, rx, times),
          covariance_(zeros<c64>(groups, layout.directions.len(), times, times)) {
        read(grid, descrambler, scale);
        remove_delay();
        for (Size g = 0; g < groups; ++g) project(g);
        compare_symbols(flipped);
        for (Size g = 0; g < groups; ++g) own_groups += own(g);
    }

    bool own(Size group) const { return layout.stated[2 * group] || layout.stated[2 * group + 1]; }
    // Those of `Survey`, by RB.
    const float* energies(Size t, Size g) const { return reinterpret_cast<const float*>(&energy_(t, g, 0)); }
    const float* roughness(Size t, Size g) const { return reinterpret_cast<const float*>(&rough_(t, g, 0)); }
    // A port's sum of x[t] x[u]* over RBs and antennas, for the directions of one kind.
    In<c64, 2> covariance(Size port, Size kind) const { return covariance_[port / 2][kind + port % 2]; }

    // The highest mean energy in an RB: of the stated ports' valleys, and of what holds least of their
    // channels, which is the weakest `mode` in time of those valleys and of the directions beyond lines.
    std::pair<float, float> loudest_valleys(const c64* mode) const {
        Floats loudest{}, least_channel{};
        for (Size b = 0; b < blocks; ++b) {
            Floats all{}, quiet{};
            Size ports = 0, count = 0;
            for (Size g = 0; g < groups; ++g) {
                for (Size d = VALLEY; d < layout.directions.len(); ++d) {
                    if (d < QUIET ? !layout.stated[2 * g + d - VALLEY] : !own(g)) continue;
                    ports += d < QUIET, ++count;
                    for (Size r = 0; r < rx; ++r) {
                        const Lanes* x = &valleys_(b, g, d - VALLEY, r, 0);
                        Lanes along{};
                        for (Size t = 0; t < times; ++t) add_conj_product(along, mode[t], x[t]);
                        for (Size t = 0; t < times && d < QUIET; ++t) all += abs2(x[t]);
                        quiet += abs2(along);
                    }
                }
            }
            all /= float(ports * rx * times), quiet /= float(count * rx);
            loudest = where(all > loudest, all, loudest);
            least_channel = where(quiet > least_channel, quiet, least_channel);
        }
        return {lane_max(loudest), lane_max(least_channel)};
    }

    // `Survey.border_steps`: the rows are the steps across the border after each RB, and inside each RB.
    Array<Floats, 2> steps() const {
        auto out = zeros<Floats>(2, blocks);
        for (Size b = 0; b < blocks; ++b) {
            Floats across{}, inside{};
            for (Size t = 0; t < times; ++t) {
                for (Size g = 0; g < groups; ++g) {
                    for (Size n = 0; n < size && own(g); ++n) {
                        const Size here = layout.tones(g, n), there = layout.tones(g, (n + 2) % size);
                        for (Size r = 0; r < rx; ++r) {
                            const Lanes x = z_(b, t, here, r), y = z_(b, t, there, r);
                            if (n + 2 < size) {
                                inside += abs2(y - x);
                                continue;
                            }
                            const Lanes after = z_(min(b + 1, blocks - 1), t, there, r);
                            const Lanes next{detail::shuffle<NextLane>(y.re, after.re),
                                             detail::shuffle<NextLane>(y.im, after.im)};
                            across += abs2(next * rb_turn_ - x);
                        }
                    }
                }
            }
            out(0, b) = across / 2, out(1, b) = inside / float(size - 2);
        }
        return out;
    }

    const ScreenLayout& layout;
    const Size times, groups, size, rx, n_rb, blocks;
    Size own_groups = 0;
    double loudest_antenna = 0, flipped_change = 0;

  private:
    void read(In<c64, 3> grid, In<c64, 3> descrambler, float scale) {
        auto antennas = zeros<float>(rx);
        for (Size t = 0; t < times; ++t) {
            const In<c64, 2> table = grid[layout.symbols[t]].reshape(n_rb, RB * rx);
            for (Size b = 0; b < blocks; ++b) {
                Size rows[LANES];
                for (Size i = 0; i < LANES; ++i) rows[i] = b * LANES + i;
                const Size count = min(LANES, n_rb - b * LANES);
                gather(table, rows, count, &z_(b, t, 0, 0));
                Lanes factors[MOST_PILOTS];
                for (Size n = 0; n < size; ++n)
                    factors[n] = load(&descrambler(t, n, b * LANES), count) * scale;
                for (Size r = 0; r < rx; ++r) {
                    Floats power{};
                    for (Size g = 0; g < groups; ++g) {
                        Floats part{};
                        for (Size n = 0; n < size; ++n) {
                            Lanes& x = z_(b, t, layout.tones(g, n), r);
                            x *= factors[n], part += abs2(x);
                        }
                        power += part, energy_(t, g, b) += part / float(size * rx);
                    }
                    antennas[r] += lane_sum(power);
                }
            }
        }
        loudest_antenna = ranked(antennas, rx - 1) / ranked(antennas, (rx - 1) / 2);
    }

    // The turn from RB to RB stays in, since only `steps` compares them.
    void remove_delay() {
        Array<Lanes> votes(blocks * times * groups);
        Array<float> sizes(n_rb * times * groups);
        Size at = 0, filled = 0;
        for (Size b = 0; b < blocks; ++b) {
            for (Size t = 0; t < times; ++t) {
                for (Size g = 0; g < groups; ++g) {
                    Lanes vote{};
                    for (Size n = 0; n + 2 < size; ++n) {
                        const Lanes *x = &z_(b, t, layout.tones(g, n), 0),
                                    *y = &z_(b, t, layout.tones(g, n + 2), 0);
                        for (Size r = 0; r < rx; ++r) add_conj_product(vote, x[r], y[r]);
                    }
                    const Size count = min(LANES, n_rb - b * LANES);
                    store(&sizes[filled], sqrt(abs2(vote)), count);
                    votes[at++] = vote, filled += count;
                }
            }
        }
        const float upper = ranked(sizes, filled / 2);
        const float lower = filled % 2 ? upper : *std::max_element(sizes.data, sizes.data + filled / 2);
        const Floats limit = splat(4 * (lower + upper) / 2 + 1e-20f);
        Lanes total{};
        for (const Lanes& vote : votes) {
            const Floats length = sqrt(abs2(vote));
            total += vote * (1 / where(length > limit, length, limit));
        }
        const c64 sum = lane_sum(total);
        double turns = std::atan2(sum.im, sum.re) / TURN;
        turns -= std::floor(turns - layout.earliest_mean);
        const c64 step = turn(-TURN * turns / (layout.tones(0, 2) - layout.tones(0, 0)));
        c64 factors[RB + 1] = {{1, 0}};
        for (Size k = 0; k < RB; ++k) factors[k + 1] = factors[k] * step;
        rb_turn_ = factors[RB];
        const Span<Lanes, 3> rows = z_.reshape(blocks * times, RB, rx);
        for (Size row = 0; row < rows.len(); ++row) {
            for (Size k = 1; k < RB; ++k) {
                for (Lanes& x : rows[row][k]) x *= factors[k];
            }
        }
    }

    void project(Size g) {
        const Size directions = layout.directions.len();
        float weights[MOST_DIRECTIONS][MOST_PILOTS] = {};
        for (Size d = 0; d < directions; ++d) std::copy_n(&layout.directions(d, 0), size, weights[d]);
        auto sums = zeros<Lanes>(times, times, MOST_DIRECTIONS);
        for (Size b = 0; b < blocks; ++b) {
            Floats flat[MOST_SYMBOLS] = {};
            for (Size r = 0; r < rx; ++r) {
                Lanes parts[MOST_SYMBOLS][MOST_DIRECTIONS];
                for (Size t = 0; t < times; ++t) {
                    Lanes part[MOST_DIRECTIONS] = {};
                    for (Size n = 0; n < size; ++n) {
                        const Lanes x = z_(b, t, layout.tones(g, n), r);
#pragma GCC unroll 8
                        for (Size d = 0; d < MOST_DIRECTIONS; ++d) part[d] += x * weights[d][n];
                    }
#pragma GCC unroll 8
                    for (Size d = 0; d < MOST_DIRECTIONS; ++d) parts[t][d] = part[d];
                    flat[t] += abs2(part[MEAN]) + abs2(part[MEAN + 1]);
                    for (Size d = VALLEY; d < MOST_DIRECTIONS; ++d)
                        valleys_(b, g, d - VALLEY, r, t) = parts[t][d];
                    for (Size u = 0; u <= t; ++u) {
                        Lanes* sum = &sums(t, u, 0);
#pragma GCC unroll 8
                        for (Size d = 0; d < MOST_DIRECTIONS; ++d)
                            add_conj_product(sum[d], parts[u][d], part[d]);
                    }
                }
            }
            for (Size t = 0; t < times; ++t) {
                const Floats all = energy_(t, g, b), least = all * 1e-6f + 1e-20f;
                const Floats left = (all * float(size) - flat[t] / float(rx)) / float(size - 2);
                rough_(t, g, b) = where(left > least, left, least);
            }
        }
        for (Size d = 0; d < directions; ++d) {
            for (Size t = 0; t < times; ++t) {
                for (Size u = 0; u <= t; ++u) {
                    covariance_(g, d, t, u) = lane_sum(sums(t, u, d));
                    covariance_(g, d, u, t) = conj(covariance_(g, d, t, u));
                }
            }
        }
    }

    // The ratio that `other_scrambling.other_power` tests.
    void compare_symbols(In<float, 3> flipped) {
        double all = 0, there = 0, count = 0;
        for (Size t = 0; t + 1 < times; ++t) {
            Floats power{}, flipped_power{}, flips{};
            Lanes cross{}, flipped_cross{};
            for (Size b = 0; b < blocks; ++b) {
                for (Size n = 0; n < size; ++n) {
                    Floats both{};
                    Lanes product{};
                    for (Size g = 0; g < groups; ++g) {
                        const Lanes *x = &z_(b, t, layout.tones(g, n), 0), *y = x + RB * rx;
                        for (Size r = 0; r < rx && own(g); ++r)
                            both += abs2(x[r]) + abs2(y[r]), add_conj_product(product, x[r], y[r]);
                    }
                    const Floats flip = load(&flipped(t, n, b * LANES), n_rb - b * LANES);
                    power += both, cross += product, flips += flip;
                    flipped_power += both * flip, flipped_cross += product * flip;
                }
            }
            const c128 sum = cast<double>(lane_sum(cross));
            all += lane_sum(power) - 2 * std::sqrt(abs2(sum)), count += lane_sum(flips);
            there += lane_sum(flipped_power) -
                     2 * dot(sum, cast<double>(lane_sum(flipped_cross))) / std::sqrt(abs2(sum));
        }
        flipped_change = there / count / ((all - there) / ((times - 1) * size * n_rb - count));
    }

    Array<Lanes, 4> z_;  // (block, DM-RS symbol, subcarrier of the RB, rx)
    Array<Floats, 3> energy_, rough_;
    Array<Lanes, 5> valleys_;  // With the directions beyond lines.
    Array<c64, 4> covariance_;
    c64 rb_turn_{};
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
    const double roughest = *std::max_element(rough.begin(), rough.end()) / ranked(rough, at / 2);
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
