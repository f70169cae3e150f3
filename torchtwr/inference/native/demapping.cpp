// Likelihoods of pairs of points, and their marginals. One symbol per lane; mirrors inference/demapping.py.
#include "binding.hpp"

namespace twr {
namespace {

struct Complex {
    Vec real, imaginary;
};

template <bool EXACT>
void sum_classes(const Vec* beliefs, const std::vector<int32_t>& members, Index classes, Index size, Vec* sums) {
    log_sums<EXACT>(classes, size, sums, [&](Index c, Index i) { return beliefs[members[c * size + i]]; });
}

struct LikelihoodJob {
    Index symbols, gain_symbols, size_a, size_b, classes;
    std::vector<int32_t> members;  // [classes, pairs per class]
    const float *samples, *gains, *points_a, *points_b, *precision, *offset;
    float* result;
};

template <bool EXACT>
struct LikelihoodWorker {
    using Frames = Tile<>;
    const LikelihoodJob& job;
    Scratch<Complex> without_a{job.size_a};
    Scratch<Vec> pairs{job.size_a * job.size_b}, classes{job.classes};

    explicit LikelihoodWorker(const LikelihoodJob& job) : job(job) {}

    static INLINE Complex times(Complex gain, const float* point) {
        return {gain.real * point[0] - gain.imaginary * point[1], gain.real * point[1] + gain.imaginary * point[0]};
    }

    void operator()(Frames tile) {
        Vec sample[2], gain[4];
        tile.load(job.samples, 2, sample);
        Index frame = tile.first / job.symbols, symbol = tile.first % job.symbols;
        for (int lane = 0; lane < WIDTH; ++lane) {
            const float* a = job.gains + 2 * (2 * frame * job.gain_symbols + (job.gain_symbols == 1 ? 0 : symbol));
            const float* b = a + 2 * job.gain_symbols;
            gain[0][lane] = a[0], gain[1][lane] = a[1], gain[2][lane] = b[0], gain[3][lane] = b[1];
            if (lane + 1 < tile.frames && ++symbol == job.symbols) symbol = 0, ++frame;
        }
        for (Index a = 0; a < job.size_a; ++a) {
            const Complex heard = times({gain[0], gain[1]}, job.points_a + 2 * a);
            without_a[a] = {sample[0] - heard.real, sample[1] - heard.imaginary};
        }
        for (Index b = 0, pair = 0; b < job.size_b; ++b) {
            const Complex heard = times({gain[2], gain[3]}, job.points_b + 2 * b);
            for (Index a = 0; a < job.size_a; ++a, ++pair) {
                const Vec x = without_a[a].real - heard.real, y = without_a[a].imaginary - heard.imaginary;
                pairs[pair] = job.offset[pair] - job.precision[pair] * (x * x + y * y);
            }
        }
        sum_classes<EXACT>(pairs.data(), job.members, job.classes, job.size_a * job.size_b / job.classes, classes.data());
        subtract_largest(classes.data(), job.classes);
        tile.store(classes.data(), job.result, job.classes);
    }
};

// Complex numbers are pairs of floats on the last axis.
void pair_likelihoods(In<float, 3> samples, In<float, 4> gains, In<float, 2> points_a, In<float, 2> points_b,
                      In<float, 1> precision, In<float, 1> offset, In<int64_t, 2> members, bool exact,
                      Out<float, 3> result, int threads) {
    const Index frames = samples.shape(0), symbols = samples.shape(1), gain_symbols = gains.shape(2) == 1 ? 1 : symbols;
    const Index size_a = points_a.shape(0), size_b = points_b.shape(0), classes = members.shape(0);
    require_shape(points_a, {size_a, 2}, "points_a");
    require_shape(points_b, {size_b, 2}, "points_b");
    const Index pairs = size_a * size_b;
    require(pairs > 0 && Index(members.size()) == pairs, "members must list every pair");
    require_shape(samples, {frames, symbols, 2}, "samples");
    require_shape(gains, {frames, 2, gain_symbols, 2}, "gains");
    require_shape(precision, {pairs}, "precision");
    require_shape(offset, {pairs}, "offset");
    require_shape(result, {frames, symbols, classes}, "result");
    const LikelihoodJob job{symbols, gain_symbols, size_a, size_b, classes, indices_below(members, pairs, "members"),
                            samples.data(), gains.data(), points_a.data(), points_b.data(), precision.data(),
                            offset.data(), result.data()};
    if (exact) run_without_gil<LikelihoodWorker<true>>(job, frames * symbols, threads);
    else run_without_gil<LikelihoodWorker<false>>(job, frames * symbols, threads);
}

struct FoldJob {
    Index labels, classes, size;
    std::vector<int32_t> members;
    const float* beliefs;
    float* result;
};

template <bool EXACT>
struct FoldWorker {
    using Frames = Tile<>;
    const FoldJob& job;
    Scratch<Vec> beliefs{job.labels}, classes{job.classes};

    explicit FoldWorker(const FoldJob& job) : job(job) {}

