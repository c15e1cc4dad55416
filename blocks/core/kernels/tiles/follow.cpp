// One slot of each tile's memory: what became of its precoder, and the Kalman step.
//
// All coefficients of a tile share one gain, so the state's noise stays white and any filter across the band
// can follow. What that gain costs a weak coefficient is won back by the modes in time, which part the state
// into its long mean and its changes.
#include <algorithm>
#include <vector>

#include "kernels/tiles/errors.h"

namespace prgsync {
namespace {

constexpr double MISTURN = 3;   // A pose errs most between weak directions, by about this factor on average.
constexpr double RIDGE = 0.05;  // Of a slope's lag, which counts as its noise.
constexpr Size MOST_FATES = 16;
constexpr int ROUNDS = 3;       // In which the tiles' fates and their frequencies are fitted to each other.
constexpr double FAINT = 0.03;  // A mode in time with less power than this, over the noise, is left out.

Matrix inverse(const Matrix& m) {
    const Matrix cofactors = Matrix::of([&](Size i, Size j) {
        const Size a = (j + 1) % 3, b = (j + 2) % 3, c = (i + 1) % 3, d = (i + 2) % 3;
        return m(a, c) * m(b, d) - m(a, d) * m(b, c);
    });
    return cofactors *
           (1 / (m(0, 0) * cofactors(0, 0) + m(0, 1) * cofactors(1, 0) + m(0, 2) * cofactors(2, 0)));
}

// The Kalman gain for a state whose error has this covariance.
Matrix kalman_gain(const Matrix& covariance, const Matrix& h, double noise) {
    const Matrix seen = covariance * h.t();
    return seen * inverse(h * seen + Matrix::identity(noise));
}

// The errors after an observation with any gain.
Errors observed(const Errors& e, const Matrix& gain, const Matrix& h, double noise) {
    const Matrix left = Matrix::identity() - gain * h;
    return {left * e.lag * left.t(), e.cross * left.t(), left * e.noise * left.t() + gain * gain.t() * noise};
}

// The errors where these shares of the channel's and of the noise's directions have those of b.
Errors mixed(const Errors& a, const Errors& b, double slow, double noisy) {
    return {a.lag + (b.lag - a.lag) * slow, a.cross + (b.cross - a.cross) * slow,
            a.noise + (b.noise - a.noise) * noisy};
}

// Rows T with T noise T^T = I and T signal T^T diagonal and falling, by Cholesky and Jacobi.
Matrix independent_modes(const Matrix& signal, Matrix noise) {
    Matrix rows = Matrix::identity();
    for (Size p = 0; p < ORDERS; ++p) {
        Matrix step = Matrix::identity();
        for (Size i = p + 1; i < ORDERS; ++i) step(i, p) = -noise(i, p) / noise(p, p);
        step(p, p) = 1 / std::sqrt(noise(p, p));
        noise = step * noise * step.t(), rows = step * rows;
    }
    Matrix m = rows * signal * rows.t();
    for (int turn = 0; turn < 15; ++turn) {
        const Size p = turn % 3 / 2, q = (turn % 3 + 3) / 2;
        const double angle = std::atan2(2 * m(p, q), m(p, p) - m(q, q)) / 2;  // This branch also sorts.
        Matrix step = Matrix::identity();
        step(p, p) = step(q, q) = std::cos(angle), step(q, p) = -(step(p, q) = std::sin(angle));
        m = step * m * step.t(), rows = step * rows;
    }
    return rows;
}

// The log density (tile, fate) of z's first mode, and the poses that take each prediction closest to it.
struct Verdicts {
    Verdicts(In<Lanes, 5> z, In<Lanes, 5> y, In<Errors> errors, const Matrix& h, const Levels& levels,
             const Fates& fates)
        : s(z),
          count(fates.changes.len()),
          scores(zeros<double>(s.tiles, count)),
          active(zeros<double>(s.tiles)),
          x(s.blocks, s.size * s.rx, s.layers),
          lefts(s.tiles, s.size),
          misses(s.tiles, s.size),
          coupling(s.blocks, s.layers, s.layers) {
        Array<Lanes, 2> weighted(s.size * s.rx, s.layers);
        Array<Floats> weights(s.size);
        for (Size n = 0; n < s.blocks; ++n) {
            combine_modes(
                y[n].data, ORDERS, [&](Size, Size j) { return float(h(0, j)); }, 1, s.size * s.entries,
                x[n].data);
            for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
                const Foresight sight(errors[g], h.at[0]);
                for (Size k = 0; k < s.size; ++k) {
                    std::tie(lefts(g, k), misses(g, k)) = sight.shrunk(levels.power * levels.gains(k, g));
                    weights[k][i] = float((1 - lefts(g, k)) / (misses(g, k) + levels.noise));
                    active[g] += 1 - lefts(g, k);
                }
            }
            for (Size k = 0, e = 0; k < s.size; ++k) {
                for (const Size stop = e + s.entries; e < stop; ++e)
                    weighted.data[e] = x[n].data[e] * weights[k];
            }
            multiply(factor(weighted).adjoint(), rows_of(z[n][0]), coupling[n]);
            for (Lanes& entry : coupling[n]) entry = fates.paired ? pair_sum(entry) : entry;
        }
        turns = polar(coupling, Group::unitary);
        const double whole = Foresight(Errors::unknown(), h.at[0]).whole;
        for (Size n = 0; n < s.blocks; ++n) {
            multiply(factor(x[n]), turns[n], weighted);
            score(n, z[n][0], {x[n], weighted}, errors, whole * levels.power, levels, fates);
        }
    }

