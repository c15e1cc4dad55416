// Estimates of the PRGs' coefficients, and how well they fit.
//
// z = g c + unit noise. z and c are (PRG, coefficient, column, layer), the gains g are (PRG, coefficient),
// and an estimate's variance is (PRG, coefficient, column).
#pragma once

#include <tuple>

#include "kernels/simd/span.h"

namespace prgsync {

// LMMSE inside each PRG, c = s g z / (s g^2 + 1) in a column of variance s, and its variance.
std::pair<Array<c64, 4>, Array<double, 3>> shrink(In<c64, 4> z, In<double, 2> gain, In<double> scales);

// The residual |z - g c|^2 and the freedom, the sum of g^2 variance. Then, for each PRG, its risk, which is
// residual + 2 freedom, and its freedom.
std::tuple<double, double, Array<double>, Array<double>> score(In<c64, 4> z, In<double, 2> gain,
                                                               In<c64, 4> estimate, In<double, 3> variance);

// `variance` plus min(absorbed / single_freedom, 1) times `single_variance` in each PRG, and its freedom.
std::pair<Array<double, 3>, double> add_freedom(In<double, 3> variance, In<double> absorbed,
                                                In<double, 3> single_variance, In<double> single_freedom,
                                                In<double, 2> gain, Size layers);

struct Candidate {
    In<c64, 4> estimate;
    In<double, 3> variance;
    In<double> risks;
};

// The mixture (1 - w) a + w b with the least risk, (1 - w) risk(a) + w risk(b) - w (1 - w) |g (a - b)|^2, as
// the members of a `Candidate`, and w (PRG,). The PRGs lie in rows of `grid_columns`, and each takes its w
// from those within `reach` rows and columns.
std::tuple<Array<c64, 4>, Array<double, 3>, Array<double>, Array<double>> blend(Candidate a, Candidate b,
                                                                                In<double, 2> gain,
                                                                                Size grid_columns,
                                                                                Size reach);

}  // namespace prgsync
