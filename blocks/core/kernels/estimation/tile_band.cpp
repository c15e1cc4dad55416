#include "kernels/estimation/tile_band.h"

#include <algorithm>
#include <cmath>

#include "kernels/estimation/sounding.h"

namespace prgsync {
namespace {

constexpr Size RB = TILE / 2, KINDS = 3;
// A symbol's energy may be off by 0.9 dB, as a natural logarithm, and by so many deviations of 64-QAM data.
constexpr double ENERGY_SLACK = 0.2, ENERGY_DEVIATIONS = 4.5;
constexpr Size RESERVED_SYMBOLS = 2;  // Between the DM-RS symbols, so many may hold other signals.

const TilePlan& checked(const TilePlan& plan) {
    const auto [groups, pilots] = plan.tones.shape;
    const Size count = plan.starts.len(), size = plan.synthesis.shape[2];
    REQUIRE(count > 0 && size > 0 && plan.tones.size() > 0 && plan.whiten.len() > 0);
    REQUIRE(0 < plan.layers && plan.layers <= TILE && 0 < plan.subcarriers && plan.subcarriers % RB == 0);
    REQUIRE(plan.kinds.has_shape(count) && all_below(plan.kinds, KINDS) &&
            all_below(plan.tones.flat(), TILE));
    REQUIRE(plan.targets.shaped_like(plan.tones) && plan.front.has_shape(KINDS, groups, pilots, pilots));
    for (Size target : plan.targets) REQUIRE(target < size * plan.layers);
    REQUIRE(plan.synthesis.has_shape(KINDS, TILE, size) && plan.shifts.has_shape(KINDS, size, size));
    REQUIRE(plan.observe.size() > 0 && plan.observe.shape[1] == plan.symbols.len());
    REQUIRE(all_below(plan.symbols, SLOT_SYMBOLS));
    REQUIRE(0 <= plan.first_symbol && plan.first_symbol < plan.stop_symbol &&
            plan.stop_symbol <= SLOT_SYMBOLS);
    for (Size g = 0; g < count; ++g) {
        const Size start = plan.starts[g];
        REQUIRE(start % RB == 0 && start >= (g ? plan.starts[g - 1] + TILE : -RB * (plan.kinds[g] == 2)));
        REQUIRE(start <= plan.subcarriers - TILE + RB * (plan.kinds[g] == 1));
    }
    return plan;
}

bool is_zero(In<c64> row) {
    return std::all_of(row.begin(), row.end(), [](c64 x) { return abs2(x) == 0; });
}

float energy(const c64* cells, Size count) {
    Floats sums[4] = {};
    Size e = 0;
    for (; e + 2 * LANES <= count; e += 2 * LANES) {
#pragma GCC unroll 4
        for (Size i = 0; i < 4; ++i) {
            const Floats x = load(reals(cells + e) + i * LANES);
            sums[i] += x * x;
        }
    }
    float total = lane_sum(sums[0] + sums[1] + sums[2] + sums[3]);
    for (; e < count; ++e) total += abs2(cells[e]);
    return total;
}

}  // namespace

TileBand::TileBand(const TilePlan& plan)
    : count(checked(plan).starts.len()),
      blocks(ceil_div(count, LANES)),
      size(plan.synthesis.shape[2]),
      rx(plan.whiten.len()),
      layers(plan.layers),
      observations(plan.observe.len()),
      subcarriers(plan.subcarriers),
      z(observations, blocks, size * rx, layers),
      rest(blocks),
      freedom(blocks),
      rows(blocks),
      whiten(copy(plan.whiten)),
      starts_(copy(plan.starts)),
      kinds_(copy(plan.kinds)),
      symbols_(copy(plan.symbols)),
      tones_(copy(plan.tones)),
      targets_(copy(plan.targets)),
      front_(copy(plan.front)),
      synthesis_(copy(plan.synthesis)),
      shifts_(copy(plan.shifts)),
      observe_(copy(plan.observe)),
      first_symbol_(plan.first_symbol),
      stop_symbol_(plan.stop_symbol),
      all_groups_(plan.all_groups),
      data_groups_(plan.data_groups),
      boost_(plan.boost),
      energies_(blocks, SLOT_SYMBOLS + 1) {
    Size quiet[KINDS] = {}, used[KINDS] = {};
    for (Size kind = 0; kind < KINDS; ++kind) {
        const auto matrix = front_[kind].reshape(targets_.size(), tones_.shape[1]);
        for (Size j = 0; j < matrix.len(); ++j)
            (targets_.data[j] < 0 ? quiet : used)[kind] += !is_zero(matrix[j]);
    }
    for (Size g = 0; g < count; ++g) {
        freedom[g] = float(quiet[kinds_[g]] * symbols_.len() * rx), rows[g] = float(used[kinds_[g]] / layers);
        cells += high(g) - low(g);
    }
}

bool TileBand::has_data(Size symbol) const {
    return allocated(symbol) && !std::count(symbols_.begin(), symbols_.end(), symbol);
}

void TileBand::require_slot(In<c64, 3> grid, In<c64, 2> sequence) const {
    REQUIRE(grid.has_shape(SLOT_SYMBOLS, subcarriers, rx) && sequence.has_shape(symbols_.len(), subcarriers));
}

void TileBand::read(In<c64, 3> grid, In<c64, 2> sequence, Size block) {
    const Size first = block * LANES, used = min(LANES, count - first), pilots = tones_.shape[1];
    energies_[block].clear();
    for (Size g = first, last = first; g < first + used; g = ++last) {
        while (last + 1 < first + used && high(last) == low(last + 1)) ++last;
        for (Size t = 0; t < SLOT_SYMBOLS; ++t)
            energies_(block, t) += energy(&grid(t, low(g), 0), (high(last) - low(g)) * rx);
    }
    Size rbs[2][LANES];  // A half that is not allocated reads the other, and counts as 0.
    Floats inside[2] = {};
    for (Size i = 0; i < used; ++i) {
        rbs[0][i] = low(first + i) / RB, rbs[1][i] = high(first + i) / RB - 1;
        inside[0][i] = kinds_[first + i] != 2, inside[1][i] = kinds_[first + i] != 1;
    }
    Array<Lanes, 2> work(2 * TILE + 2 * pilots, rx);
    const auto received = work.slice(0, TILE), y = work.slice(TILE, pilots),
               out = work.slice(TILE + pilots, pilots);
    Lanes sent[TILE];
    ByKind front(front_, kinds_);
    Floats pilot_energy{}, noise{};
    for (Size o = 0; o < observations; ++o) z[o][block].clear();
    for (Size s = 0; s < symbols_.len(); ++s) {
        for (Size half = 0; half < 2; ++half) {
            gather(grid[symbols_[s]].reshape(subcarriers / RB, RB * rx), rbs[half], used,
                   received[half * RB].data);
            gather(sequence[s].reshape(subcarriers / RB, RB), rbs[half], used, sent + half * RB);
        }
        for (Size group = 0; group < tones_.len(); ++group) {
            for (Size p = 0; p < pilots; ++p) {
                const Size tone = tones_(group, p);
                const Lanes undo = conj(sent[tone]) * inside[tone / RB];
                for (Size r = 0; r < rx; ++r)
                    y(p, r) = received(tone, r) * undo, pilot_energy += abs2(y(p, r));
            }
            front.apply(block, group, y, out);
            for (Size j = 0; j < pilots; ++j) {
                const Size target = targets_(group, j), k = target / layers, layer = target % layers;
                for (Size r = 0; r < rx; ++r) {
                    const Lanes white = out(j, r) * float(whiten[r]);
                    if (target < 0) noise += abs2(white);
                    for (Size o = 0; o < observations && target >= 0; ++o)
                        add_product(z(o, block, k * rx + r, layer), observe_(o, s), white);
                }
            }
        }
    }
    rest.block(block) = noise, energies_(block, SLOT_SYMBOLS) = lane_sum(pilot_energy);
}

bool TileBand::energies_fit(double noise) const {
    double seen[SLOT_SYMBOLS + 1] = {};
    for (Size n = 0; n < blocks; ++n) {
        for (Size t = 0; t <= SLOT_SYMBOLS; ++t) seen[t] += energies_(n, t) / double(cells * rx);
    }
    const double groups = double(all_groups_);
    const double pilots =
        max(seen[SLOT_SYMBOLS] / double(symbols_.len()) - noise * double(tones_.len()) / groups, 0.0);
    const double data = pilots * groups / boost_,
                 slack = ENERGY_SLACK + ENERGY_DEVIATIONS / std::sqrt(double(cells));
    Size reserved = 0;
    for (Size t = 0; t < SLOT_SYMBOLS; ++t) {
        if (!std::isfinite(seen[t])) return false;
        const bool sounded = std::count(symbols_.begin(), symbols_.end(), t);
        const double expected = noise + (sounded ? pilots + data * double(data_groups_) / groups : data);
        if (!allocated(t) || std::abs(std::log(seen[t] / expected)) < slack) continue;
        const bool between = !sounded && symbols_[0] < t && t < symbols_[symbols_.len() - 1];
        if (!between || ++reserved > RESERVED_SYMBOLS) return false;
    }
    return true;
}

// Within a tile, exp(j delay shifts) by its series up to the third power.
TileBand::Delay TileBand::delay(double angle) const {
    if (angle == 0) return {};
    Delay out{Array<c64, 4>(KINDS, 1, size, size), zeros<Lanes>(blocks)};
    Array<c64, 2> product(size, size);
    for (Size kind = 0; kind < KINDS; ++kind) {
        const auto matrix = out.within[kind][0];
        for (Size power = 4; power > 0; --power) {
            power == 4 ? product.clear() : multiply(factor(shifts_[kind]), matrix, product);
            for (Size e = 0; e < size * size; ++e)
                matrix.data[e] = product.data[e] * c64{0, float(angle / double(power))};
            for (Size k = 0; k < size; ++k) matrix(k, k).re += 1;
        }
    }
    c128 turn{}, step = unit(angle * TILE);
    for (Size g = 0; g < count; ++g) {
        turn = follows(g) ? turn * step : unit(angle * place(g));
        set_lane(out.turns[g / LANES], g % LANES, cast<float>(turn));
    }
    return out;
}

void TileBand::reframe(In<Lanes, 2> x, Size block, const Delay& delay, In<c64, 2> mix,
                       Span<Lanes, 2> out) const {
    Array<Lanes, 2> delayed;
    if (delay.turns.data) {
        delayed = Array<Lanes, 2>(size, rx * layers);
        ByKind(delay.within, kinds_).apply(block, 0, x.reshape(size, rx * layers), delayed);
        for (Lanes& entry : delayed) entry *= delay.turns[block];
        x = delayed.reshape(size * rx, layers);
    }
    for (Size k = 0; k < size; ++k)
        multiply(factor(mix).transposed(), x.slice(k * rx, rx), out.slice(k * rx, rx));
}

void TileBand::write(In<Lanes, 4> signal, Size first, Size stop, In<c64, 2> in_time, Size stride,
                     Span<c64, 4> out) const {
    const Size orders = signal.shape[1], entries = rx * layers;
    Array<c64, 3> tiles(LANES, orders * size, entries);
    Expander expander(in_time, TILE, out);
    for (Size block = first; block < stop; ++block) {
        const Size used = min(LANES, count - block * LANES);
        unpack(signal[block].reshape(1, orders * size, entries), tiles.slice(0, used));
        for (Size i = 0, g = block * LANES; i < used; ++i, ++g) {
            const Size cell = ceil_div(low(g), stride), next = ceil_div(high(g), stride);
            expander.clear(g ? ceil_div(high(g - 1), stride) : 0, cell);
            if (g == count - 1) expander.clear(next, out.shape[1]);
            if (next == cell) continue;
            const c64* basis = &synthesis_(kinds_[g], cell * stride - starts_[g], 0);
            expander.write(tiles[i].reshape(orders, size, entries), basis, stride, cell, next - cell);
        }
    }
}

}  // namespace prgsync
