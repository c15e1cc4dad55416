// A second thread that takes half of each loop.
#pragma once

#include <memory>

#include "kernels/simd/span.h"

namespace prgsync {

// The loops of a slot last microseconds, less than waking a thread does. So the second thread polls, and
// sleeps only after a millisecond without work. The caller never waits for a half that has not begun: on a
// busy machine, or after a fork, it does both.
class Team {
  public:
    explicit Team(bool helped);
    Team(const Team&) = delete;
    ~Team();

    // Calls work(first, stop) on parts that together cover 0 to `count`. One caller at a time.
    template <class Work>
    void each(Size count, Work work) {
        if (!shared_ || count < 2) return work(Size(0), count);
        split(
            count, [](void* it, Size first, Size stop) { (*static_cast<Work*>(it))(first, stop); }, &work);
    }

  private:
    struct Shared;
    void split(Size count, void (*call)(void*, Size, Size), void* work);
    std::shared_ptr<Shared> shared_;
};

}  // namespace prgsync
