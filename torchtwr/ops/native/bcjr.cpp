#include "bcjr.hpp"

#include "plain.hpp"

namespace twr {
namespace {

template <class Number, int N>
void run_butterflies(const BcjrJob& job, Index frames, int threads, const int32_t* rows = nullptr) {
    if (job.butterflies.outputs == 1) run_tiles<BcjrWorker<ButterflySteps<Number, N, 1>>>(job, frames, threads, rows);
    else run_tiles<BcjrWorker<ButterflySteps<Number, N, 2>>>(job, frames, threads, rows);
}

template <class Number>
void run_on(const BcjrJob& job, Index frames, int threads) {
    if (!job.butterflies.outputs) run_tiles<BcjrWorker<AnySteps<Number>>>(job, frames, threads);
    else if (job.llr) run_butterflies<Number, 2>(job, frames, threads);
    else run_butterflies<Number, 4>(job, frames, threads);
}

enum Format : uint8_t { FLOATS, DOUBLES, SCALED };

struct RangeJob {
    const BcjrJob& bcjr;
    Format* formats;  // [frames]
};

// Finds the quickest format that is worth a try on each frame. A branch metric must fit it. The rest is a guess, which
// only costs time if it is wrong: the results span about a fifth of what the beliefs span in nine steps, or two fifths
// with the outputs, and floats resolve some 60 nats and doubles 1,000.
class RangeWorker : public TrellisWorker<Logarithm<false>> {
public:
    explicit RangeWorker(const RangeJob& job) : TrellisWorker(job.bcjr), job(job) {}

    void operator()(Tile<> tile) {
        constexpr int WINDOW = 9, N = 4;
        auto range = [](const Vec* belief) {
            return largest_of(belief, N) - min(min(belief[0], belief[1]), min(belief[2], belief[3]));
        };
        load(tile);
        Vec recent[WINDOW] = {}, sum{}, widest_step{}, widest_window{};
        for (Index step = 0; step < steps; ++step) {
            Vec own = job.bcjr.priors ? range(&priors[step * N]) : Vec{};
            for (Index at = 0; at < belief_width; at += N) own += range(&beliefs[step * belief_width + at]);
            own = own < -LOG_ZERO ? own : splat(-LOG_ZERO);
            sum += own - std::exchange(recent[step % WINDOW], own);
            widest_step = max(widest_step, own), widest_window = max(widest_window, sum);
        }
        const Vec expected = widest_window * (job.bcjr.output_extrinsics ? 0.4f : 0.2f);
        for (int f = 0; f < tile.frames; ++f) {
            const bool tries_floats = widest_step[f] < Plain<float>::BRANCH_RANGE && expected[f] < 60;
            const bool tries_doubles = widest_step[f] < Plain<double>::BRANCH_RANGE && expected[f] < 1000;
            job.formats[tile.first + f] = tries_floats ? FLOATS : tries_doubles ? DOUBLES : SCALED;
        }
    }

private:
    const RangeJob& job;
};

template <class Real>
void run_plain(const BcjrJob& job, Index frames, int threads, const int32_t* rows) {
    if (job.butterflies.outputs == 1) run_tiles<BcjrWorker<PlainSteps<Real, 1>>>(job, frames, threads, rows);
    else run_tiles<BcjrWorker<PlainSteps<Real, 2>>>(job, frames, threads, rows);
}

// Each frame's own beliefs decide its arithmetic, so its result does not depend on the rest of the batch.
void run_by_range(BcjrJob job, Index frames, int threads) {
    const Scratch<Format> formats(frames);
    run_tiles<RangeWorker>(RangeJob{job, formats.data()}, frames, threads);
    const Scratch<bool> is_done(frames);
    std::fill_n(job.is_done = is_done.data(), frames, false);
    const Scratch<int32_t> rows(frames);
    auto left_for = [&](Format format) {
        Index count = 0;
        for (Index frame = 0; frame < frames; ++frame) {
            if (!is_done[frame] && formats[frame] <= format) rows[count++] = frame;
        }
        return count;
    };
    run_plain<float>(job, left_for(FLOATS), threads, rows.data());
    run_plain<double>(job, left_for(DOUBLES), threads, rows.data());
    run_butterflies<Scaled, 4>(job, left_for(SCALED), threads, rows.data());
}

}  // namespace

void run(const BcjrJob& job, Index frames, int threads) {
    const bool may_be_plain = job.butterflies.outputs && !job.llr && job.section.states <= MOST_PLAIN_STATES;
    if (!job.exact) run_on<Logarithm<false>>(job, frames, threads);
    else if (may_be_plain && frames < INT32_MAX) run_by_range(job, frames, threads);
    else if (job.section.streams() <= Scaled::MOST_FACTORS) run_on<Scaled>(job, frames, threads);
    else run_tiles<BcjrWorker<AnySteps<Logarithm<true>>>>(job, frames, threads);
}

}  // namespace twr
