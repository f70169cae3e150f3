// A vector of floats as wide as the instruction set that this file is compiled for.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

#include "jobs.hpp"

#define INLINED __attribute__((always_inline))  // for a lambda
#define INLINE inline INLINED
// Inlined, it would slow the loops around it, or be compiled many times over.
#define APART __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")

namespace twr {

#if defined(__AVX512F__)
constexpr int WIDTH = 16;
#define X86(operation) _mm512_##operation##_ps
#elif defined(__AVX2__)
constexpr int WIDTH = 8;
#define X86(operation) _mm256_##operation##_ps
#else
constexpr int WIDTH = 4;
#if defined(__SSE2__)
#define X86(operation) _mm_##operation##_ps
#endif
#endif

constexpr int REGISTERS = WIDTH == 16 ? 32 : 16;

using Vec = float __attribute__((vector_size(4 * WIDTH)));
using Ints = int32_t __attribute__((vector_size(4 * WIDTH)));  // comparisons give 0 or -1

// Lane by lane. GCC 8 lacks the built-in.
#if defined(__clang__) || __GNUC__ >= 9
#define CONVERT(x, To) __builtin_convertvector(x, To)
#else
template <class To, class From>
INLINE To converted(From x) {
    To result;
    for (int lane = 0; lane < WIDTH; ++lane) result[lane] = x[lane];
    return result;
}
#define CONVERT(x, To) converted<To>(x)
#endif

INLINE Vec splat(float x) { return x - Vec{}; }
INLINE Ints splat_int(int32_t x) { return x + Ints{}; }
INLINE Vec read(const float* unaligned) {
    Vec values;
    std::memcpy(&values, unaligned, sizeof(Vec));
    return values;
}
INLINE void write(float* unaligned, Vec values) { std::memcpy(unaligned, &values, sizeof(Vec)); }
INLINE void write_where(Ints mask, Vec& target, Vec values) {
#if defined(__AVX512F__)
    _mm512_mask_store_ps(&target, _mm512_movepi32_mask(__m512i(mask)), values);
#else
    target = mask ? values : target;
#endif
}
INLINE Vec abs(Vec x) { return Vec(Ints(x) & INT32_MAX); }

#ifdef X86
INLINE Vec max(Vec a, Vec b) { return X86(max)(a, b); }
INLINE Vec min(Vec a, Vec b) { return X86(min)(a, b); }
#else
INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
#endif
INLINE Vec clamp(Vec x, float low, float high) { return min(max(x, splat(low)), splat(high)); }

INLINE Vec divide(Vec a, Vec b) {
#if defined(__AVX512F__)
    // A 512-bit division takes several times as long as an estimate and one Newton step.
    const Vec inverse = _mm512_rcp14_ps(b), estimate = a * inverse;
    return estimate + inverse * (a - estimate * b);
#else
    return a / b;
#endif
}

using Bytes = uint8_t __attribute__((vector_size(WIDTH)));

// Of values from 0 to 255. Without AVX-512, GCC would convert them one by one.
INLINE Bytes to_bytes(Ints x) {
#if defined(__SSE2__) && !defined(__AVX512F__)
    __m128i halves[2] = {};
    std::memcpy(halves, &x, sizeof(x));
    const __m128i words = _mm_packs_epi32(halves[0], halves[1]), packed = _mm_packus_epi16(words, words);
    Bytes bytes;
    std::memcpy(&bytes, &packed, sizeof(bytes));
    return bytes;
#else
    return CONVERT(x, Bytes);
#endif
}

struct Complex {
    Vec re, im;
    static INLINE Complex at(const float* parts) { return {splat(parts[0]), splat(parts[1])}; }  // in every lane
    INLINE Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
    INLINE Complex operator*(Complex z) const { return {re * z.re - im * z.im, re * z.im + im * z.re}; }
    INLINE Complex conj() const { return {re, -im}; }
    INLINE Vec norm() const { return re * re + im * im; }
};

INLINE bool any(Ints mask) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif defined(X86)
    return X86(movemask)(Vec(mask != 0));
#else
    int32_t bits = 0;
    for (int lane = 0; lane < WIDTH; ++lane) bits |= mask[lane];
    return bits != 0;
#endif
}

template <class T>
INLINE void prefetch(const T* items, Index count = 1) {
    for (size_t at = 0; at < count * sizeof(T); at += 64) __builtin_prefetch(reinterpret_cast<const char*>(items) + at);
}

template <class Body, int... EACH>
INLINE void for_constants(Body&& body, std::integer_sequence<int, EACH...>) {
    (body(std::integral_constant<int, EACH>{}), ...);
}

// Calls body(0), ..., body(COUNT - 1) with arguments that are compile-time constants.
template <int COUNT, class Body>
INLINE void for_constants(Body&& body) {
    for_constants(body, std::make_integer_sequence<int, COUNT>{});
}

template <class Pattern, class V, int... LANE>
INLINE V shuffle(V a, V b, std::integer_sequence<int, LANE...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Pattern::source(LANE)...);
#else
    return __builtin_shuffle(a, b, Ints{Pattern::source(LANE)...});
#endif
}

// Lane i of the result is lane Pattern::source(i) of a and b laid end to end.
template <class Pattern, class V>
INLINE V shuffle(V a, V b) {
    return shuffle<Pattern>(a, b, std::make_integer_sequence<int, WIDTH>{});
}

template <int... LANE>
constexpr Ints lane_numbers(std::integer_sequence<int, LANE...>) {
    return Ints{LANE...};
}
constexpr Ints LANES = lane_numbers(std::make_integer_sequence<int, WIDTH>{});

