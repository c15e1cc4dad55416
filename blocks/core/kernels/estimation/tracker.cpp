#include "kernels/estimation/tracker.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "kernels/estimation/common_change.h"
#include "kernels/estimation/data_phase.h"
#include "kernels/estimation/mode_filter.h"
#include "kernels/simd/lane_map.h"

namespace prgsync {
namespace {

// A prediction's `change` is the variance that it lacks, as a share of the prior's: 2 for an unrelated one.
constexpr double REPLACED = 2;
constexpr double MOST_CHANGE = 0.7, MOST_TURNED_CHANGE = 0.15;  // Beyond these, a fresh start does better.
constexpr double TURN_CHANGE = 0.03;  // A pose fitted to a prediction hides about this much of its error.
constexpr double BREAK = 0.05;        // More than this is no longer the same precoder.
constexpr Size FEW_TILES = 64;       // A second round of posing gains 0.3 dB on 24 tiles, but 0.07 dB on 137.
constexpr double NOISE_STEP = 0.15;  // The logarithm of a change in the noise that is still drift.
constexpr double NOISE_MEMORY = 0.25, DRIFT_MEMORY = 0.2;  // The newest slot's weight.
constexpr double ROUNDING = 1e-7;     // Of the signal, which single precision adds as noise.
constexpr double LEAST_MISFIT = 0.1;  // Of the error of `auto`, which a slot may always hold unexplained.
constexpr double TIE = 0.3;           // The rise in correlation across the runs' borders that shows a tie.
// In standard deviations, which chance passes less than once in 500 slots: for one reading among many,
// for a slot's one sum, and for a slot's residual. A change that many segments share counts sooner.
constexpr double LONE = 4, POOLED = 3, RESIDUAL = 3.5, SHARED = 2;
constexpr double NOISE_SLOTS = 2 / NOISE_MEMORY - 1;  // That the noise is a mean over.
constexpr double UNEVEN = 8;                          // A tile may hold so many times its share of a misfit.
constexpr Size QUORUM = 4;                            // One in so many segments speaks for the slot.
constexpr Size MOST_SLOTS = 4096;
// A twist is read from about so many points in the first tiles.
constexpr Size TWIST_POINTS = 160, TWIST_TILES = 16;
static_assert(TWIST_TILES % LANES == 0);

// The most energy, in variances, of so many noise samples in any tile. It allows a floor that is 1.5 dB
// uneven.
double most_energy(double samples) { return 1.4 * samples + 6 * std::sqrt(samples) + 12; }

double total(In<float> values) { return std::accumulate(values.begin(), values.end(), 0.0); }

Floats energy(In<Lanes, 2> x) {
    Floats sum{};
    for (const Lanes& entry : x) sum += abs2(entry);
    return sum;
}

Floats distance(In<Lanes, 2> a, In<Lanes, 2> b) {
    Floats sum{};
    for (Size e = 0; e < a.size(); ++e) sum += abs2(a.data[e] - b.data[e]);
    return sum;
}

Lanes product(In<Lanes, 2> a, In<Lanes, 2> b) {
    Lanes sum{};
    for (Size e = 0; e < a.size(); ++e) add_conj_product(sum, a.data[e], b.data[e]);
    return sum;
}

// A stretch of tiles that one filter spans.
struct Segment {
    Size first, stop, first_mode, stop_mode, vectors;
    bool one_run;
    double strong;                 // The number of its modes that matter.
    double moved = 0, change = 0;  // In this slot: the share of its tiles that turned, and its change.

