// The two halves of a step of channel estimation. They mirror ops/expectation.py and smoothing.py.
#include "tiles.hpp"

namespace twr {
namespace {

// One frame at a time, with its symbols in the lanes.
struct ExpectationWorker {
    using Frames = Tile<WIDTH>;
    static constexpr int STATISTICS = ExpectationJob::STATISTICS, SUMS = ExpectationJob::SUMS;
    const ExpectationJob& job;
    Scratch<Vec> logits{job.pairs};

    explicit ExpectationWorker(const ExpectationJob& job) : job(job) {}

    // Of a row with `length` symbols, where one stands for all.
    template <int FLOATS>
    static INLINE void load(Tile<> tile, const float* row, Index length, Vec* parts) {
        if (length > 1) return tile.load(row, FLOATS, parts);
        for (int i = 0; i < FLOATS; ++i) parts[i] = splat(row[i]);
    }
    static Complex complex(Tile<> tile, const float* row, Index length) {
        Vec parts[2];
        load<2>(tile, row, length, parts);
        return {parts[0], parts[1]};
    }

    void operator()(Frames frames) {
        const Index frame = frames.first, symbols = job.symbols;
        Vec sums[SUMS] = {};
        for (Index first = 0; first < symbols; first += WIDTH) {
            const Tile<> tile{first, int(std::min<Index>(WIDTH, symbols - first))};
            const float* gains = job.gains + 4 * frame * job.gain_symbols;
            Complex y = complex(tile, job.samples + 2 * frame * symbols, symbols);
            Complex a = complex(tile, gains, job.gain_symbols);
            Complex turn = complex(tile, job.turns, symbols), known = complex(tile, job.known, symbols);
            Complex b = complex(tile, gains + 2 * job.gain_symbols, job.gain_symbols) * turn;
            const Complex factors[] = {a * y.conj(), b * y.conj(), a * b.conj()};
            Vec variance;
            load<1>(tile, job.variances + frame * job.variance_symbols, job.variance_symbols, &variance);
            const Vec scale = divide(splat(2), variance);
            const Vec weights[STATISTICS] = {factors[0].re,  -factors[0].im, factors[1].re,    -factors[1].im,
                                             -factors[2].re, factors[2].im,  a.norm() * -0.5f, b.norm() * -0.5f};

            if (job.prior) {
                const Tile<> rows{first, tile.frames, job.prior_rows.data()};
                rows.load(job.prior + frame * job.data_symbols * job.pairs, job.pairs, logits.data());
            }
            for (Index pair = 0; pair < job.pairs; ++pair) {
                Vec sum{};
                UNROLL for (int i = 0; i < STATISTICS; ++i) sum += weights[i] * job.table[i * job.pairs + pair];
                logits[pair] = sum * scale + (job.prior ? logits[pair] : Vec{});
            }
            const Vec largest = largest_of(logits.data(), job.pairs);
            Vec total{}, mean[STATISTICS] = {};
            for (Index pair = 0; pair < job.pairs; ++pair) {
                const Vec probability = bounded_exp(logits[pair] - largest);
                total += probability;
                UNROLL for (int i = 0; i < STATISTICS; ++i) mean[i] += probability * job.table[i * job.pairs + pair];
            }
            const auto [sent_a, sent_b] = known;
            const Vec of_known[STATISTICS] = {sent_a, {}, sent_b, {}, sent_a * sent_b, {},
                                              sent_a * sent_a, sent_b * sent_b};
            const Vec inverse = divide(splat(1), total);
            UNROLL for (int i = 0; i < STATISTICS; ++i) mean[i] = sent_a != 0 ? of_known[i] : mean[i] * inverse;

            Complex of_a = factors[0] * Complex{mean[0], mean[1]}, of_b = factors[1] * Complex{mean[2], mean[3]};
            Complex both = factors[2] * Complex{mean[4], mean[5]};
            const Vec energy_a = a.norm() * mean[6], energy_b = b.norm() * mean[7];
            const Vec terms[SUMS] = {of_a.re - both.re, of_a.im - both.im, of_b.re - both.re, of_b.im + both.im,
                                     energy_a, energy_b,
                                     y.norm() + energy_a + energy_b - 2 * (of_a.re + of_b.re - both.re)};
            UNROLL for (int i = 0; i < SUMS; ++i) sums[i] += LANES < tile.frames ? terms[i] : Vec{};
            for (int user = 0; user < 2; ++user) {
                const Vec slope = terms[2 * user + 1] * -scale;
                std::memcpy(job.slopes + (2 * frame + user) * symbols + first, &slope, tile.frames * sizeof(float));
            }
        }
        for (int i = 0; i < SUMS; ++i) {
            float sum = 0;
            for (int lane = 0; lane < WIDTH; ++lane) sum += sums[i][lane];
            job.means[frame * SUMS + i] = sum / symbols;
        }
    }
};

// The usual two recursions, with the walks in the lanes.
struct SmoothingWorker {
    using Frames = Tile<>;

    // What the times on one side say of the present value, if there is no drift.
    struct Message {
        Vec precision, information, lever;  // the last is what a drift of one adds to the information

        INLINE Message moved(Vec own_precision, Vec own_information, float step, float direction) const {
            const Vec total = precision + own_precision, kept = divide(splat(1), 1 + total * step);
            return {total * kept, (information + own_information) * kept, (lever + total * direction) * kept};
        }
    };

    const SmoothingJob& job;
    Scratch<Vec> precision{job.times}, information{job.times};
    Scratch<Message> others{job.times};

    explicit SmoothingWorker(const SmoothingJob& job) : job(job) {}

    void operator()(Frames tile) {
        tile.load(job.precision, job.times, precision.data());
        tile.load(job.information, job.times, information.data());
        Message before{}, after{};
        for (Index t = 0; t < job.times; ++t) {
            others[t] = before;
            before = before.moved(precision[t], information[t], job.step, 1);
        }
        Vec of_drift{}, evidence{};
        for (Index t = job.times - 1; t >= 0; --t) {
            Message& at = others[t];
            const Vec variance = divide(splat(1), at.precision + after.precision + precision[t]);
            at = {variance, (at.information + after.information + information[t]) * variance,
                  (at.lever + after.lever) * variance};
            of_drift += precision[t] * at.lever * (t - job.times / 2.f);
            evidence += information[t] * at.lever;
            after = after.moved(precision[t], information[t], job.step, -1);
        }
        const Vec uncertainty = divide(splat(job.drift_variance), 1 + job.drift_variance * max(of_drift, Vec{}));
        const Vec drift = uncertainty * evidence;
        for (Index t = 0; t < job.times; ++t) {
            const auto [still_variance, still_mean, lever] = others[t];
            const Vec mean = still_mean + lever * drift, variance = still_variance + lever * lever * uncertainty;
            const Vec without_own = divide(variance, max(1 - precision[t] * variance, splat(1e-3f)));
            information[t] = mean + without_own * (precision[t] * mean - information[t]);
            precision[t] = without_own;
        }
        tile.store(information.data(), job.mean, job.times);
        tile.store(precision.data(), job.variance, job.times);
    }
};

}  // namespace

void run(const ExpectationJob& job, Index frames, int threads) { run_tiles<ExpectationWorker>(job, frames, threads); }

void run(const SmoothingJob& job, Index walks, int threads) { run_tiles<SmoothingWorker>(job, walks, threads); }

}  // namespace twr