constexpr float ENDLESS = __builtin_inff();
constexpr float LN2 = 0.69314718056f;
constexpr float LOG_ZERO = -1e30f;     // as in _util/labels.py
constexpr float ROUNDER = 12582912.f;  // 1.5 * 2^23: in a sum with it, the low bits hold the nearest integer

using Unsigned = uint32_t __attribute__((vector_size(4 * WIDTH)));

// A minimax fit to 2^f on [-1/2, 1/2], good to 1e-7.
INLINE Vec power_of_two(Vec f) {
    return 1 +
           f * (0.693146978f + f * (0.240222421f + f * (0.0555073375f + f * (0.00967151286f + f * 0.00132647271f))));
}

// A positive normal x is mantissa_of(x) * 2^exponent_of(x), with the mantissa in [1, 2).
INLINE Vec mantissa_of(Vec x) { return Vec((Ints(x) & 0x007fffff) | 0x3f800000); }
INLINE Vec exponent_of(Vec x) { return CONVERT((Ints(x) >> 23) - 127, Vec); }

// x * 2^octaves for whole octaves <= 0.
INLINE Vec scaled_down(Vec x, Vec octaves) {
#if defined(__AVX512F__)
    return _mm512_scalef_ps(x, octaves);
#else
    return x * Vec(Unsigned(max(octaves, splat(-127)) + (ROUNDER + 127)) << 23);
#endif
}

// 2^SHIFT * e^x for x <= 88 - SHIFT ln 2. It levels off at 2^-125, where float32 ends.
template <int SHIFT = 0>
INLINE Vec bounded_exp(Vec x) {
    const Vec octaves = max(x * (1 / LN2), splat(-125 - SHIFT)), rounded = octaves + (ROUNDER + SHIFT);
    return Vec(Unsigned(power_of_two(octaves - (rounded - (ROUNDER + SHIFT)))) + (Unsigned(rounded) << 23));
}

// The same, but 0 below that, so that what is ruled out stays so.
template <int SHIFT = 0>
INLINE Vec exp(Vec x) {
    return x < (-125 - SHIFT) * LN2 ? Vec{} : bounded_exp<SHIFT>(x);
}

// ln(a / b) for positive normal a and b, to about 1e-7. The bits of a float are roughly its logarithm, which
// gives the octaves between them; the rest is the series of 2 atanh.
INLINE Vec log_ratio(Vec a, Vec b) {
    // Unsigned, since the lanes of a frame that is left out may hold anything.
    const Ints octaves = Ints(Unsigned(a) - Unsigned(b) + (1 << 22)) >> 23;
    const Vec near = Vec(Unsigned(b) + (Unsigned(octaves) << 23)), s = divide(a - near, a + near), s2 = s * s;
    return CONVERT(octaves, Vec) * LN2 + s * (2 + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7))));
}
INLINE Vec log(Vec x) { return log_ratio(x, splat(1)); }

// ln(e^a + e^b) for finite a and b. The polynomial is a minimax fit to ln(1 + z) on [0, 1], good to 2e-7.
INLINE Vec log_add(Vec a, Vec b) {
    const Vec z = bounded_exp(Vec(Ints(a - b) | INT32_MIN));
    const Vec tail = -0.225897952f + z * (0.134674433f + z * (-0.055145117f + z * 0.0107644882f));
    return max(a, b) + z * (0.999981138f + z * (-0.499471782f + z * (0.328242186f + z * tail)));
}

// sums[i] = ln Σ_j e^term(i, j) for i < width and j < count, or the maximum if not EXACT. The terms are finite.
// Each stage is a long chain of dependent steps, so several sums go through it side by side.
template <bool EXACT, class Term>
INLINE void log_sums(Index width, Index count, Vec* sums, Term&& term) {
    auto side_by_side = [&](Index first, auto size) {
        constexpr int SIZE = size;
        Vec largest[SIZE], sum[SIZE] = {};
        if (EXACT && count == 2) {
            UNROLL for (int i = 0; i < SIZE; ++i) sum[i] = log_add(term(first + i, 0), term(first + i, 1));
            UNROLL for (int i = 0; i < SIZE; ++i) sums[first + i] = sum[i];
            return;
        }
        UNROLL for (int i = 0; i < SIZE; ++i) largest[i] = term(first + i, 0);
        for (Index j = 1; j < count; ++j) {
            UNROLL for (int i = 0; i < SIZE; ++i) largest[i] = max(largest[i], term(first + i, j));
        }
        if (EXACT && count > 1) {
            for (Index j = 0; j < count; ++j) {
                UNROLL for (int i = 0; i < SIZE; ++i) sum[i] += bounded_exp(term(first + i, j) - largest[i]);
            }
            UNROLL for (int i = 0; i < SIZE; ++i) largest[i] += log(sum[i]);
        }
        UNROLL for (int i = 0; i < SIZE; ++i) sums[first + i] = largest[i];
    };
    Index first = 0;
    for (; first + 4 <= width; first += 4) side_by_side(first, std::integral_constant<int, 4>{});
    // The rest goes in twos; the last may overlap the one before, so no term may read `sums`.
    for (; first < width && width > 1; first += 2) {
        side_by_side(first + 2 > width ? width - 2 : first, std::integral_constant<int, 2>{});
    }
    if (width == 1) side_by_side(0, std::integral_constant<int, 1>{});
}

INLINE Vec largest_of(const Vec* values, Index count) {
    Vec even = values[0], odd = values[count - 1];
    for (Index i = 1; i + 1 < count; i += 2) even = max(even, values[i]), odd = max(odd, values[i + 1]);
    return max(even, odd);
}

INLINE void subtract_largest(Vec* values, Index count) {
    const Vec largest = largest_of(values, count);
    for (Index i = 0; i < count; ++i) values[i] = max(values[i] - largest, splat(LOG_ZERO));
}

}  // namespace twr