    double over_modes(In<float> x) const { return total(x.slice(first_mode, stop_mode - first_mode)); }
};

std::vector<Segment> segments_of(const ModePlan& plan, const TileBand& band) {
    const Size count = plan.edges.len() - 1;
    REQUIRE(count > 0 && plan.edges[0] == 0 && plan.edges[count] == band.count &&
            plan.energies.shaped_like(plan.values));
    REQUIRE(plan.mode_edges.has_shape(count + 1) && plan.mode_edges[0] == 0 &&
            plan.mode_edges[count] == plan.values.len());
    REQUIRE(std::is_sorted(plan.edges.begin(), plan.edges.end()) &&
            std::is_sorted(plan.mode_edges.begin(), plan.mode_edges.end()));
    REQUIRE(plan.runs.has_shape(band.count) && all_below(plan.prgs, band.count));
    REQUIRE(std::is_sorted(plan.prgs.begin(), plan.prgs.end()));
    std::vector<Segment> out;
    Size vectors = 0;
    for (Size s = 0; s < count; ++s) {
        const Size first = plan.edges[s], stop = plan.edges[s + 1],
                   modes = plan.mode_edges[s + 1] - plan.mode_edges[s];
        REQUIRE(first < stop && modes > 0);
        double sum = 0, squares = 0;
        for (double value : plan.values.slice(plan.mode_edges[s], modes))
            sum += value, squares += value * value;
        out.push_back({first, stop, plan.mode_edges[s], plan.mode_edges[s + 1], vectors,
                       plan.runs[first] == plan.runs[stop - 1], sum * sum / squares});
        vectors += (stop - first) * band.size * modes;
    }
    REQUIRE(plan.vectors.has_shape(vectors));
    return out;
}

// U from the modes to the tiles, or U^H.
LaneMap mode_map(const std::vector<Segment>& segments, In<c64> vectors, const TileBand& band, bool to_tiles) {
    std::vector<const Segment*> own;
    for (const Segment& s : segments) own.resize(to_tiles ? s.stop : s.stop_mode, &s);
    const auto reach = [&](Size i) {
        return to_tiles ? std::pair{own[i]->first_mode, own[i]->stop_mode}
                        : std::pair{own[i]->first, own[i]->stop};
    };
    const auto entry = [&](Size item, Size row, Size source, Size j) {
        const Segment& s = *own[item];
        const Size tile = to_tiles ? item : source, mode = to_tiles ? source : item;
        const c64 u =
            vectors[s.vectors + ((tile - s.first) * band.size + row + j) * (s.stop_mode - s.first_mode) +
                    mode - s.first_mode];
        return to_tiles ? u : conj(u);
    };
    return {Size(own.size()),
            to_tiles ? band.size : 1,
            to_tiles ? 1 : band.size,
            band.rx * band.layers,
            reach,
            entry};
}

// What lies between the modes and the cells.
struct Frame {
    Batch poses;
    Array<c64, 2> mix;
    Array<double> powers;
    double delay = 0;
    c128 gain{1, 0};

    Frame clone() const { return {copy(poses), copy(mix), copy(powers), delay, gain}; }
};

}  // namespace

class Tracker::Steps {
  public:
    Steps(const TilePlan& tiles, const ModePlan& modes, const MotionPlan& motion)
        : band(tiles),
          segments(segments_of(modes, band)),
          filter(modes.values, band.rx, band.layers, motion),
          to_tiles(mode_map(segments, modes.vectors, band, true)),
          to_modes(mode_map(segments, modes.vectors, band, false)),
          prgs(copy(modes.prgs)),
          energies(copy(modes.energies)),
          legendre(copy(motion.legendre)),
          posed(modes.posed),
          restarts(modes.restarts),
          unmodelled(modes.unmodelled),
          alone(modes.alone),
          turn(motion.turn),
          orders(motion.orders) {
        REQUIRE(motion.design.len() == band.observations && legendre.has_shape(SLOT_SYMBOLS, ORDERS));
        REQUIRE(0 < orders && orders <= ORDERS);
        for (Size g = 0; g <= band.count; ++g) {
            if (g == 0 || g == band.count || modes.runs[g] != modes.runs[g - 1]) run_edges.push_back(g);
        }
        for (Size r = 0; r < rx; ++r) last.mix(r, r).re = 1;
    }

