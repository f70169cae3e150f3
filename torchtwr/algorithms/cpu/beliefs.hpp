// The two forms of a belief about one position, with the arithmetic that sum-product needs on each.
#pragma once

#include "tiles.hpp"

namespace twr {

// These three equal their namesakes in algorithms/tanner_rules.py, which says why.
constexpr float FLOOR = 1e-7f;
constexpr float LOG_FLOOR = -16.11809565f;
constexpr float MAJORITY = 0.501f;

constexpr int32_t UNDECIDED = 1 << 30;

// Short beliefs are unrolled into registers. Long ones would spill anyway, and take minutes to compile.
template <int PARTS, class Body>
INLINE void for_parts(int first, Body&& body) {
    if constexpr (PARTS <= 4) {
        UNROLL for (int r = first; r < PARTS; ++r) body(r);
    } else {
        _Pragma("GCC unroll 1") for (int r = first; r < PARTS; ++r) body(r);
    }
}

template <int PARTS>
struct Vectors {
    Vec part[PARTS];

    template <class Make>
    static INLINE Vectors from(Make&& make) {
        Vectors result;
        for_parts<PARTS>(0, [&](int r) { result.part[r] = make(r); });
        return result;
    }
    template <class Change>
    INLINE Vectors map(Change&& change) const {
        return from([&](int r) { return change(part[r]); });
    }
    static INLINE Vectors all(float value) {
        return from([&](int) { return splat(value); });
    }
    INLINE Vectors operator+(const Vectors& other) const {
        return from([&](int r) { return part[r] + other.part[r]; });
    }
    INLINE Vectors operator-(const Vectors& other) const {
        return from([&](int r) { return part[r] - other.part[r]; });
    }
    INLINE Vectors operator*(const Vectors& other) const {
        return from([&](int r) { return part[r] * other.part[r]; });
    }
    INLINE Vectors operator*(float factor) const {
        return from([&](int r) { return part[r] * factor; });
    }
    INLINE Vectors where(Ints mask, const Vectors& otherwise) const {
        return from([&](int r) { return mask ? part[r] : otherwise.part[r]; });
    }
    INLINE Vectors logarithm() const {
        return map([](Vec x) { return log(x); });
    }
};

// One bit: an LLR in the log domain, the ratio P(0)/P(1) in the linear domain.
struct Bits {
    static constexpr int RUN = 1, VALUES = 1;
    using Belief = Vectors<1>;

    // The ratio is cut at e^88, which five opposing messages cannot bring back below saturation.
    static constexpr int LINEAR_DEGREE = 5;

    static INLINE Belief linear(Belief llr) { return {exp(min(llr.part[0], splat(88)))}; }
    static INLINE Belief bounded(Belief ratio) { return {min(ratio.part[0], splat(1e30f))}; }
    static INLINE Belief shifted(Belief llr) { return llr; }
    static INLINE Belief normalised(Belief llr) { return llr; }
    static INLINE Belief floored(Belief llr) { return {clamp(llr.part[0], LOG_FLOOR, -LOG_FLOOR)}; }

    // The spectrum of a bit is P(0) - P(1).
    static constexpr float SPECTRUM_SCALE = 1;
    static INLINE Belief spectrum_of_log(Belief llr) {
        return spectrum_without({bounded_exp(min(llr.part[0], splat(40)))}, Belief::all(1));
    }
    static INLINE Belief spectrum_without(Belief total, Belief message) {
        return {divide(total.part[0] - message.part[0], total.part[0] + message.part[0])};
    }
    static INLINE Belief from_spectrum(Belief spectrum) {
        const Vec t = spectrum.part[0], floor = splat(2 * FLOOR);
        return {divide(max(1 + t, floor), max(1 - t, floor))};
    }
    static INLINE Belief log_from_spectrum(Belief spectrum) {
        const Vec t = spectrum.part[0], floor = splat(2 * FLOOR);
        return {log_ratio(max(1 + t, floor), max(1 - t, floor))};
    }

    static INLINE Belief certain_zero() { return Belief::all(-LOG_FLOOR); }
    static INLINE Belief max_log_sum(Belief a, Belief b) {
        const Ints sign = (Ints(a.part[0]) ^ Ints(b.part[0])) & INT32_MIN;
        return {Vec(Ints(min(abs(a.part[0]), abs(b.part[0]))) | sign)};
    }

    static INLINE Ints decide(Belief ratio, bool) {
        constexpr float ODDS = MAJORITY / (1 - MAJORITY);
        return ratio.part[0] > ODDS ? Ints{} : ratio.part[0] < 1 / ODDS ? splat_int(1) : splat_int(UNDECIDED);
    }
};

// Q labels: log-probabilities in the log domain, probabilities up to a factor in the linear domain.
// Each frame has RUN lanes, and label r * RUN + l is in lane l of part r. Four parts fit the registers,
// and with fewer frames to a tile the messages of a code of length 1,000 stay in the level-2 cache.
template <int Q>
struct Labels {
    static constexpr int RUN = std::clamp(Q / 4, 1, WIDTH), VALUES = Q, PARTS = Q / RUN;
    using Belief = Vectors<PARTS>;

    // The likeliest label starts at 2^90, which leaves room for eight messages at the floor.
    static constexpr int LINEAR_DEGREE = 8;
    static constexpr float LINEAR_SCALE = 0x1p90f;

    template <int MASK>
    struct Flip {
        static constexpr int source(int lane) { return lane ^ MASK; }
    };
    struct LabelZero {
        static constexpr int source(int lane) { return lane / RUN * RUN; }
    };

