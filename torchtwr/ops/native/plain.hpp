// Exact BCJR in plain probabilities, where an edge is one multiply-add. Their range is limited, so each frame's results
// are checked for whether an underflow can have reached them.
#pragma once

#include "beliefs.hpp"
#include "butterflies.hpp"

namespace twr {

// With more, the sum over a step's edges could overflow.
constexpr Index MOST_PLAIN_STATES = 4096;

template <class Real>
constexpr Real power(int octaves) {
    Real result = 1;
    for (int i = 0; i < octaves; ++i) result *= 2;
    for (int i = 0; i > octaves; --i) result /= 2;
    return result;
}

// A float or a double for each frame. A double spans two lanes.
template <class Real>
struct Plain {
    typedef Real Values __attribute__((vector_size(4 * WIDTH)));
    Values value;

    static constexpr bool IS_PLAIN = true;
    static constexpr int RUN = sizeof(Real) / 4;
    // In octaves: the least normal number, the largest metric after a rescaling, and its growth until the next.
    static constexpr int LEAST = RUN == 1 ? -126 : -1022, TOP = RUN == 1 ? 40 : 480, GROWTH = 16;
    static_assert(GROWTH == 2 * Butterflies::STEPS_AT_ENDS, "a step adds four terms");
    // In nats: how far a branch metric may lie below one. No later check would notice a wider one.
    static constexpr float BRANCH_RANGE = RUN == 1 ? 85 : 705;

    static INLINE Plain zero() { return {Values{}}; }
    static INLINE Plain one() { return {1 + Values{}}; }
    static INLINE Plain top() { return {HIGHEST + Values{}}; }
    INLINE Plain operator*(Plain other) const { return {value * other.value}; }
    INLINE Plain operator+(Plain other) const { return {value + other.value}; }

    // RUN numbers in one vector. Doubles keep their upper halves, which are good to 1e-6: enough for what goes into a
    // recursion or comes out of it.
    static INLINE Vec pack(const Plain* numbers) {
        if constexpr (RUN == 1) return numbers->value;
        else return shuffle<UpperHalves>(Vec(numbers[0].value), Vec(numbers[1].value));
    }
    static INLINE Plain unpack(const Vec* packed, int i) {
        if constexpr (RUN == 1) return {packed[i]};
        else return {Values(i % 2 ? Words(packed[i / 2]) & 0xffffffff00000000 : Words(packed[i / 2]) << 32)};
    }

    static INLINE Vec packed_from_log(Vec x) {
        if constexpr (RUN == 1) return bounded_exp(x);
        Scaled parts = Scaled::from_log(x);
        const Unsigned exponent = Unsigned(CONVERT(parts.exponent, Ints) + (1023 - 127));
        return Vec(((Unsigned(parts.mantissa) + 4) >> 3) + (exponent << 20));
    }
    // Over HIGHEST squared, so that the logarithms near it lose no digits.
    static INLINE Vec log_of_packed(Vec x) {
        if constexpr (RUN == 1) return log_ratio(x, splat(HIGHEST * HIGHEST));
        const Vec exponent = CONVERT((Ints(x) >> 20) - (1023 + 2 * TOP), Vec);
        return Scaled{mantissa_of(Vec(Unsigned(x) << 3)), exponent}.to_log();
    }

    static int steps_between_rescaling(Index, Index) { return Butterflies::STEPS_AT_ENDS; }

    // Every metric gets back the most that underflow can have cost it since the last time, so no path is forgotten.
    static APART void rescale(Plain* metrics, Index count) {
        auto larger = [](Values a, Values b) INLINED { return a > b ? a : b; };
        Values largest = one().value;
        for (const Plain* x = metrics; x < metrics + count; x += 4) {
            largest = larger(largest, larger(larger(x[0].value, x[1].value), larger(x[2].value, x[3].value)));
        }
        const Values factor = HIGHEST / largest, restored = factor * LOST;
        for (Plain* x = metrics; x < metrics + count; x += 4) {
            UNROLL for (int i = 0; i < 4; ++i) x[i].value = x[i].value * factor + restored;
        }
    }

private:
    using Words = uint64_t __attribute__((vector_size(4 * WIDTH)));
    struct UpperHalves {
        static constexpr int source(int lane) { return lane % 2 ? WIDTH + lane : lane + 1; }
    };