    Outcome step(In<c64, 3> grid, In<c64, 2> sequence, Size slots, bool trusted, Size symbol_stride,
                 Size subcarrier_stride, Team& helpers) {
        band.require_slot(grid, sequence);
        REQUIRE(0 <= slots && slots <= MOST_SLOTS && symbol_stride > 0 && subcarrier_stride > 0);
        const auto refuse = [this](Status status) {
            const double seen = status == unrelated ? noise * mean_noise() : 0;
            return Outcome{status, Array<c64, 4>(0, 0, 0, 0), seen, 0, Array<std::uint8_t>(0), 0, 0, 0, 0};
        };
        team = &helpers, now = last.clone(), gain = {1, 0}, shared = {};
        turned.clear();
        if (!read(grid, sequence, trusted)) return refuse(disturbed);
        for (Segment& s : segments) s.moved = 0, s.change = REPLACED;
        if (started) predict(slots), decide_turns(), decide_changes();
        const Size replaced =
            std::count_if(segments.begin(), segments.end(), [](auto& s) { return s.change >= REPLACED; });
        if (started && !restarts && (posed ? replaced > 0 : QUORUM * replaced > Size(segments.size())))
            return refuse(unrelated);
        if (replaced == Size(segments.size())) start_afresh();
        forget();
        for (int round = 0; round <= (band.count <= FEW_TILES) && posed && total(turned) > 0; ++round)
            refine_poses();
        double error = 0, excess = 0;
        if (!update(error, excess) && !trusted) return refuse(misfit);
        const double alike = posed ? 0 : resemblance();
        if (!trusted && alike > usual_resemblance + TIE +
                                    POOLED / (std::sqrt(double(segments.size() - 1)) * double(layers) + 1e-9))
            return refuse(tied);
        if (trusted) usual_resemblance = alike;
        drift += DRIFT_MEMORY * (excess - drift);
        auto channel = write(min(symbol_stride, SLOT_SYMBOLS), min(subcarrier_stride, band.subcarriers));
        filter.commit(), now.gain *= gain, last = std::move(now), started = true;
        return {ok,
                std::move(channel),
                noise * mean_noise(),
                error,
                decisions(),
                drift,
                outer_twist(grid, error),
                shared.level_share,
                shared.phase_share};
    }

    TileBand band;
    const Size rx = band.rx, layers = band.layers;
    std::vector<Segment> segments;
    ModeFilter filter;
    Frame last{identity(band.blocks, layers), zeros<c64>(rx, rx), zeros<double>(rx)};
    bool started = false;
    double noise = 1;
    Batch aligned = band.batch();  // The first observation behind its poses.
    PerItem turned{band.blocks};

  private:
    template <class Work>
    void on_tiles(Work work) {
        team->each(band.blocks, [&](Size n, Size stop) {
            for (; n < stop; ++n) work(n);
        });
    }
    template <class Work>
    void on_modes(Work work) {
        team->each(filter.blocks, [&](Size n, Size stop) {
            for (; n < stop; ++n) work(n);
        });
    }

    double mean_noise() const {
        double sum = 0;
        for (double factor : band.whiten) sum += 1 / (factor * factor);
        return sum / double(rx);
    }

    void align(Size n) { multiply(factor(z[n]), now.poses[n], aligned[n]); }

    // Puts a block of the first observation into the frame.
    void enter(Size n, const TileBand::Delay& undo) {
        band.reframe(band.z[0][n], n, undo, now.mix, z[n]), align(n);
        for (Size r = 0; r < rx; ++r) {
            Floats sum{};
            for (Size k = 0; k < band.size; ++k) sum += energy(z[n].slice(k * rx + r, 1));
            by_column(r, n) = lane_sum(sum);
        }
    }

    // Reads the slot, and tells whether its noise and energies are the usual ones.
    bool read(In<c64, 3> grid, In<c64, 2> sequence, bool trusted) {
        undo = band.delay(-now.delay);
        on_tiles([&](Size n) { band.read(grid, sequence, n), enter(n, undo); });
        const double freedom = total(band.freedom), seen = total(band.rest) / freedom;
        const double level =
            seen + ROUNDING * total(by_column.flat()) / double(band.count * band.size * rx * layers);
        const bool steady =
            std::abs(std::log(level / noise)) < NOISE_STEP + (LONE + 0.5) / std::sqrt(freedom);
        bool usual = steady && band.energies_fit(seen * mean_noise());
        for (Size g = 0; g < band.count; ++g) usual &= band.rest[g] <= level * most_energy(band.freedom[g]);
        if (!(usual || (trusted && level > 0 && std::isfinite(level)))) return false;
        noise = steady ? noise + NOISE_MEMORY * (level - noise) : level;
        return true;
    }

    // The columns' powers. A weak column is given more than it shows, since too little costs far more.
    Array<double> column_powers() const {
        const double strength = total(filter.values) * double(layers) * filter.scale,
                     samples = total(band.rows) * double(layers);
        const double doubt = noise * std::sqrt(samples) / strength;
        Array<double> powers(rx);
        double mean = 0;
        for (Size r = 0; r < rx; ++r)
            mean += (powers[r] = (total(by_column[r]) - noise * samples) / strength) / double(rx);
        for (double& power : powers) power = max(power / 2, max(mean, doubt));
        return powers;
    }

