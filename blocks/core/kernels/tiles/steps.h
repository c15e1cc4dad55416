// The steps of a slot, each of which runs several kernels of tiles.h in one call from Python.
#pragma once

#include "kernels/tiles/tiles.h"

namespace prgsync {

// What is known before a slot is read: the tables of `Expected`, with `quiet` for one mode; the modes'
// powers; and the running mean (rx,) of the noise, which rests on so many samples.
struct Known {
    In<float, 2> gains, quiet;
    In<double> modes;
    In<double, 2> shares;
    In<double> noise;
    double samples;
};

// `despread` and `inspect`. Returns z, the running noise with this slot, each tile's excess, and the figures
// of `prgsync.sync.tiles.Reading`.
using Figures = std::tuple<double, double, double, double, double, double, double, double>;
std::tuple<Cells, Array<double>, Array<float>, Figures> read_slot(In<c64, 3> grid, In<c64, 2> sequence,
                                                                  Combs combs, Places places, Delay delay,
                                                                  Known known, double nats);

// `recall` and `common_change`. A reading is taken for the radio's where it is plain, or has lately been so:
// `jitter` (3,) is the running mean of the squared standard scores, which is 1 under a steady radio. A
// `steadied` slot's gain and phase always are. Returns what `recall` does, the fields of `Common`, and the
// delay.
using Change = std::tuple<double, double, double, double, double, double, double>;
std::tuple<Cells, Cells, Array<double, 4>, Change, double> recall_slot(CellsIn z, Store store, Visit visit,
                                                                       Motion motion, In<double, 2> design,
                                                                       Levels levels, double paths,
                                                                       bool steadied, Span<double> jitter);

// `separate_modes`, `mix_antennas` and `filter_tiles`, for a channel whose power is `now` and usually
// `usual`. Returns t, its energy and scales, the columns' axes and powers, and what `filter_tiles` does.
std::tuple<Cells, Array<float, 2>, Array<double, 2>, Array<c128, 2>, Array<double>, Cells, Variances,
           Array<double>>
part_slot(CellsIn state, In<double, 2> forward, In<double> powers, In<float, 3> shares, In<float, 2> gains,
          double now, double usual, double paths);

// The first and last data symbols: their numbers and their rows (2, state). None where the data are not to be
// read.
struct Ends {
    In<Size> symbols;
    In<c64, 2> rows;
};

// `write_tiles` on the whole grid, without modes whose `usage` (state,) is below `least`. Also how plainly
// the data at the ends are turned against the channel, as a squared standard score, given the variances of
// noise and error.
std::pair<Array<c64, 4>, double> write_slot(CellsIn state, In<c64, 3> bases, In<c64, 2> in_time,
                                            In<double, 2> usage, double least, Places places, Delay delay,
                                            In<c64, 3> grid, Size stride, Ends ends, double noise,
                                            double error);

}  // namespace prgsync
