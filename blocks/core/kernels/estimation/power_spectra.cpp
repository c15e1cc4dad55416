// The power spectra and the noise level that best explain pilots within single PRGs.
//
// Each weight is multiplied by tr(K S K dC) / tr(K dC), with K = C^-1 and S the sample covariance, whose
// fixed points are those of the likelihood.
#include "kernels/estimation/learning.h"
#include "kernels/simd/products.h"

namespace prgsync {
namespace {

constexpr double TURN = 6.283185307179586;
// The noise starts at this share of the power, which is high, so that white power is counted as noise.
constexpr double FIRST_NOISE = 0.3;
// The updates end when the log-likelihood moves by less than SETTLED, which the first few do on plateaus too.
constexpr int LEAST_UPDATES = 20, MOST_UPDATES = 60;
constexpr double SETTLED = 0.02;
// No update changes a weight by more than this factor, since the ratio holds only near the present weights.
constexpr double LARGEST_CHANGE = 10;
// A bump below MINOR of the strongest must stand out by DOUBT standard errors to keep its weight.
constexpr double MINOR = 0.1, DOUBT = 1.3;

// Few samples are soon overfitted, so their fit stops early: after 3 updates and 0.3 for each group of
// pilots. Above an SNR of 15 dB, the noise needs 8 more for each decade that it has to fall.
double affordable_updates(double groups, double snr) {
    return 3 + 0.3 * groups + 8 * max(__builtin_log10(snr) - 1.5, 0.0);
}

// Calls visit(joint entry, entry, turn[a, m] conj(turn[b, m])) for each block (a, b) of the patterns' sums
// and each mode m, with the length of the row that starts there.
template <class Visit>
void for_modes(In<Size> sizes, In<c128, 2> turn, Visit visit) {
    const Size modes = turn.len();
    Size joint = 0, entry = 0;
    for (Size n : sizes) {
        for (Size a = 0; a < modes; ++a) {
            for (Size p = 0; p < n; ++p) {
                for (Size b = 0; b < modes; ++b, joint += n) {
                    for (Size m = 0; m < modes; ++m)
                        visit(joint, entry + (m * n + p) * n, turn(a, m) * conj(turn(b, m)), n);
                }
            }
        }
        entry += modes * n * n;
    }
}

// One axis of the fit: its weights, their correlation at each lag, and the two traces by lag.
struct Spectrum {
    Spectrum(Bumps bumps, In<c128> sums, In<double> gram)
        : index(bumps.index),
          weights(copy(bumps.start)),
          table(bumps.lags.len(), weights.len()),
          lags(table.len()),
          traces(2, table.len()) {
        REQUIRE(bumps.table.shape[1] == weights.len() && index.shaped_like(sums) &&
                all_below(index, lags.len()));
        REQUIRE(all_below(bumps.neighbours, sums.len()));
        if (bumps.step) {
            c128 product{};
            for (Size entry : bumps.neighbours) product += sums[entry] * gram[entry];
            const double turns = __builtin_atan2(product.im, product.re) / TURN;
            mean = (turns - __builtin_floor(turns - bumps.lowest)) / double(bumps.step);
        }
        for (Size n = 0; n < lags.len(); ++n) {
            const Size lag = bumps.lags[n];
            REQUIRE(-bumps.table.len() < lag && lag < bumps.table.len());
            const c128 shift{__builtin_cos(TURN * mean * double(lag)),
                             __builtin_sin(TURN * mean * double(lag))};
            for (Size bump = 0; bump < weights.len(); ++bump) {
                table(n, bump) = (lag < 0 ? conj(bumps.table(-lag, bump)) : bumps.table(lag, bump)) * shift;
            }
        }
    }

    void begin_update() {
        traces.clear();
        lags = mix_bumps(table, weights, 0);
    }

    c128 at(Size entry) const { return lags[index[entry]]; }

    void add_traces(Size entry, c128 seen, c128 expected) {
        traces(0, index[entry]) += seen, traces(1, index[entry]) += expected;
    }

    void reweigh(double doubt) {
        Array<c128, 2> by_bump(2, weights.len());
        multiply(factor(traces), table, by_bump);
        double strongest = 0;
        for (double weight : weights) strongest = max(strongest, weight);
        for (Size bump = 0; bump < weights.len(); ++bump) {
            const double seen = by_bump(0, bump).re, expected = by_bump(1, bump).re;
            if (!(expected > 0)) continue;
            const double ratio = seen / expected / (weights[bump] < MINOR * strongest ? 1 + doubt : 1);
            weights[bump] = max(weights[bump] * clamp(ratio, 1 / LARGEST_CHANGE, LARGEST_CHANGE), 1e-30);
        }
    }

    void scale(double factor) {
        for (double& weight : weights) weight *= factor;
    }

