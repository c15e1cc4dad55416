// The estimator's two ends: from a slot's cells to the z of its tiles, and from their state to the channel.
#include "kernels/estimation/sounding.h"
#include "kernels/tiles/lanes.h"

namespace prgsync {
namespace {

// The first and the stop of a tile's allocated subcarriers.
Size low(const Places& p, Size tile) { return p.start + tile * p.step + (p.kinds[tile] == 2) * RB; }
Size high(const Places& p, Size tile) { return p.start + tile * p.step + TILE - (p.kinds[tile] == 1) * RB; }

void check(const Places& p, Size subcarriers) {
    REQUIRE(p.kinds.len() > 0 && p.kinds.len() % LANES == 0 && p.scale.has_shape(p.kinds.len()));
    REQUIRE(all_below(p.kinds, KINDS) && (p.step == RB || p.step == TILE));
    REQUIRE(p.start % RB == 0 && -2 * TILE <= p.start && p.start <= 0 && subcarriers % RB == 0);
    for (Size g = 0; g < p.kinds.len(); ++g) {
        if (p.scale[g] > 0)
            REQUIRE(0 <= low(p, g) && high(p, g) <= subcarriers && high(p, g) - low(p, g) <= p.step);
    }
}

double energy(const c64* cells, Size count) {
    Floats sums[4] = {};
    Size e = 0;
    for (; e + 2 * LANES <= count; e += 2 * LANES) {
#pragma GCC unroll 4
        for (Size i = 0; i < 4; ++i) {
            const Floats x = load(reals(cells + e) + i * LANES);
            sums[i] += x * x;
        }
    }
    double total = lane_sum(sums[0] + sums[1] + sums[2] + sums[3]);
    for (; e < count; ++e) total += abs2(cells[e]);
    return total;
}

// Adds each symbol's energy on the allocated subcarriers to `out`, and returns their number.
Size add_energies(In<c64, 3> grid, const Places& p, Span<double> out) {
    Size cells = 0;
    for (Size g = 0, last = 0; g < p.kinds.len(); g = ++last) {
        if (!(p.scale[g] > 0)) continue;
        while (last + 1 < p.kinds.len() && p.scale[last + 1] > 0 && high(p, last) == low(p, last + 1)) ++last;
        const Size count = high(p, last) - low(p, g);
        for (Size t = 0; t < grid.len(); ++t) out[t] += energy(&grid(t, low(p, g), 0), count * grid.shape[2]);
        cells += count;
    }
    return cells;
}

// exp(j angle k) for the subcarriers k of a tile, and for each tile's first in turn.
struct Ramp {
    Ramp(double angle, Size first, Size step)
        : tile(unit(angle * double(first))), stride(unit(angle * double(step))) {
        c128 turn{1, 0};
        const c128 one = unit(angle);
        for (c64& entry : within) entry = cast<float>(turn), turn *= one;
    }
    c64 next() { return cast<float>(std::exchange(tile, tile * stride)); }

