// The check nodes on bits: sum-product with a floor and without, and min-sum.
#pragma once

#include "tanner_state.hpp"

namespace twr {

template <bool IS_LINEAR>
class BitChecks : public TannerState<Bits, IS_LINEAR> {
protected:
    using Form = Bits;
    using Belief = Form::Belief;
    using Base = TannerState<Form, IS_LINEAR>;
    using Base::Base, Base::IN_PLACE, Base::job, Base::graph, Base::totals, Base::messages, Base::frame_scale;
    using Base::extrinsics, Base::incoming, Base::from_left, Base::min_check_probability;
    using Base::is_scaled, Base::pass_on, Base::refresh_totals, Base::update, Base::vectors;

    APART void update_checks(int iteration, Ints active) {
        if constexpr (!IS_LINEAR) {
            const bool is_uniform = job.edge_weights.column_stride == 0 && job.damping.column_stride == 0;
            if (job.max_log && is_uniform && job.damping.at(iteration, 0) == 0) return min_sum(iteration, active);
        }
        const int32_t* start = graph.check_start.data();
        for (Index check = 0, checks = graph.checks; check < checks; ++check) {
            const int begin = start[check], degree = start[check + 1] - begin;
            if (!is_scaled()) {
                refresh_totals(begin, begin + degree);
                // GCC 8 crashes where a generic lambda leaves `this` implicit.
                with_degree(degree, [&](auto known) INLINED {
                    this->template update_by_tanh<known>(begin, degree, iteration, active);
                });
            } else if constexpr (!IS_LINEAR) {
                if (job.max_log) update_by_minima<false>(begin, degree, iteration, active);
                else update_by_minima<true>(begin, degree, iteration, active);
            }
        }
    }

private:
    static constexpr float NEGLIGIBLE = 17;  // e^-17 is lost beside 1, and five such factors still fit float32

    template <int DEGREE, class Body>
    static INLINE void for_edges(int degree, Body&& body) {
        if constexpr (DEGREE > 0) {
            UNROLL for (int j = 0; j < DEGREE; ++j) body(j);
        } else {
            for (int j = 0; j < degree; ++j) body(j);
        }
    }

    // Each bit hears all the others: products from the left and from the right need no division.
    template <int DEGREE>
    INLINE void update_by_tanh(int begin, int any_degree, int iteration, Ints active) {
        const int degree = DEGREE ? DEGREE : any_degree;
        Belief own_in[DEGREE + 1], own_left[DEGREE + 1];
        const int32_t* variable = graph.edge_variable.data() + begin;
        Belief *total = totals.data(), *__restrict message = messages.data() + begin, *heard = extrinsics.data();
        Belief* __restrict in = DEGREE ? own_in : incoming.data();
        Belief* __restrict left = DEGREE ? own_left : from_left.data();
        const Mixer mixed(job, iteration, begin);
        const bool in_place = IN_PLACE && job.layered;
        // Two loops, since in one the chain of an edge would be too long to overlap with the next.
        for_edges<DEGREE>(degree, [&](int j) INLINED {
            if (DEGREE == 0 && in_place) heard[j] = total[variable[j]] - message[j];
            if constexpr (IS_LINEAR) in[j] = Form::spectrum_without(total[variable[j]], message[j]);
            else in[j] = Form::spectrum_of_log(total[variable[j]] - message[j]);
        });
        Belief running = Belief::all(1);
        for_edges<DEGREE>(degree, [&](int j) INLINED { left[j] = running, running = running * in[j]; });
        min_check_probability = min(min_check_probability, Form::probability_of_zero(running));
        running = Belief::all(1);
        // With the degree compiled in, all stores come last, so that no load has to wait for one.
        Belief fresh[DEGREE + 1];
        for_edges<DEGREE>(degree, [&](int from_right) INLINED {
            const int j = degree - 1 - from_right;
            Belief others = left[j] * running;
            running = running * in[j];
            if constexpr (IS_LINEAR) fresh[DEGREE ? j : 0] = Form::from_spectrum(others);
            else fresh[DEGREE ? j : 0] = mixed(j, Form::log_from_spectrum(others), message[j]);
            if constexpr (DEGREE == 0) update(message[j], active, fresh[0]);
        });
        if constexpr (DEGREE == 0) {
            pass_on(begin, degree, active);
        } else {
            if (in_place) {
                UNROLL for (int j = 0; j < DEGREE; ++j) {
                    update(total[variable[j]], active, total[variable[j]] - message[j] + fresh[j]);
                }
            }
            UNROLL for (int j = 0; j < DEGREE; ++j) update(message[j], active, fresh[j]);
        }
    }

    // update_by_minima<false> where all edges have one weight and no damping.
    INLINE void min_sum(int iteration, Ints active) {
        const float weight = job.edge_weights.at(iteration, 0);
        const bool is_plain = job.offset == 0 && weight == 1 && !any(~active);
        const int32_t* start = graph.check_start.data();
        for (Index check = 0; check < graph.checks;) {
            with_degree(start[check + 1] - start[check], [&](auto known) INLINED {
                check = is_plain ? this->template min_sum_from<known, true>(check, weight, active)
                                 : this->template min_sum_from<known, false>(check, weight, active);
            });
        }
    }

