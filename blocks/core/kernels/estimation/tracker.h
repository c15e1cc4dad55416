// Follows one allocation's channel from slot to slot, in one call for each slot.
//
// `prgsync.receiver.estimation.track_plan` makes the plans, and docs/estimator.md gives the model. In short,
// the pilots of each tile reduce to z = (U x) P^H + noise, with a pose P for each run of tiles and modes x
// that move independently. A step finds the slot's common gain and delay, decides for each run whether its
// precoder was kept, turned or replaced, and updates a Kalman filter for each mode and antenna. It refuses a
// slot that this does not explain, and then leaves the channel's state as it was.
#pragma once

#include <memory>
#include <tuple>

#include "kernels/simd/span.h"
#include "kernels/simd/team.h"

namespace prgsync {

constexpr Size TILE = 24, SLOT_SYMBOLS = 14, ORDERS = 3;

// The arrays are those of `prgsync.receiver.estimation.dmrs_tiles.Tiles`, unless described.
struct TilePlan {
    In<Size> starts, kinds;
    In<Size, 2> tones, targets;
    In<c64, 4> front;
    In<c64, 3> synthesis;
    In<c64, 3> shifts;   // (kind, coefficient, coefficient): z's derivative by the delay, over j.
    In<Size> symbols;    // Those with DM-RS.
    In<c64, 2> observe;  // (observation, DM-RS symbol), orthonormal rows of which the first is the mean.
    In<double> whiten;   // (rx,) 1 / the noise's deviation.
    Size layers, subcarriers, first_symbol, stop_symbol;
    Size all_groups, data_groups;  // The CDM groups of a DM-RS symbol, and those with data.
    double boost;                  // A pilot's power over that of data.
};

struct ModePlan {
    In<Size> runs;        // (tile,) the run whose pose it shares, counted from 0.
    In<Size> prgs;        // (PRG,) its first tile.
    In<Size> edges;       // Each segment's first tile, and then the number of tiles.
    In<Size> mode_edges;  // The same in modes.
    In<c64> vectors;      // Each segment's U (tile * coefficient, mode), one after the other.
    In<double> values;    // (mode,) its variance in a channel of power 1.
    In<double> energies;  // (mode,) its energy on the subcarriers.
    bool posed;           // Whether segments span several runs.
    bool restarts;        // Whether a slot that owes nothing to the last is estimated as well as by `auto`.
    double unmodelled;    // The share of the channel's power that no mode and no parabola holds.
    double alone;         // The error of `auto` on one slot, over the whitened noise.
};

// The matrices (order, order) are those of `prgsync.sync.tracking.time_model.TimeModel`.
struct MotionPlan {
    In<double, 2> covariance, transition, innovation;
    In<double, 2> design;    // (observation, order).
    In<double, 2> legendre;  // (symbol, order).
    Size orders;             // Those worth giving out.
    double turn;             // The carrier offset in radians per symbol.
};

class Tracker {
  public:
    enum Status : Size {
        ok,
        disturbed,  // The noise or the symbols' energies are not those of the plan.
        unrelated,  // The channel is another, and its poses must be found outside.
        misfit,     // The pilots hold too much that the modes do not.
        tied,       // Runs that were apart now look like one.
    };
    // The status; the channel (symbol, subcarrier, rx, layer); the noise and error variances; for each PRG
    // the letter k, t or r; the recent unexplained error over the expected one; the larger `twist` of the
    // first and the last data symbol; and how far the common gain's level and phase were believed. A refused
    // slot has none of them, but an unrelated one has its noise.
    using Outcome =
        std::tuple<Size, Array<c64, 4>, double, double, Array<std::uint8_t>, double, double, double, double>;

    Tracker(TilePlan tiles, ModePlan modes, MotionPlan motion);
    ~Tracker();

    // Forgets the channel. `poses` (tile, layer, layer) are those of the next slot.
    void restart(In<c64, 3> poses);

    // Estimates `grid` (symbol, subcarrier, rx) with the DM-RS `sequence` (DM-RS symbol, subcarrier), `slots`
    // after the last. A `trusted` slot is refused only as unrelated.
    Outcome step(In<c64, 3> grid, In<c64, 2> sequence, Size slots, bool trusted, Size symbol_stride,
                 Size subcarrier_stride, Team& team);

    // The modes' mean (mode, column, layer, order) and covariance (mode, column, order, order); the poses;
    // the columns as mixtures (rx, column) of the whitened antennas, and their powers (column,); the delay in
    // radians per subcarrier; and the common gain's real and imaginary part. All as of the last step.
    using State = std::tuple<Array<c64, 4>, Array<double, 4>, Array<c64, 3>, Array<c64, 2>, Array<double>,
                             double, double, double>;
    State state() const;
    void adopt(In<c64, 4> mean, In<double, 4> covariance, In<c64, 3> poses, In<c64, 2> mix, In<double> powers,
               double delay, double gain_re, double gain_im);

    // After a step that was ok: its z (tile, coefficient * rx, layer) behind the poses, gain and delay; the
    // tiles whose precoder changed; and that z's noise variance.
    std::tuple<Array<c64, 3>, Array<bool>, double> probe() const;

  private:
    class Steps;
    std::unique_ptr<Steps> steps_;
};

}  // namespace prgsync