    // Carries the state to this slot, and takes the slot's common gain and delay into the frame.
    void predict(Size slots) {
        const auto seen = column_powers();
        for (Size r = 0; r < rx; ++r) now.powers[r] = (now.powers[r] + seen[r]) / 2;
        filter.advance(slots);
        on_modes([&](Size n) {
            filter.predict(n, now.powers);
            Floats doubt{}, prior{}, both{};
            for (Size r = 0; r < rx; ++r)
                doubt += filter.doubt(n, r), prior += filter.prior(n, r),
                    both += filter.doubt(n, r) * filter.prior(n, r);
            doubts.block(n) = doubt, priors.block(n) = prior, first_sums.block(n) = both;
        });
        spread = noise + total(first_sums) / total(priors);
        gain = unit(turn * double(SLOT_SYMBOLS * slots));
        on_tiles([&](Size n) {
            to_tiles.apply(filter.expected, n, fitted);
            products[n] = product(fitted[n], aligned[n]) * conj(cast<float>(gain)),
            left.block(n) = energy(fitted[n]);
        });
        const double signal = total(by_column.flat()) - noise * double(band.count * band.size * rx * layers);
        const auto found = common.fit(band, products, left, signal, spread);
        const bool delayed = found && found->delay != 0;
        if (found) gain *= found->gain, shared = *found;
        if (delayed) now.delay += found->delay, undo = band.delay(-now.delay);
        on_tiles([&](Size n) {
            if (delayed) enter(n, undo);
            for (Lanes& entry : fitted[n]) entry *= cast<float>(gain);
            left.block(n) = distance(aligned[n], fitted[n]);
            couple(n);
        });
    }

    void couple(Size n) { multiply(factor(z[n]).adjoint(), fitted[n], coupling[n]); }

    // The poses that take z closest to `fitted`, one for each run.
    template <class Use>
    void with_best_poses(Use use) {
        for (Size run = 0; run + 1 < Size(run_edges.size()) && Size(run_edges.size()) <= band.count; ++run) {
            for (Size e = 0; e < layers * layers; ++e) {
                c64 sum{};
                for (Size g = run_edges[run]; g < run_edges[run + 1]; ++g)
                    sum += lane(coupling[g / LANES].data[e], g % LANES);
                for (Size g = run_edges[run]; g < run_edges[run + 1]; ++g)
                    set_lane(coupling[g / LANES].data[e], g % LANES, sum);
            }
        }
        team->each(band.blocks, [&](Size first, Size stop) {
            const Batch found = polar(coupling.slice(first, stop - first), Group::unitary);
            std::memcpy(best[first].data, found.data, found.size() * sizeof(Lanes));
            for (Size n = first; n < stop; ++n) use(n);
        });
    }

    void take_poses(Size n) {
        for (Size e = 0; e < layers * layers; ++e)
            now.poses[n].data[e] = where(turned.block(n) > 0, best[n].data[e], now.poses[n].data[e]);
        align(n);
    }

    // A run has turned if a new pose saves more misfit than its d^2 / 2 complex parameters would by chance,
    // or if the runs together do.
    void decide_turns() {
        const Size runs = Size(run_edges.size()) - 1;
        Array<double> seen(runs), usual(runs);
        for (const Segment& s : segments) {
            const double lacking = s.over_modes(doubts) * double(layers) / double(s.stop - s.first);
            for (Size g = s.first; g < s.stop; ++g)
                saved[g] = float(noise * band.rows[g] * double(rx * layers) + lacking);
        }
        double worst = 0, sum = 0;
        for (Size run = 0; run < runs; ++run) {
            const Size first = run_edges[run], count = run_edges[run + 1] - first;
            seen[run] = total(left.slice(first, count)), usual[run] = total(saved.slice(first, count));
            const double deviations = (seen[run] - usual[run]) / std::sqrt(usual[run] * spread);
            worst = max(worst, deviations), sum += deviations;
        }
        if (worst <= LONE + 1 && sum <= POOLED * std::sqrt(double(runs))) return;
        with_best_poses([&](Size n) {
            saved.block(n) = 2 * (product(best[n], coupling[n]).re - product(now.poses[n], coupling[n]).re);
        });
        const double chance = pose_freedom();
        double together = 0;
        for (Size run = 0; run < runs; ++run) {
            const double gained = saved[run_edges[run]],
                         score = gained / (spread * max((seen[run] - gained) / usual[run], 1.0));
            together += min(score, LONE * (chance + 2));
            std::fill(&turned[run_edges[run]], turned.data + run_edges[run + 1],
                      float(score > chance + LONE * (std::sqrt(chance) + 1)));
        }
        if (together > double(runs) * (2 * chance + 1) + LONE) std::fill_n(turned.data, band.count, 1.f);
        on_tiles([&](Size n) { take_poses(n); });
    }

