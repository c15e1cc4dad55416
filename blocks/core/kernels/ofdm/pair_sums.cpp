// Products of samples or cells that lie a fixed lag apart: the prefixes', and those of the DM-RS.
#include "kernels/ofdm/demodulator.h"
#include "kernels/simd/lanes.h"

namespace prgsync {
namespace {

constexpr Size RB = 12;

// The RB `rb` of each lane's part of a window, at unit power on each antenna.
void read_block(In<c64, 3> cells, Size first, Size count, Size length, Size rb, Span<Lanes, 2> out) {
    const Size n_rb = cells.shape[1] / RB, antennas = cells.shape[2];
    Size rows[LANES], window = first % cells.len(), start = first / cells.len() * length;
    for (Size i = 0; i < count; ++i) {
        rows[i] = window * n_rb + min(start + rb, n_rb - 1);  // Beyond the end, the descramblers are 0.
        if (++window == cells.len()) window = 0, start += length;
    }
    gather(cells.reshape(cells.len() * n_rb, RB * antennas), rows, count, out.data);
    for (Size a = 0; a < antennas; ++a) {
        Floats power{};
#pragma GCC unroll 12
        for (Size k = 0; k < RB; ++k) power += abs2(out(k, a));
        const Floats gain = 1 / sqrt(power * (1.f / RB) + 1e-20f);
#pragma GCC unroll 12
        for (Size k = 0; k < RB; ++k) out(k, a) *= gain;
    }
}

}  // namespace

template <class T>
std::pair<Array<c128, 2>, Array<double, 2>> lagged_products(In<Complex<T>, 2> samples, In<Size, 2> places,
                                                            Size lag) {
    const Size last = samples.len() - 1, antennas = samples.shape[1];
    REQUIRE(samples.size() > 0 && 0 <= lag && lag < (Size(1) << 32));
    Array<c128, 2> products(places.len(), places.shape[1]);
    Array<double, 2> powers(places.len(), places.shape[1]);
    const double share = 1.0 / antennas;
    for (Size n = 0; n < places.size(); ++n) {
        const Size place = min(places.data[n], last);
        const Complex<T>*early = &samples(max<Size>(place, 0), 0),
              *late = &samples(clamp<Size>(place + lag, 0, last), 0);
        c128 product{};
        double power = 0;
        for (Size a = 0; a < antennas; ++a) {
            const c128 x = cast<double>(early[a]), y = cast<double>(late[a]);
            add_conj_product(product, x, y), power += abs2(x) + abs2(y);
        }
        products.data[n] = product * share, powers.data[n] = power * share / 2;
    }
    return {std::move(products), std::move(powers)};
}

template std::pair<Array<c128, 2>, Array<double, 2>> lagged_products(In<c64, 2>, In<Size, 2>, Size);
template std::pair<Array<c128, 2>, Array<double, 2>> lagged_products(In<c128, 2>, In<Size, 2>, Size);

std::pair<Array<c64, 3>, Array<float, 3>> pair_sums(In<c64, 3> cells, In<Size, 2> tones, Size lag,
                                                    In<bool, 2> sets, In<c64, 4> descramblers) {
    const Size length = descramblers.shape[1], antennas = cells.shape[2], size = tones.shape[1];
    const Size kinds = descramblers.len() * sets.len();
    REQUIRE(cells.size() > 0 && cells.shape[1] % RB == 0 && 0 < lag && lag <= RB);
    REQUIRE(tones.size() == RB && all_below(tones.flat(), RB) && sets.shape[1] == tones.len());
    REQUIRE(length > 0 && descramblers.has_shape(descramblers.len(), length, size, PAIR_WINDOWS));
    const Size lanes = cells.len() * ceil_div(cells.shape[1] / RB, length);
    REQUIRE(lanes <= PAIR_WINDOWS);
    Array<c64, 3> totals(kinds, length + 1, PAIR_WINDOWS);
    Array<float, 3> energies(kinds, length + 1, PAIR_WINDOWS);
    if (lanes <= PAIR_WINDOWS - LANES) totals.clear(), energies.clear();
    Array<Lanes, 3> blocks(2, RB, antennas);
    Array<Lanes, 2> terms(sets.len(), size);
    for (Size first = 0; first < lanes; first += LANES) {
        const Size count = min(LANES, lanes - first);
        auto total = zeros<Lanes>(kinds);
        auto energy = zeros<Floats>(kinds);
        read_block(cells, first, count, length, 0, blocks[0]);
        for (Size rb = 0;; ++rb) {
            for (Size kind = 0; kind < kinds; ++kind)
                store(&totals(kind, rb, first), total[kind]), store(&energies(kind, rb, first), energy[kind]);
            if (rb == length) break;
            const Span<Lanes, 2> here = blocks[rb % 2], next = blocks[1 - rb % 2];
            read_block(cells, first, count, length, rb + 1, next);
            terms.clear();
            for (Size g = 0; g < tones.len(); ++g) {
                for (Size n = 0; n < size; ++n) {
                    const Size k = tones(g, n);
                    const Lanes *x = &here(k, 0),
                                *y = k + lag < RB ? &here(k + lag, 0) : &next(k + lag - RB, 0);
                    Lanes product{};
                    for (Size a = 0; a < antennas; ++a) add_conj_product(product, x[a], y[a]);
                    for (Size set = 0; set < sets.len(); ++set) {
                        if (sets(set, g)) terms(set, n) += product;
                    }
                }
            }
            for (Size kind = 0, scrambling = 0; scrambling < descramblers.len(); ++scrambling) {
                Lanes factors[RB];
                for (Size n = 0; n < size; ++n) factors[n] = load(&descramblers(scrambling, rb, n, first));
                for (Size set = 0; set < sets.len(); ++set, ++kind) {
                    Lanes sum{};
                    Floats power{};
                    for (Size n = 0; n < size; ++n) {
                        const Lanes term = terms(set, n) * factors[n];
                        sum += term, power += abs2(term);
                    }
                    total[kind] += sum, energy[kind] += power;
                }
            }
        }
    }
    return {std::move(totals), std::move(energies)};
}

Array<float, 2> band_merits(In<c64, 3> totals, In<float, 3> energies, In<Size, 2> bands, double chance) {
    REQUIRE(totals.shaped_like(energies) && totals.shape[2] == PAIR_WINDOWS);
    REQUIRE(bands.len() == 2 && all_below(bands.flat(), totals.shape[1]));
    Array<float, 2> merits(totals.len(), bands.shape[1]);
    for (Size kind = 0; kind < totals.len(); ++kind) {
        for (Size band = 0; band < bands.shape[1]; ++band) {
            const Size start = bands(0, band), stop = bands(1, band);
            Floats merit{};
            for (Size first = 0; first < PAIR_WINDOWS; first += LANES) {
                const Lanes sum = load(&totals(kind, stop, first)) - load(&totals(kind, start, first));
                const Floats power = load(&energies(kind, stop, first)) - load(&energies(kind, start, first));
                const Floats gain = abs2(sum) / power - float(chance);
                merit += where((power > 0) & (gain > 0), gain, Floats{});
            }
            merits(kind, band) = lane_sum(merit);
        }
    }
    return merits;
}

}  // namespace prgsync
