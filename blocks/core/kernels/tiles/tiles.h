// The kernels of the estimator on tiles of 2 RB. `prgsync.sync.tiles` has the notation.
//
// Coefficients lie with a tile in each lane of a vector: `Cells` is (block, mode, coefficient, rx, layer,
// 2 * LANES), with the real parts before the imaginary ones, and `Variances` is (block, mode, coefficient,
// rx, LANES). Poses are `Cells` of one mode and coefficient, with layers in place of rx. All three must come
// from a kernel, which aligns them. Tables with an axis of tiles have an entry for every lane of every block.
#pragma once

#include <tuple>

#include "kernels/simd/span.h"

namespace prgsync {

using Cells = Array<float, 6>;
using CellsIn = In<float, 6>;
using CellsOut = Span<float, 6>;
using Variances = Array<float, 5>;
using VariancesIn = In<float, 5>;
using VariancesOut = Span<float, 5>;

Size lane_count();

// Between `Cells` and plain arrays (tile, mode, coefficient, rx, layer), and likewise for `Variances`.
Cells pack_cells(In<c64, 5> plain);
Array<c64, 5> unpack_cells(CellsIn cells, Size tiles, Size modes);
Variances pack_variances(In<float, 4> plain);

// Where the tiles lie in a slot's grid.
struct Places {
    Size start;       // The first tile's first subcarrier; below 0 if it begins before the grid.
    Size step;        // Subcarriers from tile to tile.
    In<Size> kinds;   // (tile,) 0 if both RBs are allocated, 1 if only the lower and 2 if only the upper.
    In<float> scale;  // (tile,) the factor on its pilots: 1, less under interference, and 0 if it is absent.
};

// A delay that is taken out: subcarrier k of the grid is multiplied by exp(-j angle (origin + k)).
struct Delay {
    double angle;
    Size origin;
};

// A comb is a set of ports that share their cells, and their cover code in time.
struct Combs {
    In<Size> symbols;     // The DM-RS symbols.
    In<c64, 3> observe;   // (comb, mode, symbol) from those to the modes in time.
    In<Size, 2> tones;    // (comb, pilot) subcarriers in a tile.
    In<c64, 4> rows;      // (kind, comb, row, pilot) from pilots to coefficients, and to noise alone.
    In<Size, 2> targets;  // (comb, row) coefficient * layers + layer, or -1 for noise.
    In<double> whiten;    // (rx,).
    Size size, layers;
};

// z; the energy (rx, tile) in the rows for noise; and the mean energy of an allocated cell on each symbol,
// followed by that of the combs' cells. `sequence` (DM-RS symbol, subcarrier) counts from the delay's origin.
std::tuple<Cells, Array<float, 2>, Array<double>> despread(In<c64, 3> grid, In<c64, 2> sequence, Combs combs,
                                                           Places places, Delay delay);

// What a slot is expected to hold. The first mode of z has the variance mode gains[k, tile] power + noise.
struct Expected {
    In<float, 2> gains;  // (coefficient, tile).
    In<float, 2> quiet;  // (2, tile) the rows for noise, and the gain of the channel that leaks into them.
    double mode;
    In<double> noise;   // (rx,).
    double grid_noise;  // Before whitening.
    // (2, symbol + 1): each symbol's energy over the combs', below 0 if unknown, and last the combs' share of
    // the cells; and whether other signals may share the symbol.
    In<double, 2> shares;
};

// Holds a slot against that. Returns the figures that `prgsync.sync.tiles.Reading` names, each antenna's
// noise, and each tile's noise over the usual, which is 1 unless its evidence passes `nats`.
std::tuple<Array<double>, Array<double>, Array<float>> inspect(CellsIn z, In<float, 2> rest,
                                                               In<double> energies, Expected expected,
                                                               double nats);

// The evidence in nats that the later modes of z hold more than their `modes` (mode,) allow at this power.
double motion_misfit(CellsIn z, In<float, 2> gains, In<double> modes, In<double> noise, double power);

// What is remembered of each tile of the carrier: the state y, whose noise is white.
struct Store {
    Span<float, 4> cells;    // (3 * coefficient * rx + layer, layer, 2, tile) y, and then the poses.
    Span<double, 4> errors;  // (tile, 3, 3, 3) see `Errors` in errors.h.
    Span<Size, 2> marks;     // (tile, 2) its slot, and a tag that must match for it to be recalled.
};

// How the state moves, in coordinates that give it the covariance I.
struct Motion {
    In<double, 2> transition;  // (3, 3) over one slot.
    In<double> scale;          // (3,) from those coordinates to the stored ones.
};

// An allocation's tiles in a store, at the slot `time`.
struct Visit {
    Size first, time;
    In<Size> tags;  // (tile,) 0 where absent.
    double phase;   // Of this slot against the stored frame.
};

// The state, poses and errors (tile, 3, 3, 3) of these tiles, carried on to the present slot.
std::tuple<Cells, Cells, Array<double, 4>> recall(Store store, Visit visit, Motion motion, Size size,
                                                  Size rx);
void keep(Store store, Visit visit, Motion motion, CellsIn state, CellsIn poses, In<double, 4> errors);

// The variances that the memory assumes.
struct Levels {
    In<float, 2> gains;  // (coefficient, tile).
    double power, noise;
};

// The logarithm of the gain, the phase and the delay (radians a tile) by which z differs from its prediction
// in all tiles alike, and the tile about which that delay turns. Below them are their variances, infinite if
// the tiles do not agree. `freedom` is the number of independent paths.
Array<double, 2> common_change(CellsIn z, CellsIn state, In<double, 4> errors, In<double, 2> design,
                               Levels levels, double freedom);

// What may have happened to a tile's precoder since it was last seen.
struct Fates {
    In<double> changes;  // (fate,) 1 - c, where c is the correlation with the old channel.
    In<bool> turned;     // (fate,) whether there is a new pose too.
    In<double> counts;   // (fate,) how many tiles lately met each.
    bool paired;         // Whether two tiles form a PRG.
};

// A gain on the prediction; how far its size, its phase and a delay about the tile `centre` were fitted, each
// from 0 to 1; and the number of independent paths. If none was fitted, there is no gain.
struct Common {
    double log_gain, phase, sized, turned, delayed, centre, paths;
};

// Takes z into the state, poses and errors, with the gain that suits a coefficient of variance `nominal`.
// Returns each tile's letter (k kept, t turned, r replaced; its PRG's or - if absent) and the fates' new
// counts; then, for the independent modes in time of the new state, `forward`, `back`, `powers`, `lag` and
// `shares` of `prgsync.sync.tiles.TimeModes`; and the second mode's measured power over that which is
// expected for a channel of power 1, with its weight.
using Followed = std::tuple<Array<std::uint8_t>, Array<double>, Array<double, 2>, Array<double, 2>,
                            Array<double>, Array<double, 2>, Array<float, 3>, double, double>;
Followed follow(CellsIn z, CellsOut state, CellsOut poses, Span<double, 4> errors, In<double, 2> design,
                Levels levels, Fates fates, Common common, double nominal);

// t = forward y; the first mode's covariance over the antennas without its unit noise, for gains of 1; and
// that estimate's error. `snr` is about its diagonal.
std::tuple<Cells, Array<c128, 2>, double> separate_modes(CellsIn state, In<double, 2> forward,
                                                         In<float, 2> gains, double snr);

// Its eigenvalues and eigenvectors (rx, column), given that error. Where all columns would be given the same
// power, these are its diagonal and the antennas themselves.
std::pair<Array<double>, Array<c128, 2>> principal_axes(In<c128, 2> covariance, double doubt);

// That covariance, its eigenvalues and their `axes` (rx, column), its error, and the paths that it
// averages.
struct Spatial {
    In<c128, 2> covariance;
    In<double> values;
    In<c128, 2> axes;
    double doubt, paths;
};

// Multiplies the antennas of t by the axes in place. Returns the energy (mode, tile), the variance (mode,
// column) to assume of a coefficient with gain 1, and the channel's power (column,). The modes have the
// `powers` of `follow`, and all but the first are those of a channel that is `usual` times as strong.
std::tuple<Array<float, 2>, Array<double, 2>, Array<double>> mix_antennas(CellsOut t, Spatial spatial,
                                                                          In<double> powers, double usual);

// The statistics of t, whose variance is scales[j, column] shares[0, j, tile] gains[k, tile] for the signal
// and shares[1, j, tile] for the noise.
struct Tiles {
    In<float, 2> energy;  // (mode, tile).
    In<float, 3> shares;
    In<float, 2> gains;
    In<double, 2> scales;
};

// LMMSE in each tile: the estimate, its variance and each tile's log density, without the term that the noise
// alone gives.
std::tuple<Cells, Variances, Array<double>> filter_tiles(CellsIn t, Tiles tiles);

// The eigenvectors U of a window's covariance. Its tiles have LANES zeros before and after them.
struct Modes {
    In<float, 4> vectors;  // (mode, coefficient, 2, tile).
    In<float> values;      // (mode,) falling.
    In<float, 2> unseen;   // (coefficient, tile) the variance that the modes leave out.
};

// The members of `Modes` for a window of so many `tiles`, and the mean value that its filter passes at this
// SNR. The other arguments are what `factor_correlation` takes and gives, and the eigenvalues and columns of
// eigenvectors of its last result. Modes below `floor` are left out, but for the strongest.
std::tuple<Array<float, 4>, Array<float>, Array<float, 2>, double> window_modes(
    In<c128, 2> rows, In<double> unseen, In<double> gain, In<double> values, In<c128, 2> turn, Size tiles,
    double floor, double snr);

// LMMSE on the windows that begin at `starts`, for the first `count` modes in time: U^H of the estimate
// (window, mode in time, mode, rx * layer), its variance (window, mode in time, rx, mode + 1) whose last
// entry is the signal's scale, and each window's log density less the sum of `reference` (tile,). A window
// takes the mean shares of its allocated tiles.
std::tuple<Array<c64, 4>, Array<float, 4>, Array<double>> analyse_windows(CellsIn t, Tiles tiles, Modes modes,
                                                                          In<Size> starts, Size count,
                                                                          In<double> reference);

// Adds those windows' tiles to a blank estimate, and to its variance unless that has no modes.
void write_windows(In<c64, 4> parts, In<float, 4> doubts, Modes modes, In<Size> starts, CellsOut estimate,
                   VariancesOut variance);

// Zeros with the shape of t and of its variance, but with so many modes in time.
std::pair<Cells, Variances> blank_like(CellsIn t, Size modes, Size variance_modes);

// Makes a the mixture that gives b the `weights` (tile,). Its variance includes their disagreement.
void mix_estimates(CellsOut a, VariancesOut a_variance, CellsIn b, VariancesIn b_variance, In<float> weights);

// The first `count` modes of t, multiplied by the poses or by their adjoints.
Cells turn_tiles(CellsIn t, CellsIn poses, Size count, bool adjoint);

// Better poses P, from the first mode of `aligned` = t P^H and its filtered `estimate`. Each tile's nearest
// rotation is a step I + X. The filter follows errors that are smooth along the band, so X understates them,
// and the transpose of `boost` (tile, tile) times X is added. Two `paired` tiles share a pose.
Cells step_poses(CellsIn estimate, CellsIn aligned, CellsIn poses, In<float, 2> boost, bool paired);

// The nats by which the mean over all poses of so many layers falls short of the best, where the signal
// `pulls` each with `strength` times these singular values, and the noise adds its own.
double charge_poses(In<float> pulls, double strength, Size layers);

// Adds to the first mode's variance as much of `alone`'s as sums to `absorbed` (tile,) over all entries, and
// at most all.
void add_pose_noise(VariancesOut variance, VariancesIn alone, In<float> absorbed, Size layers);

// From the modes of t and of z to the state, and on to the symbols.
struct Synthesis {
    In<double, 2> back;    // (state, mode of t).
    In<double, 2> lag;     // (state, state) the error that `back` leaves without noise, at power 1.
    In<double, 2> design;  // (mode of z, state), with orthogonal rows.
    In<double, 2> usage;   // (state, state) the mean of b b^H over the allocated symbols' rows b.
    double unseen;         // The power that no state holds.
    In<float, 2> spread;   // (coefficient + 2, tile) the energy of a coefficient on the tile's cells, that of
                           // a channel of power 1 which none holds, and the number of cells.
};

// The antennas: their columns' `axes` and `powers`, how much stronger the channel usually is, and the noise.
struct Columns {
    In<c128, 2> axes;
    In<double> powers;
    double usual, noise;
    In<double> whiten;
};

// Blends an estimate of t with LMMSE in each tile of z, by Stein's estimate of their errors. Returns the
// state (block, state, ...) in the grid's units; each antenna's error over their mean; the errors that noise
// causes (coefficient, tile), summed over a tile's cells; and the last four fields of
// `prgsync.sync.carrier.Solved`.
std::tuple<Cells, Array<float>, Array<float, 2>, Array<double>> blend_tiles(
    CellsIn estimate, VariancesIn variance, CellsIn z, In<float, 3> shares, In<float, 2> gains,
    Synthesis synthesis, Columns columns);

// The channel (row of `in_time`, every stride-th of `subcarriers`, rx, layer) from the first modes of the
// state, with `bases` (kind, subcarrier, coefficient). The delay is put back.
Array<c64, 4> write_tiles(CellsIn state, In<c64, 3> bases, In<c64, 2> in_time, Places places, Delay delay,
                          Size subcarriers, Size stride);

}  // namespace prgsync