    // Goes on for as long as the checks have one degree, and gives the next.
    // IS_PLAIN: there is no offset or weight, and no frame has stopped.
    template <int DEGREE, bool IS_PLAIN>
    APART Index min_sum_from(Index check, float weight, Ints active) {
        const int32_t *start = graph.check_start.data(), *variable = graph.edge_variable.data() + start[check];
        const int degree = DEGREE ? DEGREE : start[check + 1] - start[check];
        const Vec offset = divide(splat(job.offset), frame_scale);
        Vec *total = vectors(totals), *message = vectors(messages) + start[check];
        const bool is_layered = job.layered;
        auto put = [&](Vec& target, Vec value) INLINED {
            if constexpr (IS_PLAIN) target = value;
            else write_where(active, target, value);
        };
        for (const Index checks = graph.checks; check < checks && start[check + 1] - start[check] == degree; ++check) {
            Vec own_in[DEGREE + 1], *in = DEGREE ? own_in : vectors(extrinsics);
            Vec own_left[DEGREE + 1], *left = DEGREE ? own_left : vectors(from_left);
            Vec least = splat(MESSAGE_LIMIT);
            Ints signs{};
            for_edges<DEGREE>(degree, [&](int j) INLINED {
                in[j] = total[variable[j]] - message[j];
                left[j] = least, least = min(least, abs(in[j])), signs ^= Ints(in[j]);
            });
            for_edges<DEGREE>(degree, [&](int from_right) INLINED {
                const int j = degree - 1 - from_right;
                Vec size = from_right ? min(left[j], least) : left[j];
                least = from_right ? min(least, abs(in[j])) : abs(in[j]);
                if constexpr (!IS_PLAIN) size = max(size - offset, Vec{}) * weight;
                const Vec fresh = with_sign(size, signs ^ Ints(in[j]));
                put(message[j], fresh);
                if (is_layered) put(total[variable[j]], in[j] + fresh);
            });
            variable += degree, message += degree;
        }
        return check;
    }

    // The two smallest magnitudes of some LLRs, and the product of their signs.
    struct Minima {
        Vec least = splat(MESSAGE_LIMIT), second = least;
        Ints signs{};

        INLINE void add(Vec llr) {
            second = min(second, max(least, abs(llr)));
            least = min(least, abs(llr));
            signs ^= Ints(llr);
        }
    };

    static INLINE Vec with_sign(Vec x, Ints sign) { return Vec(Ints(x) ^ (sign & INT32_MIN)); }

    // A bit hears the weakest of the others. The exact rule is weaker still, by the log of the odds of a broken
    // check over those of that one bit. Those lie between 1 and the degree, so no LLR is too large for them.
    template <bool EXACT>
    APART void update_by_minima(int begin, int degree, int iteration, Ints active) {
        const int32_t* variable = graph.edge_variable.data() + begin;
        const Vec *total = vectors(totals), *message = vectors(messages) + begin;
        Vec* __restrict in = vectors(extrinsics);
        Minima minima;
        for (int j = 0; j < degree; ++j) minima.add(in[j] = total[variable[j]] - message[j]);
        const Vec least = minima.least, second = minima.second;
        // Each edge's odds, over those of the second weakest. On a tie all edges count as the others do.
        auto is_weakest = [&](int j) { return abs(in[j]) < second; };
        auto ratio = [&](Vec gap) { return bounded_exp(clamp(gap * frame_scale, -NEGLIGIBLE, 0)); };
        auto odds = [&](int j) { return ratio(second - abs(in[j])); };
        const Vec step = ratio(least - second), both_wrong = ratio(-2 * least), both_of_rest = ratio(-2 * second);
        auto either = [](Vec a, Vec b, Vec both) { return divide(a + b, 1 + a * b * both); };
        Vec *__restrict left = vectors(from_left), running{}, without_weakest{};
        for (int j = 0; EXACT && j < degree; ++j) {
            const Vec own = odds(j);
            left[j] = running;
            running = either(running, is_weakest(j) ? splat(1) : own * step, both_wrong);
            without_weakest = either(without_weakest, is_weakest(j) ? Vec{} : own, both_of_rest);
        }
        const Mixer mixed(job, iteration, begin);
        const Vec offset = divide(splat(job.offset), frame_scale);
        running = Vec{};
        for (int j = degree - 1; j >= 0; --j) {
            Vec loss = offset;
            if constexpr (EXACT) {
                const Vec others = is_weakest(j) ? without_weakest : either(left[j], running, both_wrong);
                loss = divide(log(max(others, splat(1))), frame_scale);
                running = either(running, is_weakest(j) ? splat(1) : odds(j) * step, both_wrong);
            }
            const Vec size = max((is_weakest(j) ? second : least) - loss, Vec{});
            const Vec fresh = with_sign(size, minima.signs ^ Ints(in[j]));
            update(messages[begin + j], active, mixed(j, {fresh}, messages[begin + j]));
        }
        pass_on(begin, degree, active);
    }
};

}  // namespace twr