    void operator()(Frames tile) {
        tile.load(job.beliefs, job.labels, beliefs.data());
        for (Index i = 0; i < job.labels; ++i) beliefs[i] = max(beliefs[i], splat(LOG_ZERO));
        sum_classes<EXACT>(beliefs.data(), job.members, job.classes, job.size, classes.data());
        tile.store(classes.data(), job.result, job.classes);
    }
};

void fold(In<float, 2> beliefs, In<int64_t, 2> members, bool exact, Out<float, 2> result, int threads) {
    const Index rows = beliefs.shape(0), labels = beliefs.shape(1), classes = members.shape(0), size = members.shape(1);
    require(size > 0, "members has empty classes");
    require_shape(result, {rows, classes}, "result");
    const FoldJob job{labels, classes, size, indices_below(members, labels, "members"), beliefs.data(), result.data()};
    if (exact) run_without_gil<FoldWorker<true>>(job, rows, threads);
    else run_without_gil<FoldWorker<false>>(job, rows, threads);
}

struct DigitJob {
    Index labels, digits, q;
    bool llr;  // the priors and results of binary digits are LLRs
    const float *beliefs, *priors;  // priors may be null
    float* result;
};

template <bool EXACT>
struct DigitWorker {
    using Frames = Tile<>;
    const DigitJob& job;
    const Index width = job.digits * job.q;
    Scratch<Vec> beliefs{job.labels}, priors{width}, result{width}, stack{4 * job.labels};

    explicit DigitWorker(const DigitJob& job) : job(job) { std::fill_n(priors.data(), width, Vec{}); }

    void operator()(Frames tile) {
        tile.load(job.beliefs, job.labels, beliefs.data());
        const Index given = job.llr ? job.digits : width;
        if (job.priors) {
            tile.load(job.priors, given, priors.data());
            for (Index digit = job.digits - 1; job.llr && digit >= 0; --digit) {
                const Vec llr = priors[digit];
                priors[2 * digit] = llr, priors[2 * digit + 1] = -llr;
            }
            for (Index i = 0; i < width; ++i) priors[i] = clamp(priors[i], LOG_ZERO, job.llr ? 0 : -LOG_ZERO);
        }
        split(beliefs.data(), 0, job.digits, stack.data());
        for (Index digit = 0; job.llr && digit < job.digits; ++digit) result[digit] = result[2 * digit] - result[2 * digit + 1];
        tile.store(result.data(), job.result, given);
    }

    // The prior of every value of the digits [first, first + count). Returns how many there are.
    Index spread_priors(Index first, Index count, Vec* joint) const {
        Index size = 1;
        joint[0] = Vec{};
        for (Index digit = first; digit < first + count; ++digit, size *= job.q) {
            for (Index value = job.q - 1; value >= 0; --value) {
                for (Index i = 0; i < size; ++i) joint[value * size + i] = joint[i] + priors[digit * job.q + value];
            }
        }
        return size;
    }

    // Sums each half of the digits out under its priors, and goes on in the other half.
    void split(const Vec* belief, Index first, Index count, Vec* free) {
        if (count == 1) {
            std::copy_n(belief, job.q, &result[first * job.q]);
            return subtract_largest(&result[first * job.q], job.q);
        }
        const Index half = count / 2;
        Vec* low_prior = free;
        const Index lows = spread_priors(first, half, low_prior);
        Vec* high_prior = low_prior + lows;
        const Index highs = spread_priors(first + half, count - half, high_prior);
        Vec *low = high_prior + highs, *high = low + lows;
        log_sums<EXACT>(lows, highs, low, [&](Index l, Index h) { return belief[h * lows + l] + high_prior[h]; });
        log_sums<EXACT>(highs, lows, high, [&](Index h, Index l) { return belief[h * lows + l] + low_prior[l]; });
        split(low, first, half, high + highs);
        split(high, first + half, count - half, high + highs);
    }
};

void digit_extrinsics(In<float, 2> beliefs, std::optional<In<float, 3>> priors, bool exact, Out<float, 3> result,
                      int threads) {
    const Index rows = beliefs.shape(0), labels = beliefs.shape(1), digits = result.shape(1);
    const Index width = result.shape(2), q = width == 1 ? 2 : width;
    require(q >= 2 && q <= 1 << 16 && (q & (q - 1)) == 0 && digits >= 1 && digits <= 16 / log2_of(q) &&
                labels == Index(1) << (digits * log2_of(q)),
            "the labels must number q to the power of the digits, and 65,536 at most");
    require_shape(result, {rows, digits, width}, "result");
    if (priors) require_shape(*priors, {rows, digits, width}, "priors");
    const DigitJob job{labels, digits, q, width == 1, beliefs.data(), priors ? priors->data() : nullptr, result.data()};
    if (exact) run_without_gil<DigitWorker<true>>(job, rows, threads);
    else run_without_gil<DigitWorker<false>>(job, rows, threads);
}

}  // namespace

void bind_demapping(nb::module_& module) {
    using nb::arg;
    module.def("pair_likelihoods", pair_likelihoods, arg("samples"), arg("gains"), arg("points_a"), arg("points_b"),
               arg("precision"), arg("offset"), arg("members"), arg("exact"), output("result"), arg("threads"));
    module.def("fold", fold, arg("beliefs"), arg("members"), arg("exact"), output("result"), arg("threads"));
    module.def("digit_extrinsics", digit_extrinsics, arg("beliefs"), arg("priors").none(), arg("exact"),
               output("result"), arg("threads"));
}

}  // namespace twr