    double pose_freedom() const { return double(layers * layers) / 2; }

    // Each segment's change by the method of moments. Those that do not stand out share one.
    void decide_changes() {
        on_modes([&](Size n) {
            to_modes.apply(aligned, n, y);
            Floats information{}, seen{}, usual{};
            for (Size r = 0; r < rx; ++r) {
                const Floats variance = filter.doubt(n, r) + float(noise),
                             weight = filter.prior(n, r) / (variance * variance);
                information += weight * filter.prior(n, r), usual += weight * variance;
                for (Size l = 0; l < layers; ++l)
                    seen += weight * abs2(y(n, r, l) - filter.expected(n, r, l) * cast<float>(gain));
            }
            first_sums.block(n) = information * float(layers), second_sums.block(n) = seen,
            third_sums.block(n) = usual * float(layers);
        });
        std::vector<double> deviations, changes;
        double calm_sum = 0, calm_information = 0;
        Size calm = 0;
        for (Segment& s : segments) {
            s.moved = total(turned.slice(s.first, s.stop - s.first)) / double(s.stop - s.first);
            const double absorbed =
                s.moved * min(pose_freedom() / double(rx * layers) / (s.one_run ? s.strong : 1), 0.5);
            const double information = s.over_modes(first_sums) + 1e-30;
            s.change = (s.over_modes(second_sums) / (1 - absorbed) - s.over_modes(third_sums)) / information;
            if (std::isnan(s.change)) s.change = REPLACED;
            deviations.push_back(1 / std::sqrt(information)), changes.push_back(s.change);
            if (s.change < LONE * deviations.back())
                ++calm, calm_sum += s.change * information, calm_information += information;
        }
        const auto median = changes.begin() + changes.size() / 2;
        std::nth_element(changes.begin(), median, changes.end());
        const double usual = QUORUM * calm < Size(segments.size())             ? *median
                             : calm_sum > SHARED * std::sqrt(calm_information) ? calm_sum / calm_information
                                                                               : 0;
        for (Segment& s : segments) {
            if (s.change <= LONE * deviations[&s - segments.data()] + 2 * usual) s.change = max(usual, 0.0);
            if (s.change > (s.moved > 0 ? MOST_TURNED_CHANGE : MOST_CHANGE)) s.change = REPLACED;
        }
    }

    // A new frame, whose columns are the principal axes of the antennas.
    void start_afresh() {
        Batch gram = zeros<Lanes>(1, rx, rx);
        for (Size e = 0; e < rx * rx; ++e) {
            Lanes sum{};
            for (Size n = 0; n < band.blocks; ++n)
                sum += product(band.z[0][n].slice(e / rx, 1), band.z[0][n].slice(e % rx, 1));
            gram.data[e] = splat(lane_sum(sum));
        }
        const Batch axes = svd(gram, Group::unitary).v;
        for (Size e = 0; e < rx * rx; ++e) now.mix.data[e] = lane(axes.data[e], 0);
        now.delay = 0, now.gain = gain = {1, 0}, undo = band.delay(0);
        on_tiles([&](Size n) { enter(n, undo); });
        now.powers = column_powers();
        on_modes([&](Size n) { to_modes.apply(aligned, n, y); });
    }

    // Weakens each prediction by its change, and by what a pose that was fitted to it has cost.
    void forget() {
        for (Segment& s : segments) {
            if (s.change >= REPLACED) {
                std::fill(&turned[s.first], turned.data + s.stop, 0.f);
            } else if (s.moved > 0) {
                const double own =
                    s.one_run * spread * pose_freedom() / (s.over_modes(priors) * double(layers));
                s.change = min(s.change + s.moved * (own + TURN_CHANGE), 0.99 * REPLACED);
            }
            std::fill(&first_sums[s.first_mode], first_sums.data + s.stop_mode,
                      float(1 - s.change / REPLACED));
        }
        on_modes([&](Size n) { filter.forget(n, cast<float>(gain), first_sums.block(n), now.powers); });
    }