    static constexpr Real HIGHEST = power<Real>(TOP), LOST = power<Real>(LEAST + GROWTH + 2);
};

// On four labels. The beliefs are converted in passes of their own, where the long chains of exp and log overlap.
template <class Real, int OUTPUTS>
class PlainSteps : public ButterflySteps<Plain<Real>, 4, OUTPUTS> {
protected:
    using Number = Plain<Real>;
    using Base = ButterflySteps<Number, 4, OUTPUTS>;
    using Base::beliefs, Base::priors, Base::states, Base::steps;

    explicit PlainSteps(const BcjrJob& job) : Base(job), job(job) {}

    void load(Tile<Number::RUN> tile) {
        Base::load(tile);
        if (job.priors) from_logs(priors.data(), log_priors.data(), steps);
        else std::fill_n(log_priors.data(), steps, Belief::all(0));
        from_logs(beliefs.data(), log_beliefs.data(), outputs);
    }

    // Turns the results into logarithms, and marks the frames in which they are exact.
    // What `rescale` adds bounds the error. An addition is multiplied by at most the other recursion's largest metric,
    // and `error` is their sum, in octaves over HIGHEST squared. Every label's share of its step, times the least total
    // of any step, must be far above that. A result of zero has no share to test, so no path must have that label.
    void check_and_convert(Tile<Number::RUN> tile) {
        constexpr int ACCURACY = 18;  // octaves
        const int additions = log2_of(states * steps);
        const int error = Number::LEAST + 2 * Number::GROWTH + 2 + additions - Number::TOP;
        Extremes found;
        to_logs(priors.data(), log_priors.data(), steps, found);
        Index impossible = job.butterflies.impossible_inputs;
        if (job.output_extrinsics) {
            to_logs(beliefs.data(), log_beliefs.data(), outputs, found);
            impossible += job.butterflies.impossible_outputs;
        }
        const Vec margin = -Form::largest(Belief::all(-found.least_share)) + found.least_total;
        const Ints zeros = Form::across_lanes(found.zeros, [](Ints a, Ints b) { return a + b; });
        for (int f = 0; f < tile.frames; ++f) {
            const int lane = f * Number::RUN;
            job.is_done[tile.row_of(f)] = margin[lane] > (error + ACCURACY) * LN2 && zeros[lane] == impossible;
        }
    }

private:
    using Form = Labels<4, Number::RUN>;
    using Belief = typename Form::Belief;
    static constexpr int PARTS = Form::PARTS;

    struct Extremes {
        Vec least_total = splat(ENDLESS), least_share{};  // logarithms, of the posteriors that are not zero
        Ints zeros{};
    };

    const BcjrJob& job;
    const Index outputs = steps * job.section.outputs;
    Scratch<Belief> log_priors{steps}, log_beliefs{outputs};

    static APART void from_logs(Vec* vectors, Belief* __restrict logs, Index count) {
        Belief* belief = reinterpret_cast<Belief*>(vectors);
        for (Index i = 0; i < count; ++i) logs[i] = Form::max_normalised(belief[i]);
        const Vec* given = reinterpret_cast<const Vec*>(logs);
        for (Index i = 0; i < count * PARTS; ++i) vectors[i] = Number::packed_from_log(given[i]);
    }

    static APART void to_logs(Vec* vectors, const Belief* own, Index count, Extremes& so_far) {
        Extremes found = so_far;
        for (Vec* x = vectors; x < vectors + count * PARTS; ++x) {
            const Ints is_zero = Ints(*x) == 0;
            *x = is_zero ? splat(LOG_ZERO) : Number::log_of_packed(*x);
            found.zeros -= is_zero;
        }
        Belief* extrinsic = reinterpret_cast<Belief*>(vectors);
        for (Index i = 0; i < count; ++i) {
            Belief posterior = extrinsic[i] + own[i];
            const Vec total = Form::largest(posterior);
            found.least_total = min(found.least_total, total);
            FOR_PARTS(r, {
                const Vec share = posterior.part[r] - total;
                found.least_share = min(found.least_share, share < LOG_ZERO / 2 ? Vec{} : share);
            });
            extrinsic[i] = Form::max_normalised(extrinsic[i]);
        }
        so_far = found;
    }
};

}  // namespace twr
