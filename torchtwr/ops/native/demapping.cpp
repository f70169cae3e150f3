// Likelihoods of pairs of points, and their marginals. One symbol per lane; mirrors ops/demapping/.
#include "beliefs.hpp"
#include "semirings.hpp"

namespace twr {
namespace {

template <bool EXACT>
void sum_classes(const Vec* beliefs, const std::vector<int32_t>& members, Index classes, Index size, Vec* sums) {
    const int32_t* member = members.data();
    auto term = [&](Index c, Index i) { return beliefs[member[c * size + i]]; };
    if (size > 1) return log_sums<EXACT>(classes, size, sums, term);
    for (Index c = 0; c < classes; ++c) sums[c] = beliefs[member[c]];
}

template <bool EXACT>
struct LikelihoodWorker {
    using Frames = Tile<>;
    const LikelihoodJob& job;
    Scratch<Complex> without_a{job.size_a};
    Scratch<Vec> pairs{job.size_a * job.size_b}, classes{job.classes};

    explicit LikelihoodWorker(const LikelihoodJob& job) : job(job) {}

    INLINE void load_gains(Frames tile, Vec (&gain)[4]) const {
        Index frame = tile.first / job.symbols, symbol = tile.first % job.symbols;
        if (symbol + tile.frames <= job.symbols) {
            for (int user = 0; user < 2; ++user) {
                const float* own = job.gains + 2 * (2 * frame + user) * job.gain_symbols;
                if (job.gain_symbols > 1) Frames{symbol, tile.frames}.load(own, 2, gain + 2 * user);
                else gain[2 * user] = splat(own[0]), gain[2 * user + 1] = splat(own[1]);
            }
            return;
        }
        for (int lane = 0; lane < WIDTH; ++lane) {
            const float* a = job.gains + 2 * (2 * frame * job.gain_symbols + (job.gain_symbols == 1 ? 0 : symbol));
            const float* b = a + 2 * job.gain_symbols;
            gain[0][lane] = a[0], gain[1][lane] = a[1], gain[2][lane] = b[0], gain[3][lane] = b[1];
            if (lane + 1 < tile.frames && ++symbol == job.symbols) symbol = 0, ++frame;
        }
    }

    void operator()(Frames tile) {
        Vec sample[2], gain[4];
        tile.load(job.samples, 2, sample);
        load_gains(tile, gain);
        for (Index a = 0; a < job.size_a; ++a) {
            Complex heard = Complex{gain[0], gain[1]} * Complex::at(job.points_a + 2 * a);
            without_a[a] = {sample[0] - heard.re, sample[1] - heard.im};
        }
        for (Index b = 0, pair = 0; b < job.size_b; ++b) {
            Complex heard = Complex{gain[2], gain[3]} * Complex::at(job.points_b + 2 * b);
            for (Index a = 0; a < job.size_a; ++a, ++pair) {
                const Vec x = without_a[a].re - heard.re, y = without_a[a].im - heard.im;
                pairs[pair] = job.offset[pair] - job.precision[pair] * (x * x + y * y);
            }
        }
        sum_classes<EXACT>(pairs.data(), job.members, job.classes, job.size_a * job.size_b / job.classes,
                           classes.data());
        subtract_largest(classes.data(), job.classes);
        tile.store(classes.data(), job.result, job.classes);
    }
};

// The same for a whole frame whose gains are constant, where each pair is a class. With the pairs in the lanes, they
// meet the gains once, and nothing is transposed.
struct PairWorker {
    using Frames = Tile<WIDTH>;
    struct Pairs {
        Complex of_a, of_b;
        Vec precision, offset;
    };
    const LikelihoodJob& job;
    const Index count = job.classes / WIDTH;
    Scratch<Pairs> sent{count}, heard{count};
    Scratch<Vec> values{count};

    explicit PairWorker(const LikelihoodJob& job) : job(job) {
        for (Index c = 0; c < job.classes; ++c) {
            const Index pair = job.members[c], lane = c % WIDTH;
            const float *a = job.points_a + 2 * (pair % job.size_a), *b = job.points_b + 2 * (pair / job.size_a);
            Pairs& own = sent[c / WIDTH];
            own.of_a.re[lane] = a[0], own.of_a.im[lane] = a[1], own.of_b.re[lane] = b[0], own.of_b.im[lane] = b[1];
            own.precision[lane] = job.precision[pair], own.offset[lane] = job.offset[pair];
        }
    }

    void operator()(Frames frame) {
        const float* gains = job.gains + 4 * frame.first;
        for (Index c = 0; c < count; ++c) {
            const Pairs& own = sent[c];
            heard[c] = {Complex::at(gains) * own.of_a, Complex::at(gains + 2) * own.of_b, own.precision, own.offset};
        }
        const float *sample = job.samples + 2 * frame.first * job.symbols, *const last = sample + 2 * job.symbols;
        float* result = job.result + frame.first * job.symbols * job.classes;
        const Pairs *const first = heard.data(), *const end = first + count;
        for (; sample < last; sample += 2) {
            Complex y = Complex::at(sample);
            Vec largest = splat(-ENDLESS), *value = values.data();
            for (const Pairs* pairs = first; pairs < end; ++pairs, ++value) {
                *value = pairs->offset - pairs->precision * (y - pairs->of_a - pairs->of_b).norm();
                largest = max(largest, *value);
            }
            largest = Labels<WIDTH, WIDTH>::largest({largest});
            for (const Vec* each = values.data(); each < value; ++each, result += WIDTH) {
                write(result, max(*each - largest, splat(LOG_ZERO)));
            }
        }
    }
};

template <bool EXACT>
struct MarginalisingWorker {
    using Frames = Tile<>;
    const MarginalisingJob& job;
    Scratch<Vec> beliefs{job.labels}, classes{job.classes};

