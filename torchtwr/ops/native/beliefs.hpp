// The two forms of a belief about one position, with the arithmetic that sum-product needs on each.
#pragma once

#include <cfloat>

#include "tiles.hpp"

namespace twr {

// These equal their namesakes in ops/sum_product/rules.py and ranges.py, which say why.
constexpr float FLOOR = 1e-7f;
constexpr float LOG_FLOOR = -16.11809565f;
constexpr float MAJORITY = 0.501f;
constexpr float CONTRADICTED = 1e-5f, LARGE = -2 * LOG_FLOOR;
constexpr float INPUT_LIMIT = 0x1p80f, MESSAGE_LIMIT = 0x1p104f, CERTAIN = 0x1p120f;

constexpr int32_t UNDECIDED = 1 << 30;

// Runs a statement for each part r of a belief. Short beliefs are unrolled into registers; long ones would spill.
// A function of a lambda would do too, but each of its thousands of copies takes time to compile.
#define FOR_PARTS(r, ...)                                                    \
    if constexpr (PARTS <= 4) {                                              \
        UNROLL for (int r = 0; r < PARTS; ++r) __VA_ARGS__;                  \
    } else                                                                   \
        _Pragma("GCC unroll 1") for (int r = 0; r < PARTS; ++r) __VA_ARGS__

// The belief whose part r is that expression.
#define BY_PARTS(r, ...)                             \
    ({                                               \
        Vectors<PARTS> built;                        \
        FOR_PARTS(r, built.part[r] = (__VA_ARGS__)); \
        built;                                       \
    })

template <class Body, class... Arguments>
APART void apart(Body& body, Arguments&... arguments) {
    body(arguments...);
}

// Local ones are not declared const, since GCC would then keep them in memory. That holds for the numbers of
// semirings.hpp too.
template <int PARTS>
struct Vectors {
    Vec part[PARTS];

    template <class Change>
    INLINE Vectors map(Change&& change) const {
        return BY_PARTS(r, change(part[r]));
    }
    static INLINE Vectors all(Vec value) { return BY_PARTS(r, value); }
    static INLINE Vectors all(float value) { return BY_PARTS(r, splat(value)); }
    INLINE Vectors operator+(const Vectors& other) const { return BY_PARTS(r, part[r] + other.part[r]); }
    INLINE Vectors operator-(const Vectors& other) const { return BY_PARTS(r, part[r] - other.part[r]); }
    INLINE Vectors operator*(const Vectors& other) const { return BY_PARTS(r, part[r] * other.part[r]); }
    INLINE Vectors operator*(float factor) const { return BY_PARTS(r, part[r] * factor); }
    INLINE Vectors where(Ints mask, const Vectors& other) const { return BY_PARTS(r, mask ? part[r] : other.part[r]); }
    INLINE Vectors logarithm() const { return BY_PARTS(r, log(part[r])); }
};

// One bit: an LLR in the log domain, the ratio P(0)/P(1) in the linear domain.
struct Bits {
    static constexpr int RUN = 1, VALUES = 1, PARTS = 1;
    static constexpr bool HAS_XOR = false;
    using Belief = Vectors<1>;

    // The ratio is cut at e^88, which five opposing messages cannot bring back below saturation.
    static constexpr int LINEAR_DEGREE = 5;

    static INLINE Belief linear(Belief llr) { return {exp(min(llr.part[0], splat(88)))}; }
    static INLINE Belief bounded(Belief ratio) { return {min(ratio.part[0], splat(1e30f))}; }
    static INLINE Belief max_normalised(Belief llr) { return llr; }
    static INLINE Belief normalised(Belief llr) { return llr; }
    static INLINE Belief within(Belief llr, float limit) { return {clamp(llr.part[0], -limit, limit)}; }
    static INLINE Vec largest(Belief belief) { return belief.part[0]; }

    // As is_mostly_large and overrules in ops/sum_product/ranges.py, for one position.
    static INLINE Ints is_large(Belief llr) { return abs(llr.part[0]) > LARGE; }
    static INLINE Ints overrules(Belief channel, Belief extrinsic) {
        const Vec own = abs(channel.part[0]), support = channel.part[0] < 0 ? -extrinsic.part[0] : extrinsic.part[0];
        return (own > -LOG_FLOOR) & (support <= 0) & (own + support > 0);
    }

    // The spectrum of a bit is P(0) - P(1).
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

