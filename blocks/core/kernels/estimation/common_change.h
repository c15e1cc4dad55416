// The gain, phase and delay by which a whole slot differs from its prediction, as a radio's own do.
#pragma once

#include <optional>

#include "kernels/estimation/tile_band.h"

namespace prgsync {

class CommonChange {
  public:
    struct Found {
        c128 gain;
        double delay;    // In radians per subcarrier.
        double freedom;  // The complex parameters that were fitted, as far as they were believed.
        double level_share, phase_share;  // How far the readings of the gain were believed, from 0 to 1.
    };

    // From each tile's conj(prediction) . z and the prediction's energy, the energy in z above its noise, and
    // the variance of an entry's innovation. Nothing, if less than half of z follows the prediction.
    std::optional<Found> fit(const TileBand& band, In<Lanes> products, In<float> weights, double signal,
                             double spread);

  private:
    // A steady radio's readings are noise, and following them would cost accuracy. So a reading is believed
    // as far as it stands out, or as the readings have lately been rougher than their noise.
    struct Reading {
        bool drifts;  // Whether a steady value is the channel's own motion, so that only differences count.
        double roughness = 1, last = 0, share = 0;
        double believed(double value, double variance);
    };
    Reading delay_{true}, phase_{false}, level_{false};
};

}  // namespace prgsync
