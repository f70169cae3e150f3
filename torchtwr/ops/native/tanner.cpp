#include "tanner.hpp"

namespace twr {
namespace {

template <class Form>
void run_in_domain(const TannerJob& job, Index frames, int threads) {
    if (job.needs_log_domain && !job.is_weighted) run_tiles<TannerWorker<Form, true>>(job, frames, threads);
    else run_tiles<TannerWorker<Form, false>>(job, frames, threads);
}

}  // namespace

void run(const TannerJob& job, Index frames, int threads) {
    if (job.q == 1) run_in_domain<Bits>(job, frames, threads);
    for_constants<MOST_LABEL_BITS>([&](auto bit) {
        // Four vectors fit the registers, and the fewer lanes a frame has, the fewer shuffles it needs.
        constexpr int Q = 2 << bit;
        if (job.q == Q) run_in_domain<Labels<Q, std::clamp(Q / 4, 1, WIDTH)>>(job, frames, threads);
    });
}

}  // namespace twr
