// The tracker's two ends: from a slot's cells to the z of its tiles, and from those to the channel.
#pragma once

#include "kernels/estimation/tracker.h"
#include "kernels/simd/batch.h"

namespace prgsync {

// A real number for each item of a batch, to use by item or by block.
struct PerItem : Array<float> {
    explicit PerItem(Size blocks) : Array<float>(blocks * LANES) { clear(); }
    Floats& block(Size n) const { return reinterpret_cast<Floats*>(data)[n]; }
};

PRGSYNC_INLINE c128 unit(double angle) { return {__builtin_cos(angle), __builtin_sin(angle)}; }

// Batches are (block, coefficient * rx, layer), with a tile in each lane.
class TileBand {
  public:
    explicit TileBand(const TilePlan& plan);

    const Size count, blocks, size, rx, layers, observations, subcarriers;
    Array<Lanes, 4> z;  // (observation, ...) whitened.
    PerItem rest;       // The energy that each tile's pilots hold of noise alone,
    PerItem freedom;    // in so many samples.
    PerItem rows;       // The coefficients that a tile uses.
    Size cells = 0;     // Allocated subcarriers.
    const Array<double> whiten;

    Batch batch() const { return zeros<Lanes>(blocks, size * rx, layers); }
    // A tile's centre from the span's, in subcarriers.
    double place(Size tile) const { return double(starts_[tile]) + (TILE - 1 - subcarriers) / 2.0; }
    bool follows(Size tile) const { return tile > 0 && starts_[tile] == starts_[tile - 1] + TILE; }
    bool allocated(Size symbol) const { return first_symbol_ <= symbol && symbol < stop_symbol_; }
    // Whether a symbol is allocated and has no DM-RS.
    bool has_data(Size symbol) const;
    // The first and the stop of a tile's allocated subcarriers.
    Size low(Size tile) const { return starts_[tile] + (kinds_[tile] == 2) * TILE / 2; }
    Size high(Size tile) const { return starts_[tile] + TILE - (kinds_[tile] == 1) * TILE / 2; }

    void require_slot(In<c64, 3> grid, In<c64, 2> sequence) const;
    // Fills a block of `z` and `rest`.
    void read(In<c64, 3> grid, In<c64, 2> sequence, Size block);
    // After every block was read: whether all cells were finite, and each symbol had the energy that the
    // pilots foretell with this noise variance.
    bool energies_fit(double noise) const;

    // Multiplies the channel on subcarrier k by exp(j delay k), with k from the span's centre.
    struct Delay {
        Array<c64, 4> within;  // Empty for a delay of 0.
        Array<Lanes> turns;
    };
    Delay delay(double angle) const;
    // One block with its delay changed and its antennas multiplied by `mix` (rx, column).
    void reframe(In<Lanes, 2> x, Size block, const Delay& delay, In<c64, 2> mix, Span<Lanes, 2> out) const;

    // Writes the cells of some blocks, from their signal in z (block, order, coefficient * rx, layer). `out`
    // is (row of `in_time`, every stride-th subcarrier, rx, layer).
    void write(In<Lanes, 4> signal, Size first, Size stop, In<c64, 2> in_time, Size stride,
               Span<c64, 4> out) const;

  private:
    Array<Size> starts_, kinds_, symbols_;
    Array<Size, 2> tones_, targets_;
    Array<c64, 4> front_;
    Array<c64, 3> synthesis_, shifts_;
    Array<c64, 2> observe_;
    Size first_symbol_, stop_symbol_, all_groups_, data_groups_;
    double boost_;
    Array<float, 2> energies_;  // (block, symbol), and last the pilots'.
};

}  // namespace prgsync