    // |z - a x|^2 = |d|^2 + 2 (1 - a) <d, x> + (1 - a)^2 |x|^2 for d = z - x, which stays exact at any SNR.
    void score(Size n, In<Lanes, 3> z, std::pair<In<Lanes, 2>, In<Lanes, 2>> both, In<Errors> errors,
               double power, const Levels& levels, const Fates& fates) {
        Array<Floats, 3> sums(2, s.size, 3);
        for (Size turned = 0; turned < 2; ++turned) {
            const Lanes* from = (turned ? both.second : both.first).data;
            for (Size k = 0, e = 0; k < s.size; ++k) {
                Floats apart{}, across{}, own{};
                for (const Size stop = e + s.entries; e < stop; ++e) {
                    const Lanes d = z.data[e] - from[e];
                    apart += abs2(d), across += dot(d, from[e]), own += abs2(from[e]);
                }
                sums(turned, k, 0) = apart, sums(turned, k, 1) = 2 * across, sums(turned, k, 2) = own;
            }
        }
        Floats singular{};
        for (Size e = 0; e < s.layers * s.layers; ++e) singular += dot(turns[n].data[e], coupling[n].data[e]);
        const double d = double(s.layers);
        Array<double> precisions(s.size), shrinks(s.size);
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            if (!errors[g].known()) continue;
            const double sharpest = 1 / (misses(g, 0) + levels.noise);
            double normaliser = 0;
            for (Size f = 0; f < count; ++f) {
                const double c = 1 - fates.changes[f], lost = fates.changes[f] * (1 + c);
                if (!f || fates.changes[f] != fates.changes[f - 1]) {
                    LogProduct logs;
                    for (Size k = 0; k < s.size; ++k) {
                        precisions[k] =
                            1 / (c * c * misses(g, k) + lost * power * levels.gains(k, g) + levels.noise);
                        shrinks[k] = lefts(g, k) * c + fates.changes[f], logs.times(precisions[k]);
                    }
                    normaliser = double(s.entries) * logs.value();
                }
                double& total = scores(g, f) = normaliser;
                for (Size k = 0; k < s.size; ++k) {
                    const Floats* sum = &sums(fates.turned[f], k, 0);
                    total -= (sum[0][i] + shrinks[k] * (sum[1][i] + shrinks[k] * sum[2][i])) * precisions[k];
                }
                if (fates.turned[f])
                    total -= pose_cost(max(singular[i] / d * c * precisions[0] / sharpest, 0.0), d) /
                             (1 + fates.paired);
            }
        }
    }