    static INLINE Vec probability_of_zero(Belief spectrum) { return (1 + spectrum.part[0]) * 0.5f; }

    static INLINE Ints likeliest(Belief llr, bool) {
        return llr.part[0] > 0 ? Ints{} : llr.part[0] < 0 ? splat_int(1) : splat_int(UNDECIDED);
    }

    static INLINE Ints decide(Belief ratio, bool) {
        constexpr float ODDS = MAJORITY / (1 - MAJORITY);
        return ratio.part[0] > ODDS ? Ints{} : ratio.part[0] < 1 / ODDS ? splat_int(1) : splat_int(UNDECIDED);
    }
};

// The Walsh-Hadamard transform of 8, 16, ... vectors: three stages in registers, and then one at a time.
APART inline void transform_in_place(Vec* values, int count) {
    auto butterfly = [](Vec& a, Vec& b) INLINED { b = std::exchange(a, a + b) - b; };
    for (Vec* x = values; x < values + count; x += 8) {
        UNROLL for (int i = 0; i < 4; ++i) butterfly(x[2 * i], x[2 * i + 1]);
        UNROLL for (int i = 0; i < 4; ++i) butterfly(x[i + (i & 2)], x[i + (i & 2) + 2]);
        UNROLL for (int i = 0; i < 4; ++i) butterfly(x[i], x[i + 4]);
    }
    for (int stride = 8; stride < count; stride *= 2) {
        for (Vec* x = values; x < values + count; x += 2 * stride) {
            for (int i = 0; i < stride; ++i) butterfly(x[i], x[i + stride]);
        }
    }
}

// Q labels: log-probabilities in the log domain, probabilities up to a factor in the linear domain.
// Each frame has RUN lanes, and label r * RUN + l is in lane l of part r.
template <int Q, int LANES_OF_FRAME>
struct Labels {
    static constexpr int RUN = LANES_OF_FRAME, VALUES = Q, PARTS = Q / RUN;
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
        return BY_PARTS(r, shuffle<Flip<LANE_MASK>>(belief.part[r ^ part_mask], belief.part[r ^ part_mask]));
    }

    // These combine a frame's lanes, and leave the result in all of them.
    template <int MASK = 1, class V, class Combine>
    static INLINE V across_lanes(V value, Combine combine) {
        if constexpr (MASK == RUN) return value;
        else return across_lanes<2 * MASK>(combine(value, shuffle<Flip<MASK>>(value, value)), combine);
    }
    static INLINE Ints bits_of_any(Ints bits) {
        return across_lanes(bits, [](Ints a, Ints b) { return a | b; });
    }
    static INLINE Vec sum(const Belief& belief) {
        Vec value;
        FOR_PARTS(r, value = r ? value + belief.part[r] : belief.part[r]);
        return across_lanes(value, [](Vec a, Vec b) { return a + b; });
    }
    static INLINE Vec largest(const Belief& belief) {
        Vec value = belief.part[0];
        FOR_PARTS(r, value = r ? max(value, belief.part[r]) : value);
        return across_lanes(value, [](Vec a, Vec b) { return max(a, b); });
    }

    static INLINE Belief max_normalised(const Belief& log_belief) {
        const Vec top = largest(log_belief);
        return BY_PARTS(r, log_belief.part[r] - top);
    }
    // Of a max-normalised belief.
    static INLINE Belief linear(const Belief& log_belief) {
        return BY_PARTS(r, exp<90>(log_belief.part[r]));
    }
    static INLINE Belief bounded(const Belief& belief) { return belief; }
    static APART Belief normalised(const Belief& log_belief) {
        Belief low = max_normalised(log_belief);
        const Vec log_total = log(sum(BY_PARTS(r, exp(low.part[r]))));
        // However slight its lead, the likeliest label keeps it.
        const Vec below = log_total * -(1 + FLT_EPSILON);
        return low.map([&](Vec x) { return x < 0 ? min(x - log_total, below) : -log_total; });
    }
    static INLINE Belief within(const Belief& log_belief, float limit) {
        return BY_PARTS(r, clamp(log_belief.part[r], -limit, 0));
    }
    static INLINE Belief reduced(const Belief& log_belief, Vec offset) {
        return BY_PARTS(r, min(log_belief.part[r] + offset, Vec{}));
    }

