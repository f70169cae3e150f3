// Probabilities of unlimited range, in the forms that the kernels add and multiply.
#pragma once

#include "simd.hpp"

namespace twr {

// The logarithm. Unless EXACT, a sum is its largest term.
template <bool EXACT>
struct Logarithm {
    Vec value;

    static constexpr bool IS_PLAIN = false;  // see plain.hpp
    static constexpr int RUN = 1;            // lanes to a frame

    static INLINE Logarithm from_log(Vec x) { return {x}; }
    static INLINE Logarithm zero() { return {splat(LOG_ZERO)}; }
    static INLINE Logarithm one() { return {Vec{}}; }
    INLINE Vec to_log() const { return value; }
    INLINE Vec log_over(Logarithm other) const { return value - other.value; }
    INLINE Logarithm where(Ints mask, Logarithm otherwise) const { return {mask ? value : otherwise.value}; }
    INLINE Logarithm operator*(Logarithm other) const { return {value + other.value}; }
    INLINE Logarithm operator+(Logarithm other) const {
        return {EXACT ? log_add(value, other.value) : max(value, other.value)};
    }

    // In between, the metrics sink by a few branches, which costs three bits of precision at most.
    static int steps_between_rescaling(Index, Index) { return 8; }
    static APART void rescale(Logarithm* values, Index count) { subtract_largest(&values->value, count); }
};

// mantissa * 2^exponent, where the exponent is a whole number in a float of its own. That has the range of a
// logarithm, but a sum needs no exp and no log. The mantissa drifts, and `rescale` brings it back to [1, 2).
struct Scaled {
    Vec mantissa, exponent;

    static constexpr bool IS_PLAIN = false;
    static constexpr int RUN = 1;
    // With more factors to a branch, their mantissas could leave the range of float32.
    static constexpr int MOST_FACTORS = 24;
    static constexpr float ZERO_EXPONENT = LOG_ZERO / LN2;

    static INLINE Scaled from_log(Vec x) {
        const Vec octaves = x * (1 / LN2), whole = (octaves + ROUNDER) - ROUNDER;
        return {power_of_two(clamp(octaves - whole, -0.5f, 0.5f)), whole};
    }
    static INLINE Scaled zero() { return {splat(1), splat(ZERO_EXPONENT)}; }
    static INLINE Scaled one() { return {splat(1), Vec{}}; }
    INLINE Vec to_log() const { return log(mantissa) + exponent * LN2; }
    INLINE Vec log_over(Scaled other) const {
        return log_ratio(mantissa, other.mantissa) + (exponent - other.exponent) * LN2;
    }
    INLINE Scaled where(Ints mask, Scaled otherwise) const {
        return {mask ? mantissa : otherwise.mantissa, mask ? exponent : otherwise.exponent};
    }
    INLINE Scaled operator*(Scaled other) const { return {mantissa * other.mantissa, exponent + other.exponent}; }
    INLINE Scaled operator+(Scaled other) const {
        const Vec larger = max(exponent, other.exponent);
        return {scaled_down(mantissa, exponent - larger) + scaled_down(other.mantissa, other.exponent - larger),
                larger};
    }

    // A step adds `terms` products of `factors` mantissas near one. A power of two, over which the drift stays
    // within 32 octaves.
    static int steps_between_rescaling(Index terms, Index factors) {
        return 1 << log2_of(std::clamp<Index>(64 / (2 * log2_of(2 * terms - 1) + factors), 1, 8));
    }
    static APART void rescale(Scaled* values, Index count) {
        Vec largest = splat(-ENDLESS);
        for (Scaled* each = values; each < values + count; ++each) {
            *each = {mantissa_of(each->mantissa), each->exponent + exponent_of(each->mantissa)};
            largest = max(largest, each->exponent);
        }
        for (Index i = 0; i < count; ++i) values[i].exponent = max(values[i].exponent - largest, splat(ZERO_EXPONENT));
    }
};

// Σ left(i) * right(i) for i < N.
template <int N, class Left, class Right>
INLINE auto dot(Left&& left, Right&& right) {
    using Number = decltype(left(0));
    if constexpr (std::is_same_v<Number, Scaled>) {
        Vec exponents[N], largest, sum;
        UNROLL for (int i = 0; i < N; ++i) exponents[i] = left(i).exponent + right(i).exponent;
        UNROLL for (int i = 0; i < N; ++i) largest = i ? max(largest, exponents[i]) : exponents[i];
        UNROLL for (int i = 0; i < N; ++i) {
            const Vec aligned = scaled_down(left(i).mantissa, exponents[i] - largest);
            sum = i ? sum + aligned * right(i).mantissa : aligned * right(i).mantissa;
        }
        return Scaled{sum, largest};
    } else {
        Number sum = left(0) * right(0);
        UNROLL for (int i = 1; i < N; ++i) sum = sum + left(i) * right(i);
        return sum;
    }
}

// Σ term(i) for i < count. Adding in pairs halves the chain of dependent steps.
template <class Number, class Term>
INLINE Number sum_of(Index count, Term&& term) {
    if (count == 0) return Number::zero();
    Number sum = term(0);
    Index i = 1;
    if (count % 2 == 0) sum = sum + term(i++);
    for (; i < count; i += 2) sum = sum + (term(i) + term(i + 1));
    return sum;
}

// From log-probabilities, or from the one LLR of a bit. The likeliest label gets one.
template <class Number>
INLINE void read_belief(const Vec* given, Index labels, bool llr, Number* belief) {
    if (labels == 2 && llr) {
        const Ints favours_one = *given < 0;
        Number against = Number::from_log(max(Vec(Ints(*given) | INT32_MIN), splat(LOG_ZERO)));
        belief[0] = against.where(favours_one, Number::one());
        belief[1] = Number::one().where(favours_one, against);
        return;
    }
    const Vec largest = largest_of(given, labels);
    for (Index i = 0; i < labels; ++i) belief[i] = Number::from_log(max(given[i] - largest, splat(LOG_ZERO)));
}

// The reverse, for a belief(label) of any scale.
template <class Belief>
INLINE void write_belief(Index labels, bool llr, Vec* target, Belief&& belief) {
    if (labels == 2 && llr) {
        *target = clamp(belief(0).log_over(belief(1)), LOG_ZERO, -LOG_ZERO);
        return;
    }
    for (Index i = 0; i < labels; ++i) target[i] = belief(i).to_log();
    subtract_largest(target, labels);
}

// The same two for a number of labels that is compiled in.
template <int LABELS, class Number>
APART void read_labels(const Vec* given, Number* __restrict belief) {
    const Vec largest = largest_of(given, LABELS);
    UNROLL for (int i = 0; i < LABELS; ++i) belief[i] = Number::from_log(max(given[i] - largest, splat(LOG_ZERO)));
}

template <int LABELS, class Number>
APART void write_labels(Vec* __restrict target, const Number* belief) {
    UNROLL for (int i = 0; i < LABELS; ++i) target[i] = belief[i].to_log();
    subtract_largest(target, LABELS);
}

}  // namespace twr