    // Makes `scores` the chances of each fate, and returns their sums over the tiles.
    Array<double> weigh(In<Errors> errors, const Fates& fates) {
        for (Size g = 0; g < s.tiles && fates.paired; g += 2) {
            for (Size f = 0; f < count; ++f) scores(g, f) = scores(g + 1, f) += scores(g, f);
        }
        for (Size g = 0; g < s.tiles; ++g) {
            const double best = *std::max_element(scores[g].begin(), scores[g].end());
            for (double& each : scores[g]) each = each > best - 30 ? std::exp(float(each - best)) : 0;
        }
        auto sums = zeros<double>(count);
        for (int round = 1; round <= ROUNDS; ++round) {
            double prior[MOST_FATES];
            for (Size f = 0; f < count; ++f) prior[f] = fates.counts[f] + std::exchange(sums[f], 0);
            for (Size g = 0; g < s.tiles; ++g) {
                if (!errors[g].known()) continue;
                double total = 1e-300;
                for (Size f = 0; f < count; ++f) total += prior[f] * scores(g, f);
                total = 1 / total;
                for (Size f = 0; f < count; ++f) {
                    const double chance = prior[f] * scores(g, f) * total;
                    sums[f] += chance;
                    if (round == ROUNDS) scores(g, f) = chance;
                }
            }
        }
        return sums;
    }

    const Shape s;
    const Size count;
    Array<double, 2> scores;
    Array<double> active;  // The coefficients that a tile's prediction knows.
    Batch x;
    Array<double, 2> lefts, misses;
    Batch coupling, turns;
};

}  // namespace

