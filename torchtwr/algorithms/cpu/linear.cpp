// The linear algebra of the detectors, one frame at a time. It mirrors algorithms/linear.py.
#include "binding.hpp"

namespace twr {
namespace {

using OneFrame = Tile<WIDTH>;

// Each row of a frame's [rows, depth] matrix against each row of its [columns, width] table.
struct PairingJob {
    Index rows, depth, columns, width;
    const float *matrices, *tables;
    float* result;
};

struct Affine {
    static INLINE Vec of(const Vec* row, const float* column, Index depth) {
        Vec sum = splat(column[depth]);
        for (Index i = 0; i < depth; ++i) sum += row[i] * column[i];
        return sum;
    }
};

struct Closeness {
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
        const auto [rows, depth, columns, width, matrices, tables, results] = job;
        const float* table = tables + frame.first * columns * width;
        for (Index first = 0; first < rows; first += WIDTH) {
            const Tile<> tile{frame.first * rows + first, int(std::min<Index>(WIDTH, rows - first))};
            tile.load(matrices, depth, row.data());
            for (Index c = 0; c < columns; ++c) result[c] = Pairing::of(row.data(), table + c * width, depth);
            tile.store(result.data(), results, columns);
        }
    }
};

template <class Pairing>
void pair_rows(const In<float, 3>& matrices, const In<float, 3>& tables, Index depth, Index width,
               const Out<float, 3>& result, int threads) {
    const Index frames = result.shape(0), rows = result.shape(1), columns = result.shape(2);
    require_shape(matrices, {frames, rows, depth}, "the first factor");
    require_shape(tables, {frames, columns, width}, "the second factor");
    const PairingJob job{rows, depth, columns, width, matrices.data(), tables.data(), result.data()};
    run_without_gil<PairingWorker<Pairing>>(job, frames, threads);
}

// A row of `maps` is a column of the matrix, and then its offset.
void affine(In<float, 3> rows, In<float, 3> maps, Out<float, 3> result, int threads) {
    pair_rows<Affine>(rows, maps, rows.shape(2), rows.shape(2) + 1, result, threads);
}

void closeness(In<float, 3> samples, In<float, 3> means, Out<float, 3> result, int threads) {
    pair_rows<Closeness>(samples, means, 2, 2, result, threads);
}

struct CorrelationJob {
    Index length, taps, lead, count;
    const float *signals, *weights;
    float* result;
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

// Complex numbers are pairs of floats on the last axis.
void correlate(In<float, 3> signals, In<float, 3> weights, Index lead, Out<float, 3> result, int threads) {
    const Index frames = result.shape(0), length = signals.shape(1), taps = weights.shape(1), count = result.shape(1);
    require(lead >= 0 && lead < taps, "lead must be one of the taps");
    require_shape(signals, {frames, length, 2}, "signals");
    require_shape(weights, {frames, taps, 2}, "weights");
    require_shape(result, {frames, count, 2}, "result");
    const CorrelationJob job{length, taps, lead, count, signals.data(), weights.data(), result.data()};
    run_without_gil<CorrelationWorker>(job, frames, threads);
}

}  // namespace

void bind_linear(nb::module_& module) {
    using nb::arg;
    module.def("affine", affine, arg("rows"), arg("maps"), output("result"), arg("threads"));
    module.def("closeness", closeness, arg("samples"), arg("means"), output("result"), arg("threads"));
    module.def("correlate", correlate, arg("signals"), arg("weights"), arg("lead"), output("result"), arg("threads"));
}

}  // namespace twr