    // Fits the turned poses to the estimate that the prediction and this slot give together.
    void refine_poses() {
        on_modes([&](Size n) {
            for (Size r = 0; r < rx; ++r) {
                const Floats weight = filter.doubt(n, r) / (filter.doubt(n, r) + float(noise));
                for (Size l = 0; l < layers; ++l)
                    y(n, r, l) = filter.expected(n, r, l) + (y(n, r, l) - filter.expected(n, r, l)) * weight;
            }
        });
        on_tiles([&](Size n) { to_tiles.apply(y, n, fitted), couple(n); });
        with_best_poses([&](Size n) { take_poses(n); });
        on_modes([&](Size n) { to_modes.apply(aligned, n, y); });
    }

    // Takes the slot in, and tells whether its residual fits. Gives the error variance of a channel entry,
    // and the unexplained error over the expected one.
    bool update(double& error, double& unexplained) {
        double at_pilots[ORDERS][ORDERS], in_slot[ORDERS][ORDERS] = {}, symbols = 0;
        for (Size t = 0; t < SLOT_SYMBOLS; ++t) symbols += band.allocated(t);
        for (Size e = 0, a = 0, b = 0; e < ORDERS * ORDERS; ++e, a = e / ORDERS, b = e % ORDERS) {
            at_pilots[a][b] = filter.design(0, a) * filter.design(0, b);
            for (Size t = 0; t < SLOT_SYMBOLS; ++t)
                in_slot[a][b] += band.allocated(t) * legendre(t, a) * legendre(t, b) / symbols;
        }
        Array<double> ones(rx),
            weights = zeros<double>(rx);  // What a column adds to the mean error of the antennas.
        double power = 0;
        for (Size c = 0; c < rx; ++c) {
            for (Size r = 0; r < rx; ++r)
                weights[c] += abs2(now.mix(r, c)) / (band.whiten[r] * band.whiten[r] * double(rx));
            ones[c] = 1, power += now.powers[c] * weights[c];
        }
        on_tiles([&](Size n) {
            for (Size o = 1; o < band.observations; ++o) {
                band.reframe(band.z[o][n], n, undo, now.mix, fitted[n]);
                multiply(factor(fitted[n]), now.poses[n], later[o - 1][n]);
            }
        });
        on_modes([&](Size n) {
            Floats late{}, variance{};
            for (Size o = 0; o < band.observations; ++o) {
                if (o) to_modes.apply(later[o - 1], n, y);
                filter.update(n, o, y[n], noise, late, variance);
                if (!o) late = variance = Floats{};
            }
            first_sums.block(n) = late, second_sums.block(n) = variance;
            third_sums.block(n) = filter.trace(n, at_pilots, ones),
            doubts.block(n) = filter.trace(n, in_slot, weights);
        });
        on_tiles([&](Size n) {
            fitted[n].clear();
            for (Size a = 0; a < orders; ++a) {
                to_tiles.apply(filter.mean(a), n, by_order[a]);
                accumulate(fitted.slice(n, 1), by_order[a].slice(n, 1), filter.design(0, a));
            }
            left.block(n) = distance(aligned[n], fitted[n]);
        });

        double posing = shared.freedom * noise;  // The noise that the common change and new poses took up.
        double energy = 0, cells = double(band.cells);
        for (const Segment& s : segments) {
            for (Size g = s.first; g < s.stop && !s.one_run; ++g) {
                const bool leads = std::binary_search(run_edges.begin(), run_edges.end(), g);
                posing += (leads && (turned[g] > 0 || s.change >= REPLACED)) * pose_freedom() * noise;
            }
        }
        for (Size m = 0; m < filter.count; ++m)
            error += energies[m] * doubts[m] / cells, energy += energies[m] * filter.values[m];
        const double per_z =
            mean_noise() * energy / (total(filter.values) * filter.scale * cells * double(rx * layers));
        error += power * unmodelled + posing * per_z;
        const double samples = total(band.rows) * double(rx * layers),
                     spent = total(third_sums) * double(layers);
        const double excess = total(left) - (noise * samples - spent - posing) + total(first_sums);
        // The noise's own estimate is in doubt too.
        const double deviation =
            std::sqrt(noise * noise * (samples + samples * samples / total(band.freedom) / NOISE_SLOTS) +
                      total(second_sums));
        bool fits =
            excess <= max(alone * noise - error, LEAST_MISFIT * alone * noise) / per_z + RESIDUAL * deviation;
        const double local = UNEVEN * max(excess, 0.0) / double(band.count);
        for (Size g = 0; g < band.count; ++g)
            fits &= left[g] <= noise * most_energy(band.rows[g] * double(rx * layers)) + local;
        unexplained = excess * per_z / error;
        error += max(excess - SHARED * deviation, 0.0) * per_z;
        return fits;
    }