Followed follow(CellsIn cells, CellsOut state, CellsOut rotations, Span<double, 4> moments,
                In<double, 2> design, Levels levels, Fates fates, Common common, double nominal) {
    const auto z = lanes_of(cells);
    const auto y = lanes_of(state);
    const auto errors = errors_of(moments);
    const Shape s(z);
    const auto poses = poses_of(rotations, s);
    const Size count = s.size * s.entries;
    REQUIRE(s.fits(y, ORDERS) && errors.has_shape(s.tiles) && levels.gains.has_shape(s.size, s.tiles));
    REQUIRE(design.len() == s.modes && fates.turned.has_shape(fates.changes.len()));
    REQUIRE(fates.counts.shaped_like(fates.changes) && 0 < fates.counts.len() &&
            fates.counts.len() <= MOST_FATES);
    REQUIRE(levels.noise > 0 &&
            std::any_of(levels.gains[0].begin(), levels.gains[0].end(), [](float gain) { return gain > 0; }));
    const Matrix h = Matrix::from(design);
    const Matrix fresh_gain = kalman_gain(Matrix::identity(nominal), h, levels.noise);
    const double absorbed = take_common(z, y, errors, h, fresh_gain, common);
    Verdicts verdicts(z, y, errors, h, levels, fates);
    auto counts = verdicts.weigh(errors, fates);

    const Errors fresh = observed(Errors::unknown(), fresh_gain, h, levels.noise);
    Errors mean{};
    const double pose_share = min(double(s.layers) / double(2 * s.rx * (1 + fates.paired)), 1.0);
    Array<std::uint8_t> letters(s.tiles);
    Array<Matrix> gains(s.tiles);
    Array<Lanes, 2> turned(ORDERS * s.size * s.rx, s.layers), posed(s.layers, s.layers);
    double present = 0;
    for (Size n = 0; n < s.blocks; ++n) {
        Floats kept[ORDERS][ORDERS], taken[ORDERS][ORDERS], turning{};
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            Errors& e = errors[g];
            double change = !e.known(), turn = 0, stay = 0;
            for (Size f = 0; f < verdicts.count && e.known(); ++f) {
                change += verdicts.scores(g, f) * fates.changes[f];
                (fates.turned[f] ? turn : stay) += verdicts.scores(g, f) * (1 - fates.changes[f]);
            }
            const double c = max(1 - change, 0.0), lost = change * (1 + c);
            letters[g] = c < 0.5 ? 'r' : turn > stay ? 't' : 'k', turning[i] = turn > stay;
            Matrix gain = gains[g] = fresh_gain;
            if (c > 1e-3) {
                e = {e.lag * (c * c) + Matrix::identity(lost), e.cross * (c * c) + Matrix::identity(lost),
                     e.noise * (c * c)};
                if (turn > stay) {
                    // The pose has absorbed some of the channel's own change, and turns the old slope wrongly
                    // by that.
                    const double wrong =
                        min(MISTURN * pose_share * e.lag(0, 0), 1.0) * levels.power * levels.gains(0, g);
                    const Matrix signal = e.signal();
                    e.noise = e.noise +
                              Matrix::of([&](Size a, Size b) { return a && b ? signal(a, b) * wrong : 0; });
                }
                Matrix covariance = e.lag * nominal + e.noise;
                gain = kalman_gain(covariance, h, levels.noise);
                const double known = 1 / max(verdicts.active[g], 1.0);
                if (turn > stay) {
                    // A fitted pose takes up the level's innovation in its own directions. So that all
                    // directions of a tile move alike, only the level is told by the level's past.
                    covariance(0, 0) += 1e3 * nominal;
                    const Matrix anew = kalman_gain(covariance, h, levels.noise);
                    gain = Matrix::of([&](Size a, Size b) { return a ? anew(a, b) : gain(a, b); });
                    e = mixed(observed(e, gain, h, levels.noise), observed(e, anew, h, levels.noise),
                              pose_share, pose_share * known);
                    gains[g] = gain + (anew - gain) * (pose_share * known);
                } else {
                    e = mixed(observed(e, gain, h, levels.noise), fresh, absorbed, absorbed * known);
                    gains[g] = gain;
                }
            } else {
                e = fresh;
            }
            const Matrix left = (Matrix::identity() - gain * h) * (c > 1e-3 ? c : 0);
            for (Size a = 0; a < ORDERS; ++a) {
                for (Size b = 0; b < ORDERS; ++b)
                    kept[a][b][i] = float(left(a, b)), taken[a][b][i] = float(gain(a, b));
            }
            if (levels.gains(0, g) > 0)
                mean = {mean.lag + e.lag, mean.cross + e.cross, mean.noise + e.noise}, ++present;
        }
        const Lanes* old = y[n].data;
        if (any(turning > 0)) {
            const auto turns = verdicts.turns[n];
            for (Size e = 0; e < turns.size(); ++e)
                turns.data[e] =
                    where(turning > 0, turns.data[e], splat(c64{float(e % (s.layers + 1) == 0), 0}));
            multiply(factor(rows_of(y[n])), turns, turned), old = turned.data;
            multiply(factor(poses[n]), turns, posed), std::copy(posed.begin(), posed.end(), poses[n].data);
        }
        for (Size e = 0; e < count; ++e) {
            const Lanes a = old[e], b = old[count + e], c = old[2 * count + e];
#pragma GCC unroll 3
            for (Size o = 0; o < ORDERS; ++o) {
                Lanes sum = a * kept[o][0] + b * kept[o][1] + c * kept[o][2];
                for (Size m = 0; m < s.modes; ++m) sum += z[n].data[m * count + e] * taken[o][m];
                y[n].data[o * count + e] = sum;
            }
        }
    }

    for (Size g = 0; g < s.tiles; ++g) {
        if (!(levels.gains(0, g) > 0))
            letters[g] = fates.paired && levels.gains(0, g ^ 1) > 0 ? letters[g ^ 1] : '-';
    }
    mean = {mean.lag * (1 / present), mean.cross * (1 / present), mean.noise * (1 / present)};
    // A slope that the state barely holds would be magnified to a mode like any other, and with it all that
    // the errors leave out. A ridge in proportion to its lag keeps it small. The rest is what double
    // precision resolves.
    const Matrix signal = mean.signal(),
                 ridge = Matrix::of([&](Size a, Size b) {
                     return a == b
                                ? nominal * (1e-12 + (a ? RIDGE * mean.lag(a, a) : 0)) + 1e-9 * levels.noise
                                : 0;
                 });
    const Matrix rows = independent_modes(signal, mean.noise + ridge);
    Size modes = 1;
    while (modes < ORDERS && signal.along(rows.at[modes]) * nominal > FAINT) ++modes;
    Array<double, 2> forward(modes, ORDERS), back(ORDERS, modes), lag(ORDERS, ORDERS);
    Array<double> powers(modes);
    Array<float, 3> shares(4, modes, s.tiles);
    const Matrix seen = (Matrix::identity() - mean.cross) * rows.t();
    Matrix synthesis{};
    for (Size j = 0; j < modes; ++j) {
        powers[j] = signal.along(rows.at[j]);
        for (Size a = 0; a < ORDERS; ++a)
            forward(j, a) = rows(j, a), back(a, j) = synthesis(a, j) = seen(a, j) / powers[j];
    }
    const Matrix through = synthesis * rows, missed = Matrix::identity() - through, at_pilots = h * synthesis;
    const Matrix across = missed * mean.cross * through.t();
    const Matrix unreached = missed * missed.t() + across + across.t() + through * mean.lag * through.t();
    std::memcpy(lag.data, unreached.at, sizeof unreached.at);
    for (Size g = 0; g < s.tiles; ++g) {
        const Matrix own = errors[g].signal(), direct = rows * gains[g] * at_pilots;
        for (Size j = 0; j < modes; ++j) {
            shares(0, j, g) = float(max(own.along(rows.at[j]) / powers[j], 0.0));
            shares(1, j, g) = float((errors[g].noise + ridge).along(rows.at[j]));
            shares(2, j, g) = float(direct(j, j));
            shares(3, j, g) = shares(1, j, g) / (letters[g] == 't' ? clamp(shares(2, j, g), 0.1f, 1.f) : 1);
        }
    }

    double measured = 0, expected = 0, floor = 0;  // Of the second mode's strongest coefficient.
    for (Size n = 0; n < s.blocks; ++n) {
        Floats energy{};
        for (Size e = 0; e < s.entries; ++e)
            energy += abs2(y[n][0].data[e] * float(rows(1, 0)) + y[n][1].data[e] * float(rows(1, 1)) +
                           y[n][2].data[e] * float(rows(1, 2)));
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            if (!(levels.gains(0, g) > 0)) continue;
            measured += energy[i] / double(s.entries), floor += errors[g].noise.along(rows.at[1]);
            expected += levels.power * levels.gains(0, g) * errors[g].signal().along(rows.at[1]);
        }
    }
    // It tells of the motion as far as it stands above the noise, and as far as it is the slope's.
    const double slope = seen(1, 1) * seen(1, 1) / (signal.along(rows.at[1]) + 1e-12);
    const double clear = min(slope, 1.0) * expected / (expected + max(floor, present) + 1e-300);
    return {std::move(letters),
            std::move(counts),
            std::move(forward),
            std::move(back),
            std::move(powers),
            std::move(lag),
            std::move(shares),
            (measured - floor) / (expected + 1e-300),
            present * double(s.entries) * clear * clear};
}

}  // namespace prgsync