    static INLINE Ints is_large(const Belief& channel) {
        return sum(BY_PARTS(r, channel.part[r] < -LARGE ? Vec{} : splat(1))) == 1;
    }
    static APART Ints overrules(const Belief& channel, const Belief& extrinsic) {
        Belief wish = max_normalised(extrinsic), total = max_normalised(channel + wish);
        Belief against = BY_PARTS(r, ((wish.part[r] == 0) & (total.part[r] < 0)) ? -channel.part[r] : Vec{});
        return largest(against) > -LOG_FLOOR;
    }

    // From the label's bit of value BIT upwards.
    template <int BIT = 1>
    static INLINE Belief walsh_hadamard(const Belief& belief) {
        const Vec* x = belief.part;
        if constexpr (BIT < RUN) {
            const Vec sign = (LANES & BIT) != 0 ? splat(-1) : splat(1);
            return walsh_hadamard<2 * BIT>(BY_PARTS(r, x[r] * sign + shuffle<Flip<BIT>>(x[r], x[r])));
        } else if constexpr (PARTS > 4) {
            Belief result = belief;
            transform_in_place(result.part, PARTS);
            return result;
        } else if constexpr (BIT < Q) {
            constexpr int STRIDE = BIT / RUN;
            return walsh_hadamard<2 * BIT>(BY_PARTS(r, r & STRIDE ? x[r ^ STRIDE] - x[r] : x[r ^ STRIDE] + x[r]));
        } else {
            return belief;
        }
    }

    static constexpr float SPECTRUM_SCALE = 1.f / Q;  // of the inverse transform
    static INLINE Vec unit_scale(const Belief& raw) {
        return divide(splat(1), shuffle<LabelZero>(raw.part[0], raw.part[0]));
    }
    static INLINE Belief unit_spectrum(const Belief& raw) { return raw * Belief::all(unit_scale(raw)); }
    static INLINE Belief without(const Belief& total, const Belief& message) {
        return BY_PARTS(r, divide(total.part[r], message.part[r]));
    }
    static INLINE Belief from_spectrum(const Belief& spectrum) {
        return walsh_hadamard(spectrum).map([](Vec x) { return max(x, splat(FLOOR)); });
    }

    static INLINE Belief spectrum_of_log(const Belief& log_belief) {
        return walsh_hadamard(max_normalised(log_belief).map([](Vec x) { return bounded_exp(x); }));
    }
    static INLINE Belief log_from_spectrum(const Belief& spectrum) { return from_spectrum(spectrum).logarithm(); }

    static INLINE Vec probability_of_zero(const Belief& spectrum) { return sum(spectrum); }

    static INLINE Ints labels_of(int part) { return (LANES & (RUN - 1)) + part * RUN; }
    static INLINE Belief certain_zero() {
        return BY_PARTS(r, labels_of(r) == 0 ? Vec{} : splat(-MESSAGE_LIMIT));
    }

    // Folds a[y] and b[x ^ y] into result[x] for every label y, by fold(result, a[y], b with its labels moved).
    template <class Fold>
    static INLINE Belief convolve(const Belief& a, const Belief& b, Belief result, Fold&& fold) {
        auto fold_part = [&](int r) INLINED {
            const Vec zero_part = a.part[r];
            for_constants<RUN>([&](auto lane) INLINED {
                const Vec moved = shuffle<Flip<lane>>(zero_part, zero_part), term = shuffle<LabelZero>(moved, moved);
                fold(result, term, flipped<lane>(b, r));
            });
        };
        if constexpr (Q <= 8) {
            UNROLL for (int r = 0; r < PARTS; ++r) fold_part(r);
        } else {
            for (int r = 0; r < PARTS; ++r) fold_part(r);
        }
        return result;
    }
    static INLINE Belief max_log_sum(const Belief& a, const Belief& b) {
        auto keep_best = [](Belief& best, Vec x, const Belief& y) INLINED {
            FOR_PARTS(s, best.part[s] = max(best.part[s], x + y.part[s]));
        };
        return convolve(a, b, Belief::all(-MESSAGE_LIMIT), keep_best);
    }
    static APART Belief max_log_sum_apart(const Belief& a, const Belief& b) { return max_log_sum(a, b); }
    static APART Belief exact_sum(const Belief& a, const Belief& b, Vec frame_scale) {
        // Products of probabilities resolve a label down to e^-110. Only below that does each term need an exp.
        constexpr float ONE = 0x1p112f, RESOLVED = 0x1p-46f;
        auto scaled = [&](Vec x) { return exp<56>(x * frame_scale); };
        auto add_product = [](Belief& sum, Vec x, const Belief& y) INLINED {
            FOR_PARTS(s, sum.part[s] += x * y.part[s]);
        };
        Belief products = convolve(a.map(scaled), b.map(scaled), Belief::all(0), add_product);
        Belief near = BY_PARTS(r, divide(log_ratio(products.part[r], splat(ONE)), frame_scale));
        const Ints is_far = largest(products * -1.f) > -RESOLVED;
        if (!any(is_far)) return max_normalised(near);

        Belief best = Q <= 4 ? max_log_sum(a, b) : max_log_sum_apart(a, b);
        auto add_terms = [&](Belief& sum, Vec x, const Belief& y) INLINED {
            FOR_PARTS(s, sum.part[s] += bounded_exp((x + y.part[s] - best.part[s]) * frame_scale));
        };
        Belief sums = convolve(a, b, Belief::all(0), [&](Belief& sum, Vec x, const Belief& y) INLINED {
            if constexpr (RUN <= 4) add_terms(sum, x, y);
            else apart(add_terms, sum, x, y);
        });
        Belief far = best + BY_PARTS(r, divide(log(max(sums.part[r], splat(1))), frame_scale));
        return max_normalised(far.where(is_far, near));
    }

