// The linear algebra of the detectors, one frame at a time. It mirrors ops/linear.py.
#include "tiles.hpp"

namespace twr {
namespace {

using OneFrame = Tile<WIDTH>;

struct Affine {
    static INLINE Vec of(const Vec* row, const float* column, Index depth) {
        Vec sum = splat(column[depth]);
        for (Index i = 0; i < depth; ++i) sum += row[i] * column[i];
        return sum;
    }
};

struct GaussianMetric {
    static INLINE Vec of(const Vec* row, const float* column, Index) {
        const Vec x = row[0] - column[0], y = row[1] - column[1];
        return -(x * x + y * y);
    }
};

template <class Pairing>
struct PairingWorker {
    using Frames = OneFrame;
    const PairingJob& job;
    Scratch<Vec> row{job.depth}, result{job.columns};

    explicit PairingWorker(const PairingJob& job) : job(job) {}

    void operator()(Frames frame) {
        const auto [rows, depth, columns, width, matrices, tables, results, _] = job;
        const float* table = tables + frame.first * columns * width;
        for (Index first = 0; first < rows; first += WIDTH) {
            const Tile<> tile{frame.first * rows + first, int(std::min<Index>(WIDTH, rows - first))};
            tile.load(matrices, depth, row.data());
            for (Index c = 0; c < columns; ++c) result[c] = Pairing::of(row.data(), table + c * width, depth);
            tile.store(result.data(), results, columns);
        }
    }
};

struct CorrelationWorker {
    using Frames = OneFrame;
    static constexpr int SIDE_BY_SIDE = 4;
    struct SwapParts {
        static constexpr int source(int lane) { return lane ^ 1; }
    };

    const CorrelationJob& job;
    std::vector<float> padded = std::vector<float>(2 * (job.count + job.taps) + SIDE_BY_SIDE * WIDTH);

    explicit CorrelationWorker(const CorrelationJob& job) : job(job) {}

    void operator()(Frames frame) {
        const Index used = std::min(job.length, job.count + job.taps - job.lead), floats = 2 * job.count;
        std::copy_n(job.signals + 2 * frame.first * job.length, 2 * used, padded.data() + 2 * job.lead);
        const float* weight = job.weights + 2 * frame.first * job.taps;
        const Vec sign = (LANES & 1) != 0 ? splat(1) : splat(-1);
        for (Index first = 0; first < floats; first += SIDE_BY_SIDE * WIDTH) {
            Vec by_real[SIDE_BY_SIDE] = {}, by_imaginary[SIDE_BY_SIDE] = {}, sums[SIDE_BY_SIDE];
            for (Index tap = 0; tap < job.taps; ++tap) {
                UNROLL for (int i = 0; i < SIDE_BY_SIDE; ++i) {
                    const Vec samples = read(padded.data() + first + i * WIDTH + 2 * tap);
                    by_real[i] += samples * weight[2 * tap];
                    by_imaginary[i] += samples * weight[2 * tap + 1];
                }
            }
            UNROLL for (int i = 0; i < SIDE_BY_SIDE; ++i) {
                sums[i] = by_real[i] + sign * shuffle<SwapParts>(by_imaginary[i], by_imaginary[i]);
            }
            const Index written = std::min<Index>(SIDE_BY_SIDE * WIDTH, floats - first);
            std::memcpy(job.result + frame.first * floats + first, sums, written * sizeof(float));
        }
    }
};

}  // namespace

void run(const PairingJob& job, Index frames, int threads) {
    if (job.is_affine) run_tiles<PairingWorker<Affine>>(job, frames, threads);
    else run_tiles<PairingWorker<GaussianMetric>>(job, frames, threads);
}

void run(const CorrelationJob& job, Index frames, int threads) { run_tiles<CorrelationWorker>(job, frames, threads); }

}  // namespace twr