    c64 within[TILE];
    c128 tile, stride;
};

}  // namespace

Size lane_count() { return LANES; }

Cells pack_cells(In<c64, 5> plain) {
    const auto [tiles, modes, size, rx, layers] = plain.shape;
    REQUIRE(plain.size() > 0);
    const Batch packed = pack(plain.reshape(tiles, modes * size * rx, layers));
    Cells out(packed.len(), modes, size, rx, layers, 2 * LANES);
    std::memcpy(out.data, packed.data, out.size() * sizeof(float));
    return out;
}

Array<c64, 5> unpack_cells(CellsIn cells, Size tiles, Size modes) {
    const auto x = lanes_of(cells);
    const Shape s(x);
    REQUIRE(0 < tiles && tiles <= s.tiles && 0 < modes && modes <= s.modes);
    Array<c64, 5> out(tiles, modes, s.size, s.rx, s.layers);
    const auto rows = out.reshape(tiles, modes * s.size * s.rx, s.layers);
    for (Size n = 0; n * LANES < tiles; ++n) {
        unpack(BatchIn{x[n].data, {1, rows.shape[1], s.layers}},
               rows.slice(n * LANES, min(LANES, tiles - n * LANES)));
    }
    return out;
}

Variances pack_variances(In<float, 4> plain) {
    const auto [tiles, modes, size, rx] = plain.shape;
    REQUIRE(plain.size() > 0);
    const auto packed = pack(plain.reshape(tiles, modes * size * rx));
    Variances out(packed.len(), modes, size, rx, LANES);
    std::memcpy(out.data, packed.data, out.size() * sizeof(float));
    return out;
}

std::tuple<Cells, Array<float, 2>, Array<double>> despread(In<c64, 3> grid, In<c64, 2> sequence, Combs c,
                                                           Places places, Delay delay) {
    const auto [symbols, subcarriers, rx] = grid.shape;
    const auto [combs, modes, sounded] = c.observe.shape;
    const Size pilots = c.tones.shape[1], rows = c.targets.shape[1], tiles = places.kinds.len();
    check(places, subcarriers);
    REQUIRE(grid.size() > 0 && c.observe.size() > 0 && c.whiten.has_shape(rx) && c.size > 0 && c.layers > 0);
    REQUIRE(c.symbols.has_shape(sounded) && all_below(c.symbols, symbols) && sequence.len() == sounded);
    REQUIRE(delay.origin >= 0 && delay.origin % RB == 0 && sequence.shape[1] % RB == 0 &&
            subcarriers <= sequence.shape[1] - delay.origin);
    REQUIRE(c.tones.len() == combs && pilots > 0 && all_below(c.tones.flat(), TILE) &&
            c.targets.len() == combs);
    REQUIRE(c.rows.has_shape(KINDS, combs, rows, pilots) && c.size <= TILE && c.layers <= TILE);
    for (Size target : c.targets) REQUIRE(target < c.size * c.layers);

    Cells cells(tiles / LANES, modes, c.size, rx, c.layers, 2 * LANES);
    const auto z = lanes_of(CellsOut(cells));
    auto rest = zeros<float>(rx, tiles);
    auto energies = zeros<double>(symbols + 1);
    const Size allocated = add_energies(grid, places, energies);
    Array<Lanes, 3> received(sounded, TILE, rx), y(pilots, modes, rx), out(rows, modes, rx);
    Array<Lanes, 2> sent(sounded, TILE);
    ByKind front(c.rows, places.kinds);
    Ramp ramp(-delay.angle, delay.origin + places.start, places.step);
    Size spare = 0;
    for (Size g = tiles - 1; g >= 0; --g) spare = places.scale[g] > 0 ? low(places, g) / RB : spare;
    for (Size n = 0; n < z.len(); ++n) {
        // A half that is not allocated reads one that is, and counts as 0.
        Size rbs[2][LANES], counted[LANES];
        for (auto& half : rbs) std::fill_n(half, LANES, spare);
        Floats inside[2] = {};
        Lanes turns;
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            set_lane(turns, i, ramp.next() * places.scale[g]);
            if (!(places.scale[g] > 0)) continue;
            rbs[0][i] = low(places, g) / RB, rbs[1][i] = high(places, g) / RB - 1;
            inside[0][i] = places.kinds[g] != 2, inside[1][i] = places.kinds[g] != 1;
        }
        for (Size s = 0; s < sounded; ++s) {
            for (Size half = 0; half < 2; ++half) {
                for (Size i = 0; i < LANES; ++i) counted[i] = rbs[half][i] + delay.origin / RB;
                gather(grid[c.symbols[s]].reshape(subcarriers / RB, RB * rx), rbs[half], LANES,
                       received[s][half * RB].data);
                gather(sequence[s].reshape(sequence.shape[1] / RB, RB), counted, LANES, &sent(s, half * RB));
            }
        }
        z[n].clear();
        Floats pilot_energy{};
        for (Size comb = 0; comb < combs; ++comb) {
            bool repeated = false;
            for (Size other = 0; other < comb; ++other) repeated |= c.tones(other, 0) == c.tones(comb, 0);
            y.clear();
            for (Size p = 0; p < pilots; ++p) {
                const Size tone = c.tones(comb, p);
                const Lanes turn = turns * ramp.within[tone] * inside[tone / RB];
                for (Size s = 0; s < sounded; ++s) {
                    const Lanes* x = received[s][tone].data;
                    if (!repeated) pilot_energy += energy_of(x, rx) * inside[tone / RB];
                    const Lanes undo = conj(sent(s, tone)) * turn;
                    for (Size o = 0; o < modes; ++o) {
                        const Lanes weight = undo * c.observe(comb, o, s);
                        Lanes* to = y[p][o].data;
                        for (Size r = 0; r < rx; ++r) add_product(to[r], weight, x[r]);
                    }
                }
            }
            front.apply(n, comb, y.reshape(pilots, modes * rx), out.reshape(rows, modes * rx));
            for (Size r = 0; r < rx; ++r) {
                const float whiten = float(c.whiten[r]);
                Floats noise = block_of(rest[r], n);
                for (Size j = 0; j < rows; ++j) {
                    const Size target = c.targets(comb, j);
                    for (Size o = 0; o < modes; ++o) {
                        const Lanes white = out(j, o, r) * whiten;
                        target < 0 ? void(noise += abs2(white))
                                   : void(z(n, o, target / c.layers, r, target % c.layers) = white);
                    }
                }
                set_block(rest[r], n, noise);
            }
        }
        energies[symbols] += lane_sum(pilot_energy) / double(sounded);
    }
    for (double& each : energies) each /= double(max<Size>(allocated, 1) * rx);
    return {std::move(cells), std::move(rest), std::move(energies)};
}

