// From a slot's DM-RS to its PRGs' coefficients, and from those to the channel on every cell.
// `prgsync.receiver.dmrs.dmrs_sounding` derives the equations.
#pragma once

#include <tuple>

#include "kernels/simd/span.h"

namespace prgsync {

// samples (pilot, rx) times factors (pilot,).
Array<c64, 2> descramble(In<c64, 2> samples, In<c64> factors);

// u = E^H y as (PRG, CDM group * eigenvalue, rx), where row j of PRG i's y is pilots[index[i, j]].
// `forward` is E^H as (kind, CDM group, eigenvalue, pilot).
Array<c64, 3> project_pilots(In<c64, 2> pilots, In<Size, 2> index, In<c64, 4> forward, In<Size> kinds);

struct Reduction {
    In<c64, 4> back;        // (kind, layer, coefficient * mode, eigenvalue), on the layer's own CDM group.
    In<Size> groups;        // (layer,) that CDM group.
    In<Size> kinds;         // (PRG,).
    In<float, 2> power;     // l as (PRG, CDM group * eigenvalue).
    In<float, 2> strength;  // g^2 as (PRG, coefficient * mode).
};

// z = (s g^2 + 1) back (u mix) / (s l + 1) as (PRG, coefficient * mode, column, layer), where `mix` is
// (rx, column) and s is `snr` (column,) times `share` (PRG,).
Array<c64, 4> reduce_pilots(In<c64, 3> u, In<c64, 2> mix, In<double> snr, In<float> share, Reduction plan);

// c (PRG, coefficient, mode * column, layer) with the columns of each mode multiplied by `unmix` (column,
// rx).
Array<c64, 4> unmix_antennas(In<c64, 4> c, In<c64, 2> unmix);

// The channel (symbol, subcarrier, rx, layer), the sum over the modes of time_basis[symbol, mode] basis c,
// from c (PRG, coefficient, mode * rx, layer) and `basis` (kind, subcarrier, coefficient). It holds every
// `stride`-th of `subcarriers`, which begin at `offset` in the first PRG.
Array<c64, 4> expand_slot(In<c64, 4> c, In<c64, 3> basis, In<Size> kinds, In<c64, 2> time_basis, Size offset,
                          Size subcarriers, Size stride);

// Fills a channel (symbol, subcarrier, rx, layer) by stretches of at most `width` subcarriers.
class Expander {
  public:
    Expander(In<c64, 2> time_basis, Size width, Span<c64, 4> out);
    ~Expander();
    // Writes `count` subcarriers from `cell` on, from c (mode, coefficient, rx * layer) and every `stride`-th
    // row of `basis` (., coefficient).
    void write(In<c64, 3> c, const c64* basis, Size stride, Size cell, Size count);
    void clear(Size first, Size stop) const;

  private:
    In<c64, 2> time_basis_;
    Span<c64, 4> out_;
    Array<c64, 2> by_mode_;
};

// The channel's covariance R over the antennas, whitened by `noise` (rx,) and weighted as the likelihood
// asks; its error from noise; and its expected power. Rows u (., rx) have E[u^H u] = g R + diag(noise), with
// g in `strength` (.,), and `power` is about the diagonal of R.
std::tuple<Array<c128, 2>, double, double> antenna_covariance(In<c64, 2> u, In<float> strength,
                                                              In<double> noise, double power);

// mix = diag(noise)^(-1/2) V and its inverse, for unitary V (rx, column).
std::pair<Array<c64, 2>, Array<c64, 2>> antenna_mixing(In<double> noise, In<c128, 2> vectors);

}  // namespace prgsync