    explicit MarginalisingWorker(const MarginalisingJob& job) : job(job) {}

    void operator()(Frames tile) {
        tile.load(job.beliefs, job.labels, beliefs.data());
        for (Index i = 0; i < job.labels; ++i) beliefs[i] = max(beliefs[i], splat(LOG_ZERO));
        sum_classes<EXACT>(beliefs.data(), job.members, job.classes, job.size, classes.data());
        tile.store(classes.data(), job.result, job.classes);
    }
};

struct NormalisingWorker {
    using Frames = Tiles;
    static constexpr int COUNT = Tiles::COUNT;
    const NormalisingJob& job;
    Scratch<Vec> beliefs{COUNT * job.labels};

    explicit NormalisingWorker(const NormalisingJob& job) : job(job) {}

    void operator()(Frames tiles) {
        const Index labels = job.labels;
        Vec *const first = beliefs.data(), largest[COUNT], sum[COUNT] = {};
        auto for_each_label = [&](auto&& body) INLINED {
            for (Vec* label = first; label < first + labels; ++label) {
                UNROLL for (int t = 0; t < COUNT; ++t) body(t, label[t * labels]);
            }
        };
        tiles.load(job.beliefs, labels, first);
        UNROLL for (int t = 0; t < COUNT; ++t) largest[t] = first[t * labels];
        for_each_label([&](int t, Vec x) INLINED { largest[t] = max(largest[t], x); });
        for_each_label([&](int t, Vec& x) INLINED { sum[t] += bounded_exp(x -= largest[t]); });
        UNROLL for (int t = 0; t < COUNT; ++t) sum[t] = log(sum[t]);
        for_each_label([&](int t, Vec& x) INLINED { x -= sum[t]; });
        tiles.store(first, job.result, labels);
    }
};

template <class Number>
struct DigitWorker {
    using Frames = Tile<>;
    const DigitJob& job;
    const Index width = job.llr ? 1 : job.q;  // floats per digit
    Scratch<Vec> given{job.labels}, result{job.digits * width};
    Scratch<Number> beliefs{job.labels}, priors{job.digits * job.q}, stack{4 * job.labels};

    explicit DigitWorker(const DigitJob& job) : job(job) {}

    void operator()(Frames tile) {
        tile.load(job.beliefs, job.labels, given.data());
        read_belief(given.data(), job.labels, false, beliefs.data());
        if (job.priors) {
            tile.load(job.priors, job.digits * width, given.data());
            for (Index digit = 0; digit < job.digits; ++digit) {
                read_belief(&given[digit * width], job.q, job.llr, &priors[digit * job.q]);
            }
        }
        split(beliefs.data(), 0, job.digits, stack.data());
        tile.store(result.data(), job.result, job.digits * width);
    }

    // The prior of every value of the digits [first, first + count).
    INLINE void spread_priors(Index first, Index count, Number* joint) const {
        const Index q = job.q;
        std::copy_n(&priors[first * q], q, joint);
        for (Index digit = first + 1, size = q; digit < first + count; ++digit, size *= q) {
            for (Index value = q - 1; value >= 0; --value) {
                for (Index i = 0; i < size; ++i) joint[value * size + i] = joint[i] * priors[digit * q + value];
            }
        }
    }

    // Sums each half of the digits out under its priors, and goes on in the other half.
    void split(const Number* belief, Index first, Index count, Number* free) {
        if (count == 1) return write_belief(job.q, job.llr, &result[first * width], [&](Index i) { return belief[i]; });
        const Index half = count / 2, lows = Index(1) << half * job.bits, highs = Index(1) << (count - half) * job.bits;
        Number *low = free, *high = low + lows, *low_prior = high + highs, *high_prior = low_prior + lows;
        auto sum_out = [&](auto&& for_low, auto&& for_high) {
            for (Index l = 0; l < lows; ++l) low[l] = sum_of<Number>(highs, [&](Index h) { return for_low(h, l); });
            for (Index h = 0; h < highs; ++h) high[h] = sum_of<Number>(lows, [&](Index l) { return for_high(h, l); });
        };
        auto plain = [&](Index h, Index l) { return belief[h * lows + l]; };
        if (job.priors) {
            spread_priors(first, half, low_prior);
            spread_priors(first + half, count - half, high_prior);
            sum_out([&](Index h, Index l) { return plain(h, l) * high_prior[h]; },
                    [&](Index h, Index l) { return plain(h, l) * low_prior[l]; });
        } else {
            sum_out(plain, plain);
        }
        split(low, first, half, low_prior);
        split(high, first + half, count - half, low_prior);
    }
};

}  // namespace

void run(const LikelihoodJob& job, Index symbols, int threads) {
    const bool fills_lanes = job.classes == job.size_a * job.size_b && job.classes % WIDTH == 0;
    if (fills_lanes && job.gain_symbols == 1 && symbols) run_tiles<PairWorker>(job, symbols / job.symbols, threads);
    else if (job.exact) run_tiles<LikelihoodWorker<true>>(job, symbols, threads);
    else run_tiles<LikelihoodWorker<false>>(job, symbols, threads);
}

void run(const MarginalisingJob& job, Index rows, int threads) {
    if (job.exact) run_tiles<MarginalisingWorker<true>>(job, rows, threads);
    else run_tiles<MarginalisingWorker<false>>(job, rows, threads);
}

void run(const NormalisingJob& job, Index rows, int threads) { run_tiles<NormalisingWorker>(job, rows, threads); }

void run(const DigitJob& job, Index rows, int threads) {
    if (job.exact) run_tiles<DigitWorker<Scaled>>(job, rows, threads);
    else run_tiles<DigitWorker<Logarithm<false>>>(job, rows, threads);
}

}  // namespace twr
