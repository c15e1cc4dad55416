// The sums over a slot's DM-RS from which `slot_screen.cpp` reads its figures, with one RB in each lane.
// The words are those of `receiver/dmrs/dmrs_survey.py`.
#pragma once

#include <algorithm>
#include <cmath>

#include "kernels/estimation/slot_screen.h"
#include "kernels/simd/lanes.h"

namespace prgsync::survey {

constexpr Size RB = 12, MOST_PILOTS = 6, MOST_SYMBOLS = 4, MOST_DIRECTIONS = 8;
constexpr Size MEAN = 0, PEAK = 2, VALLEY = 4, QUIET = 6;  // The first direction of each kind.
constexpr double TURN = 2 * M_PI;

inline c64 turn(double radians) { return {float(std::cos(radians)), float(std::sin(radians))}; }

// The entry that would stand at `place` if they were sorted.
inline float ranked(Span<float> values, Size place) {
    for (float& value : values) value = value == value ? value : INFINITY;
    std::nth_element(values.begin(), values.begin() + place, values.end());
    return values[place];
}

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

}  // namespace prgsync::survey