    // The correlation of the tiles on either side of the segments' borders.
    double resemblance() const {
        c64 sum{};
        float power = 1e-20f;
        for (const Segment& s : segments) {
            for (Size e = 0, g = s.first; e < rx * layers && g > 0; ++e) {
                const c64 above = lane(z[g / LANES].data[e], g % LANES);
                add_conj_product(sum, lane(z[(g - 1) / LANES].data[e], (g - 1) % LANES), above),
                    power += abs2(above);
            }
        }
        return std::sqrt(abs2(cast<double>(sum))) / power;
    }

    // The weights (symbol, order) of `count` symbols, `step` apart from `first` on.
    Array<c64, 2> time_rows(Size first, Size step, Size count) const {
        Array<c64, 2> rows(count, orders);
        for (Size i = 0, t = first; i < count; ++i, t += step) {
            const c128 phase = unit(turn * (double(t) - (SLOT_SYMBOLS - 1) / 2.0));
            for (Size a = 0; a < orders; ++a) rows(i, a) = cast<float>(phase * legendre(t, a));
        }
        return rows;
    }

    Array<c64, 4> write(Size symbol_stride, Size subcarrier_stride) {
        Array<c64, 4> out(ceil_div(SLOT_SYMBOLS, symbol_stride),
                          ceil_div(band.subcarriers, subcarrier_stride), rx, layers);
        const auto in_time = time_rows(0, symbol_stride, out.len());
        Array<c64, 2> unmix(rx, rx);
        for (Size e = 0; e < rx * rx; ++e)
            unmix.data[e] = conj(now.mix(e % rx, e / rx)) * float(1 / band.whiten[e % rx]);
        const auto redo = band.delay(now.delay);
        team->each(band.blocks, [&](Size first, Size stop) {
            const Batch back = adjoint(now.poses.slice(first, stop - first));
            for (Size n = first; n < stop; ++n) {
                for (Size a = 0; a < orders; ++a) {
                    multiply(factor(by_order[a][n]), back[n - first], fitted[n]);
                    band.reframe(fitted[n], n, redo, unmix, signal[n][a]);
                }
            }
            band.write(signal, first, stop, in_time, subcarrier_stride, out);
        });
        return out;
    }

    // After `write`. The DM-RS show a change between them, so what they miss is largest at the slot's ends.
    double outer_twist(In<c64, 3> grid, double error) const {
        Size first = 0, last = SLOT_SYMBOLS - 1;
        while (first <= last && !band.has_data(first)) ++first;
        while (first <= last && !band.has_data(last)) --last;
        if (first > last) return 0;
        const Size tiles = min(band.count, TWIST_TILES),
                   stride = max<Size>(tiles * TILE * layers / TWIST_POINTS, 1);
        Array<c64, 4> channel(2, ceil_div(band.high(tiles - 1), stride), rx, layers);
        band.write(signal, 0, ceil_div(tiles, LANES), time_rows(first, last - first, 2), stride, channel);
        Array<c64, 2> received(channel.shape[1], rx);
        double larger = 0;
        for (Size end = 0; end < 2; ++end) {
            for (Size k = 0; k < received.len(); ++k)
                std::copy_n(&grid(end ? last : first, k * stride, 0), rx, received[k].data);
            larger = max(larger, twist(received, channel[end], noise * mean_noise(), error));
        }
        return larger;
    }

