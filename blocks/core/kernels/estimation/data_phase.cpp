#include "kernels/estimation/data_phase.h"

#include <algorithm>

#include "kernels/detection/equalizer.h"
#include "kernels/simd/lanes.h"

namespace prgsync {
namespace {

// Above the power of any QAM's corners. A point beyond it is noise, and fades out.
constexpr float CORNER = 3;
constexpr double COMMON_ERROR = 0.1;  // The share of the channel's error that may be a common phase.

}  // namespace

double twist(In<c64, 2> received, In<c64, 3> channel, double noise, double error) {
    Array<bool> all(received.len());
    std::fill(all.begin(), all.end(), true);
    const auto points = equalize<float>(received, channel, all, noise).first;
    Lanes sum{}, squares{};
    for (Size e = 0; e < points.size(); e += LANES) {
        const Lanes x = load(points.data + e, points.size() - e), square = x * x;
        const Floats size = abs2(square) * (1 / (CORNER * CORNER));
        const Lanes fourth = where(size < 100, square * square * (-1 / (1 + size * size)), Lanes{});
        sum += fourth, squares += Lanes{fourth.re * fourth.re, fourth.im * fourth.im};
    }
    Floats energy{};
    for (Size e = 0; e < channel.size(); e += LANES)
        energy += abs2(load(channel.data + e, channel.size() - e));
    const c128 mean = cast<double>(lane_sum(sum)), scatter = cast<double>(lane_sum(squares));
    const double doubt =
        16 * abs2(mean) * COMMON_ERROR * error * double(channel.size()) / (lane_sum(energy) + 1e-30);
    const double reversed = min(mean.re, 0.0);  // An eighth of a turn leaves the mean real.
    return max(mean.im * mean.im / (scatter.im + doubt + 1e-30), reversed * reversed / (scatter.re + 1e-30));
}

}  // namespace prgsync