Array<c64, 4> write_tiles(CellsIn state, In<c64, 3> bases, In<c64, 2> in_time, Places places, Delay delay,
                          Size subcarriers, Size stride) {
    const auto x = lanes_of(state);
    const Shape s(x);
    const Size modes = in_time.shape[1];
    REQUIRE(subcarriers > 0 && stride > 0 && in_time.len() > 0 && 0 < modes && modes <= s.modes);
    REQUIRE(places.kinds.has_shape(s.tiles) && bases.has_shape(KINDS, TILE, s.size));
    check(places, s.tiles * TILE);
    stride = min(stride, subcarriers);
    Array<c64, 4> out(in_time.len(), ceil_div(subcarriers, stride), s.rx, s.layers);
    Ramp ramp(delay.angle, delay.origin + places.start, places.step);
    Array<c64, 3> ramped(KINDS, TILE, s.size), tiles(LANES, modes * s.size, s.entries);
    for (Size e = 0; e < ramped.size(); ++e) ramped.data[e] = bases.data[e] * ramp.within[e / s.size % TILE];
    Batch turned(1, modes * s.size, s.entries);
    Expander expander(in_time, TILE, out);
    Size done = 0;
    for (Size n = 0; n < s.blocks && places.start + n * LANES * places.step < subcarriers; ++n) {
        Lanes turns;
        for (Size i = 0; i < LANES; ++i) {
            const float scale = places.scale[n * LANES + i];
            set_lane(turns, i, ramp.next() * (scale > 0 ? 1 / scale : 0));
        }
        for (Size e = 0; e < turned.size(); ++e) turned.data[e] = x[n].data[e] * turns;
        unpack(turned, tiles);
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            const Size cell = ceil_div(low(places, g), stride),
                       next = ceil_div(min(high(places, g), subcarriers), stride);
            if (!(places.scale[g] > 0) || next <= cell) continue;
            const c64* basis = &ramped(places.kinds[g], cell * stride - places.start - g * places.step, 0);
            expander.clear(done, cell);
            expander.write(tiles[i].reshape(modes, s.size, s.entries), basis, stride, cell, next - cell);
            done = next;
        }
    }
    expander.clear(done, out.shape[1]);
    return out;
}

}  // namespace prgsync
