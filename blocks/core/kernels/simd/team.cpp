#include "kernels/simd/team.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <thread>

namespace prgsync {
namespace {

enum Stage { idle, offered, taken, closed };
using Clock = std::chrono::steady_clock;
constexpr auto POLLING = std::chrono::milliseconds(1), LONGEST_NAP = std::chrono::milliseconds(20);

}  // namespace

struct Team::Shared {
    std::atomic<Stage> stage{idle};
    void (*call)(void*, Size, Size) = nullptr;
    void* work = nullptr;
    Size first = 0, stop = 0;
    std::exception_ptr failure;
    std::atomic<Size> offers{0};

    // Does the offered half, unless the other thread has taken it.
    void take() {
        Stage expected = offered;
        if (stage != offered || !stage.compare_exchange_strong(expected, taken)) return;
        try {
            call(work, first, stop);
        } catch (...) {
            failure = std::current_exception();
        }
        stage = idle;
    }

    // Naps grow with the pause. Unlike a condition variable, they leave no lock for a fork to inherit.
    void serve() {
        auto busy = Clock::now();
        for (Size seen = 0, polls = 0; stage != closed;) {
            take();
            if (++polls % 256) continue;
            const auto now = Clock::now();
            if (std::exchange(seen, offers.load()) != seen) busy = now;
            if (now - busy < POLLING) continue;
            std::this_thread::sleep_for(std::min<Clock::duration>((now - busy) / 8, LONGEST_NAP));
        }
    }
};

Team::Team(bool helped) {
    if (!helped) return;
    shared_ = std::make_shared<Shared>();
    std::thread([shared = shared_] { shared->serve(); }).detach();
}

Team::~Team() {
    if (shared_) shared_->stage = closed;
}

void Team::split(Size count, void (*call)(void*, Size, Size), void* work) {
    Shared& job = *shared_;
    job.call = call, job.work = work, job.first = count / 2, job.stop = count;
    job.offers.fetch_add(1, std::memory_order_relaxed), job.stage = offered;
    std::exception_ptr failure;
    try {
        call(work, 0, count / 2);
    } catch (...) {
        failure = std::current_exception();
    }
    job.take();
    for (Size polls = 1; job.stage != idle; ++polls) {
        if (polls % 65536 == 0) std::this_thread::yield();
    }
    if (auto other = std::exchange(job.failure, nullptr)) failure = other;
    if (failure) std::rethrow_exception(failure);
}

}  // namespace prgsync