    // The value at label x becomes that at label x ^ (part_mask * RUN + LANE_MASK).
    template <int LANE_MASK>
    static INLINE Belief flipped(const Belief& belief, int part_mask) {
        return Belief::from([&](int r) {
            return shuffle<Flip<LANE_MASK>>(belief.part[r ^ part_mask], belief.part[r ^ part_mask]);
        });
    }

    // Combines a frame's lanes, and leaves the result in all of them.
    template <class V, class Combine>
    static INLINE V across_lanes(V value, Combine&& combine) {
        for_constants<log2_of(RUN)>([&](auto bit) { value = combine(value, shuffle<Flip<1 << bit>>(value, value)); });
        return value;
    }
    template <class Combine>
    static INLINE Vec across_labels(const Belief& belief, Combine&& combine) {
        Vec value = belief.part[0];
        for_parts<PARTS>(1, [&](int r) { value = combine(value, belief.part[r]); });
        return across_lanes(value, combine);
    }
    static INLINE Vec sum(const Belief& belief) {
        return across_labels(belief, [](Vec a, Vec b) { return a + b; });
    }

    static INLINE Belief shifted(const Belief& log_belief) {
        const Vec largest = across_labels(log_belief, [](Vec a, Vec b) { return max(a, b); });
        return log_belief.map([&](Vec x) { return x - largest; });
    }
    static INLINE Belief linear(const Belief& log_belief) {
        return shifted(log_belief).map([](Vec x) { return exp<90>(x); });
    }
    static INLINE Belief bounded(const Belief& belief) { return belief; }
    static INLINE Belief normalised(const Belief& log_belief) {
        const Belief low = shifted(log_belief);
        const Vec log_total = log(sum(low.map([](Vec x) { return exp(x); })));
        return low.map([&](Vec x) { return x - log_total; });
    }
    static INLINE Belief floored(const Belief& log_belief) {
        return log_belief.map([](Vec x) { return clamp(x, LOG_FLOOR, 0); });
    }

    static INLINE Belief walsh_hadamard(Belief belief) {
        for_constants<log2_of(RUN)>([&](auto bit) {
            const Vec sign = (LANES & (1 << bit)) != 0 ? splat(-1) : splat(1);
            belief = belief.map([&](Vec x) { return x * sign + shuffle<Flip<1 << bit>>(x, x); });
        });
        for_constants<log2_of(PARTS)>([&](auto bit) {
            belief = Belief::from([&](int r) {
                const Vec own = belief.part[r], other = belief.part[r ^ 1 << bit];
                return r & 1 << bit ? other - own : other + own;
            });
        });
        return belief;
    }

    static constexpr float SPECTRUM_SCALE = 1.f / Q;  // of the inverse transform
    static INLINE Belief spectrum(const Belief& belief) {
        const Belief raw = walsh_hadamard(belief);
        const Vec scale = divide(splat(1), shuffle<LabelZero>(raw.part[0], raw.part[0]));
        return raw.map([&](Vec x) { return x * scale; });
    }
    static INLINE Belief spectrum_without(const Belief& total, const Belief& message) {
        return spectrum(Belief::from([&](int r) { return divide(total.part[r], message.part[r]); }));
    }
    static INLINE Belief from_spectrum(const Belief& spectrum) {
        return walsh_hadamard(spectrum).map([](Vec x) { return max(x, splat(FLOOR)); });
    }

    static INLINE Belief spectrum_of_log(const Belief& log_belief) {
        return spectrum(shifted(log_belief).map([](Vec x) { return bounded_exp(x); }));
    }
    static INLINE Belief log_from_spectrum(const Belief& spectrum) { return from_spectrum(spectrum).logarithm(); }

    static INLINE Ints labels_of(int part) { return (LANES & (RUN - 1)) + part * RUN; }
    static INLINE Belief certain_zero() {
        return Belief::from([](int r) { return labels_of(r) == 0 ? Vec{} : splat(LOG_FLOOR); });
    }
    static Belief max_log_sum(const Belief& a, const Belief& b) {
        Belief best = Belief::all(LOG_FLOOR);
        for (int r = 0; r < PARTS; ++r) {
            const Vec zero_part = a.part[r];
            for_constants<RUN>([&](auto lane) {
                const Vec moved = shuffle<Flip<lane>>(zero_part, zero_part), term = shuffle<LabelZero>(moved, moved);
                const Belief other = flipped<lane>(b, r);
                best = Belief::from([&](int s) { return max(best.part[s], term + other.part[s]); });
            });
        }
        return best;
    }

    // The label, or the XOR of its two halves, that has the majority; UNDECIDED if none has.
    static INLINE Ints decide(Belief belief, bool xor_only) {
        constexpr int HALF = log2_of(Q) / 2;
        const Vec threshold = sum(belief) * MAJORITY;
        if (xor_only) {
            for_constants<HALF>([&](auto bit) {
                constexpr int BOTH = 1 << bit | 1 << (bit + HALF);
                belief = belief + flipped<BOTH % RUN>(belief, BOTH / RUN);
            });
        }
        Ints winner{};
        for_parts<PARTS>(0, [&](int r) {
            const Ints label = labels_of(r), watched = xor_only ? (label ^ label >> HALF) & ((1 << HALF) - 1) : label;
            winner |= (belief.part[r] > threshold) & (watched | UNDECIDED);
        });
        return across_lanes(winner, [](Ints a, Ints b) { return a | b; }) ^ UNDECIDED;
    }
};

}  // namespace twr