    Array<std::uint8_t> decisions() const {
        Array<std::uint8_t> letters(prgs.len());
        const Segment* s = segments.data();
        for (Size i = 0; i < prgs.len(); ++i) {
            while (s->stop <= prgs[i]) ++s;
            letters[i] = s->change >= REPLACED ? 'r' : turned[prgs[i]] > 0 ? 't' : 'k';
        }
        return letters;
    }

    const LaneMap to_tiles, to_modes;
    const Array<Size> prgs;
    const Array<double> energies;
    const Array<double, 2> legendre;
    const bool posed, restarts;
    const double unmodelled, alone, turn;
    const Size orders;
    std::vector<Size> run_edges;
    CommonChange common;
    double drift = 0, usual_resemblance = 0;

    // The slot at hand.
    Team* team = nullptr;
    Frame now;
    TileBand::Delay undo;
    c128 gain{};
    CommonChange::Found shared{};
    double spread = 0;  // The variance of an entry's innovation.
    Batch z = band.batch(), fitted = band.batch(), y = filter.batch();
    Batch coupling{band.blocks, layers, layers}, best{band.blocks, layers, layers};
    Array<Lanes, 4> later{band.observations - 1, band.blocks, band.size* rx, layers};
    Array<Lanes, 4> by_order{ORDERS, band.blocks, band.size* rx, layers};
    Array<Lanes, 4> signal{band.blocks, clamp<Size>(orders, 1, ORDERS), band.size* rx, layers};
    Array<Lanes> products{band.blocks};
    Array<float, 2> by_column{rx, band.blocks};
    PerItem left{band.blocks}, saved{band.blocks};
    PerItem doubts{filter.blocks}, priors{filter.blocks};
    PerItem first_sums{filter.blocks}, second_sums{filter.blocks}, third_sums{filter.blocks};
};

Tracker::Tracker(TilePlan tiles, ModePlan modes, MotionPlan motion)
    : steps_(new Steps(tiles, modes, motion)) {}
Tracker::~Tracker() = default;

void Tracker::restart(In<c64, 3> poses) {
    REQUIRE(poses.has_shape(steps_->band.count, steps_->layers, steps_->layers));
    steps_->last.poses = pack(poses), steps_->started = false;
}

Tracker::Outcome Tracker::step(In<c64, 3> grid, In<c64, 2> sequence, Size slots, bool trusted,
                               Size symbol_stride, Size subcarrier_stride, Team& team) {
    return steps_->step(grid, sequence, slots, trusted, symbol_stride, subcarrier_stride, team);
}

Tracker::State Tracker::state() const {
    REQUIRE(steps_->started);
    const Frame& frame = steps_->last;
    auto [mean, covariance] = steps_->filter.state();
    return {std::move(mean), std::move(covariance), unpack(frame.poses, steps_->band.count),
            copy(frame.mix), copy(frame.powers),    frame.delay,
            frame.gain.re,   frame.gain.im};
}

void Tracker::adopt(In<c64, 4> mean, In<double, 4> covariance, In<c64, 3> poses, In<c64, 2> mix,
                    In<double> powers, double delay, double gain_re, double gain_im) {
    REQUIRE(mix.has_shape(steps_->rx, steps_->rx) && powers.has_shape(steps_->rx));
    restart(poses), steps_->filter.adopt(mean, covariance);
    steps_->last = {pack(poses), copy(mix), copy(powers), delay, {gain_re, gain_im}}, steps_->started = true;
}

std::tuple<Array<c64, 3>, Array<bool>, double> Tracker::probe() const {
    const Steps& s = *steps_;
    Array<c64, 2> unmix(s.rx, s.rx);
    const c64 inverse = cast<float>(conj(s.last.gain) * (1 / abs2(s.last.gain)));
    for (Size e = 0; e < unmix.size(); ++e) unmix.data[e] = conj(s.last.mix(e % s.rx, e / s.rx)) * inverse;
    const Batch z = s.band.batch();
    for (Size n = 0; n < z.len(); ++n) s.band.reframe(s.aligned[n], n, {}, unmix, z[n]);
    Array<bool> broken(s.band.count);
    for (const Segment& part : s.segments) {
        for (Size g = part.first; g < part.stop; ++g) broken[g] = part.change > BREAK || s.turned[g] > 0;
    }
    return {unpack(z, s.band.count), std::move(broken), s.noise / abs2(s.last.gain)};
}

}  // namespace prgsync