    In<Size> index;
    double mean = 0;
    Array<double> weights;
    Array<c128, 2> table;
    Array<c128> lags;
    Array<c128, 2> traces;
};

}  // namespace

Array<c128> mix_bumps(In<c128, 2> table, In<double> weights, double mean) {
    REQUIRE(table.shape[1] == weights.len());
    const Size count = weights.len();
    Array<c128> out(table.len());
    const c128 step{__builtin_cos(TURN * mean), __builtin_sin(TURN * mean)};
    c128 shift{1, 0};
    for (Size lag = 0; lag < out.len(); ++lag, shift *= step) {
        Complex<Doubles> part{};
        Size bump = 0;
        for (; bump + WIDTH<double> <= count; bump += WIDTH<double>)
            part += load(&table(lag, bump)) * load(&weights[bump]);
        c128 total = lane_sum(part);
        for (; bump < count; ++bump) total += table(lag, bump) * weights[bump];
        out[lag] = total * shift;
    }
    return out;
}

std::tuple<FittedAxis, FittedAxis, double, Array<c128>, double, double> fit_bumps(
    PilotSums joint, In<c128, 2> turn, Bumps time_bumps, Bumps freq_bumps, double known_noise,
    double max_snr) {
    const Size entries = joint.gram.len(), modes = turn.len();
    REQUIRE(modes > 0 && turn.shape[1] == modes && joint.counts.shaped_like(joint.sizes));
    Array<Size> sizes(joint.sizes.len() * modes);
    Array<double> counts(sizes.len());
    Size laid = 0;
    for (Size b = 0; b < sizes.len(); ++b) {
        const Size n = sizes[b] = joint.sizes[b / modes];
        REQUIRE(0 < n && n <= (entries - laid) / n);
        laid += n * n, counts[b] = joint.counts[b / modes];
    }
    REQUIRE(laid == entries && joint.sums.has_shape(modes * entries));
    const auto sums = zeros<c128>(entries);
    for_modes(joint.sizes, turn, [&](Size from, Size to, c128 share, Size n) {
        add_scaled(&sums[to], conj(share), &joint.sums[from], n);
    });
    const PilotSums data{sizes, counts, sums, joint.gram};  // Each mode as a pattern of its own.

    double groups = 0;
    for (double count : joint.counts) groups += count;
    double energy = 0, samples = 0, sent = 0;
    for (Size b = 0, at = 0; b < data.sizes.len(); at += data.sizes[b] * data.sizes[b], ++b) {
        const Size n = data.sizes[b];
        for (Size e = at; e < at + n * n; e += n + 1)
            energy += data.sums[e].re, sent += data.counts[b] * data.gram[e];
        samples += data.counts[b] * double(n);
    }
    const double power = max(energy / samples, 1e-30);
    double noise = max(known_noise > 0 ? known_noise : FIRST_NOISE * power, power / max_snr);
    Spectrum time(time_bumps, sums, data.gram), freq(freq_bumps, sums, data.gram);
    freq.scale((1 - FIRST_NOISE) * power * samples / sent);

    Array<c128> inverse(entries), first(entries), second(entries);
    double likelihood = 0;
    for (int update = 0;; ++update) {
        const double before = std::exchange(likelihood, 0);
        double seen = 0, expected = 0;
        time.begin_update(), freq.begin_update();
        for (Size b = 0, at = 0; b < data.sizes.len(); at += data.sizes[b] * data.sizes[b], ++b) {
            const Size n = data.sizes[b];
            const auto own = [&](auto all) { return all.slice(at, n * n).reshape(n, n); };
            const Span<c128, 2> k = own(inverse.flat()), ks = own(first.flat()), ksk = own(second.flat());
            for (Size e = at; e < at + n * n; ++e) inverse[e] = time.at(e) * freq.at(e) * data.gram[e];
            for (Size i = 0; i < n; ++i) k(i, i).re += noise;
            likelihood -= data.counts[b] * invert(k);
            multiply(factor(k), own(data.sums), ks);
            multiply(factor(ks), k, ksk);
            for (Size i = 0; i < n; ++i) {
                likelihood -= ks(i, i).re, seen += ksk(i, i).re, expected += data.counts[b] * k(i, i).re;
            }
            for (Size e = at; e < at + n * n; ++e) {
                if (data.gram[e] == 0) continue;
                const c128 shown = conj(second[e]) * data.gram[e];
                const c128 modelled = conj(inverse[e]) * (data.counts[b] * data.gram[e]);
                time.add_traces(e, shown * freq.at(e), modelled * freq.at(e));
                freq.add_traces(e, shown * time.at(e), modelled * time.at(e));
            }
        }
        const bool settled = update > LEAST_UPDATES && __builtin_fabs(likelihood - before) < SETTLED;
        if (settled || update == MOST_UPDATES || update >= affordable_updates(groups, power / noise)) break;
        freq.reweigh(DOUBT / __builtin_sqrt(groups));
        time.reweigh(0);
        double total = 0;
        for (double weight : time.weights) total += weight;
        time.scale(1 / total);
        if (!(known_noise > 0))
            noise = max(noise * max(seen / expected, 1 / LARGEST_CHANGE), power / max_snr);
    }
    auto filters = zeros<c128>(joint.sums.len());
    for_modes(joint.sizes, turn, [&](Size to, Size from, c128 share, Size n) {
        add_scaled(&filters[to], share * noise, &inverse[from], n);
    });
    const double evidence = likelihood + samples * (__builtin_log(power) + 1);
    return {FittedAxis(std::move(time.weights), time.mean),
            FittedAxis(std::move(freq.weights), freq.mean),
            noise,
            std::move(filters),
            evidence,
            max(energy / noise - samples, 1e-9)};
}

}  // namespace prgsync