    static constexpr int HALF = log2_of(Q) / 2, XORS = 1 << HALF;
    static constexpr bool HAS_XOR = XORS * XORS == Q;
    static INLINE Ints watched(int part, bool xor_only) {
        const Ints label = labels_of(part);
        return xor_only ? (label ^ label >> HALF) & (XORS - 1) : label;
    }

    // Lane b of each frame gets add_up(the labels whose XOR has that value in bit b, and `absent` for the others).
    template <class AddUp>
    static INLINE Vec by_xor_bit(const Belief& belief, int value, float absent, AddUp&& add_up) {
        Vec result = splat(1);
        _Pragma("GCC unroll 2") for (int bit = 0; bit < HALF; ++bit) {
            Belief some = BY_PARTS(r, (watched(r, true) >> bit & 1) == value ? belief.part[r] : splat(absent));
            result = labels_of(0) == bit ? add_up(some) : result;
        }
        return result;
    }
    static INLINE Vec probability_of_xor(const Belief& belief, int value) {
        return by_xor_bit(belief, value, 0, [](const Belief& some) INLINED { return sum(some); });
    }
    static APART Vec log_probability_of_xor(const Belief& log_belief, int value) {
        return by_xor_bit(within(log_belief, -LOG_ZERO), value, -ENDLESS, [](const Belief& some) INLINED {
            return largest(some) + log(sum(max_normalised(some).map([](Vec x) { return bounded_exp(x); })));
        });
    }

    // The likeliest label, or the XOR of its two halves; UNDECIDED if a tie leaves that open.
    static INLINE Ints likeliest(const Belief& log_belief, bool xor_only) {
        const Vec top = largest(log_belief);
        Ints seen{};  // the bits that are one in some winner, and above them those that are zero in some
        FOR_PARTS(r, {
            const Ints label = watched(r, xor_only);
            seen |= (log_belief.part[r] == top) & (label | (label ^ (Q - 1)) * Q);
        });
        seen = bits_of_any(seen);
        return (seen & seen >> log2_of(Q)) == 0 ? seen & (Q - 1) : splat_int(UNDECIDED);
    }

    // The label, or the XOR of its two halves, that has the majority; UNDECIDED if none has.
    static INLINE Ints decide(Belief belief, bool xor_only) {
        const Vec threshold = sum(belief) * MAJORITY;
        Ints winner{};
        auto look_at = [&](int r) INLINED {
            winner |= (belief.part[r] > threshold) & (watched(r, xor_only) | UNDECIDED);
        };
        if (HAS_XOR && xor_only) {
            for_constants<HALF>([&](auto bit) INLINED {
                constexpr int BOTH = 1 << bit | 1 << (bit + HALF);
                belief = belief + flipped<BOTH % RUN>(belief, BOTH / RUN);
            });
            // Every XOR is among the labels whose upper half is zero.
            UNROLL for (int r = 0; r * RUN < XORS; ++r) look_at(r);
        } else {
            FOR_PARTS(r, look_at(r));
        }
        return bits_of_any(winner) ^ UNDECIDED;
    }
};

}  // namespace twr
