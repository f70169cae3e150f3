#include "bcjr.hpp"

#include "butterflies.hpp"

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

struct RangeJob {
    const TrellisJob& trellis;
    bool* suits_doubles;  // [frames]
};

// Finds the frames in which no double can underflow. Every state can be reached from the best one in MIXING_STEPS, so
// its metric lies below TOP by no more than the range of the branch metrics over so many steps. That holds in both
// directions, and TOP squared lies e^1373 above the least double.
class RangeWorker : public TrellisWorker<Logarithm<false>> {
public:
    explicit RangeWorker(const RangeJob& job) : TrellisWorker(job.trellis), job(job) {}

    void operator()(Tile<> tile) {
        constexpr int WINDOW = Butterflies::MIXING_STEPS + 1, N = 4;
        constexpr float WIDEST = 660;
        auto range = [](const Vec* belief) {
            return largest_of(belief, N) - min(min(belief[0], belief[1]), min(belief[2], belief[3]));
        };
        load(tile);
        Vec recent[WINDOW] = {}, sum{};
        Ints suits = splat_int(-1);
        for (Index step = 0; step < steps; ++step) {
            Vec own = job.trellis.priors ? range(&priors[step * N]) : Vec{};
            for (Index at = 0; at < belief_width; at += N) own += range(&beliefs[step * belief_width + at]);
            sum += own - std::exchange(recent[step % WINDOW], own);
            suits &= sum < WIDEST;
        }
        for (int f = 0; f < tile.frames; ++f) job.suits_doubles[tile.first + f] = suits[f];
    }

private:
    const RangeJob& job;
};

// Each frame's own beliefs decide its arithmetic, so its result does not depend on the rest of the batch.
void run_by_range(const BcjrJob& job, Index frames, int threads) {
    const Scratch<bool> suits_doubles(frames);
    run_tiles<RangeWorker>(RangeJob{job, suits_doubles.data()}, frames, threads);
    const Scratch<int32_t> twice(2 * frames), others(frames);
    Index suited = 0;
    for (Index frame = 0; frame < frames; ++frame) {
        if (!suits_doubles[frame]) others[frame - suited] = frame;
        else std::fill_n(&twice[2 * suited++], 2, frame);
    }
    run_butterflies<Double, 4>(job, 2 * suited, threads, twice.data());
    run_butterflies<Scaled, 4>(job, frames - suited, threads, others.data());
}

}  // namespace

void run(const BcjrJob& job, Index frames, int threads) {
    if (!job.exact) run_on<Logarithm<false>>(job, frames, threads);
    else if (job.butterflies.mixes && frames < INT32_MAX) run_by_range(job, frames, threads);
    else if (job.section.streams() <= Scaled::MOST_FACTORS) run_on<Scaled>(job, frames, threads);
    else run_tiles<BcjrWorker<AnySteps<Logarithm<true>>>>(job, frames, threads);
}

}  // namespace twr
