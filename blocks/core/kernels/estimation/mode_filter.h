// A Kalman filter for each mode and column of a channel, on the Legendre coefficients of a slot.
#pragma once

#include "kernels/estimation/tile_band.h"

namespace prgsync {

// Batches are (block, column, layer), with a mode in each lane. The layers share a covariance. It is held in
// double precision, since one update may lower it by 70 dB.
class ModeFilter {
  public:
    ModeFilter(In<double> values, Size columns, Size layers, const MotionPlan& motion);

    const Size count, blocks, columns, layers;
    double scale = 0;  // The variance of the first observation in a channel of power 1.
    PerItem values;
    Batch expected;                 // The first observation, as predicted.
    Array<Floats, 2> prior, doubt;  // (block, column) its variance, and that of the prediction's error.

    Batch batch() const { return zeros<Lanes>(blocks, columns, layers); }
    double design(Size observation, Size order) const { return design_(observation, order); }
    BatchIn mean(Size order) const { return next_.mean[order]; }

    // A slot's work is done on a copy of the state: `advance`, then for each block `predict`, `forget` and
    // each `update`, and then `commit`. `powers` is (column,).
    void advance(Size slots);
    void predict(Size block, In<double> powers);
    // Multiplies the mean by `gain`, and keeps the share `kept` of it. The rest is drawn from the prior.
    void forget(Size block, c64 gain, Floats kept, In<double> powers);
    // Takes in y = design[observation] state + noise. Where the innovation's energy exceeds what was
    // expected, adds the part of it that stays in the residual to `excess`, and its variance to `variance`.
    void update(Size block, Size observation, In<Lanes, 2> y, double noise, Floats& excess, Floats& variance);
    // For each mode, the sum over the columns of weights[column] times the trace of (form covariance).
    Floats trace(Size block, const double (&form)[ORDERS][ORDERS], In<double> weights) const;
    void commit() { std::swap(last_, next_); }

    // See `Tracker::state`.
    std::pair<Array<c64, 4>, Array<double, 4>> state() const;
    void adopt(In<c64, 4> mean, In<double, 4> covariance);

  private:
    struct Belief {
        Array<Lanes, 4> mean;          // (order, block, column, layer).
        Array<Doubles, 4> covariance;  // (block * column, half of the lanes, order, order).
    };
    Belief belief() const;
    void expect(Size block, In<double> powers);

    Array<double, 2> covariance_, transition_, innovation_, design_;
    Array<double, 2> carry_, added_;  // The transition and innovation over this step's slots.
    Size carried_ = -1;
    float strong_ = 0;
    Belief last_, next_;
};

}  // namespace prgsync
