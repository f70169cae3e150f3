#include "tanner.hpp"

namespace twr {
namespace {

template <class LinearForm, class LogForm>
void run_in_domain(const TannerJob& job, Index frames, int threads) {
    if (job.unsuited && !job.is_weighted) run_tiles<TannerWorker<LinearForm, true>>(job, frames, threads);
    else run_tiles<TannerWorker<LogForm, false>>(job, frames, threads);
}

}  // namespace

void run(const TannerJob& job, Index frames, int threads) {
    if (job.q == 1) run_in_domain<Bits, Bits>(job, frames, threads);
    for_constants<MOST_LABEL_BITS>([&](auto bit) {
        // Four vectors fit the registers, and the fewer lanes a frame has, the less the log domain has to look across
        // them. The linear domain seldom does, and gains more from a tile of one frame, which waits for no other.
        constexpr int Q = 2 << bit, RUN = std::clamp(Q / 4, 1, WIDTH), LINEAR_RUN = Q >= 16 ? WIDTH : RUN;
        if (job.q == Q) run_in_domain<Labels<Q, LINEAR_RUN>, Labels<Q, RUN>>(job, frames, threads);
    });
}

}  // namespace twr
