// The messages of one tile of frames on a Tanner graph, and their totals at the variables.
#pragma once

#include "beliefs.hpp"

namespace twr {

// The linear domain has sum-product with a floor, and no exp or log inside the iterations. The log domain has the
// same with weights, and min-sum or sum-product without a floor, divided by a scale of each frame's own.
template <class Form, bool IS_LINEAR>
class TannerState {
protected:
    using Belief = typename Form::Belief;
    static constexpr int PARTS = Form::PARTS;
    static constexpr bool IS_BIT = Form::VALUES == 1;
    // Whether the layered schedule can update a total in place. A bit's ratio may have been cut.
    static constexpr bool IN_PLACE = !(IS_LINEAR && IS_BIT);
    static constexpr int MESSAGES_PER_PRODUCT = 5;  // that many at the floor still fit float32

    const TannerJob& job;
    const Graph& graph;
    const bool has_floor = job.needs_log_domain != nullptr;
    Scratch<Belief> log_channel, channel, totals, messages;
    Scratch<Belief> extrinsics, incoming, from_left;  // work space for the edges of a bundle of checks
    Vec frame_scale;  // without a floor, what a log belief of one stands for
    Ints is_wide;     // and whether the frame's beliefs are so unlike in size that one is lost beside another
    Vec min_check_probability;  // with a floor, the least probability that a check holds in this iteration

public:
    explicit TannerState(const TannerJob& job)
        : job(job), graph(job.graph), log_channel(graph.variables), channel(graph.variables), totals(graph.variables),
          messages(graph.edges + LOOK_AHEAD), extrinsics(graph.widest_bundle), incoming(graph.widest_bundle),
          from_left(graph.widest_bundle) {}

protected:
    static Vec* vectors(Scratch<Belief>& beliefs) { return reinterpret_cast<Vec*>(beliefs.data()); }

    // Beliefs of several vectors outgrow the level-2 cache. For single ones it would cost more than it saves.
    static INLINE void prefetch(const Belief* belief) {
        if (sizeof(Belief) > sizeof(Vec)) twr::prefetch(belief);
    }

    bool is_scaled() const { return !IS_LINEAR && !has_floor; }

    static INLINE void update(Belief& belief, Ints active, const Belief& fresh, bool is_all = false) {
        // A tile of one frame stops with it.
        if (Form::RUN == WIDTH || is_all) belief = fresh;
        else if constexpr (IS_BIT) write_where(active, belief.part[0], fresh.part[0]);
        else belief = fresh.where(active, belief);
    }

    // At first all checks of a variable hear the same, so its total holds the spectrum of that.
    bool starts_from_spectra() const { return IS_LINEAR && !IS_BIT && !job.state && !job.layered; }

    template <class Combine>
    INLINE Belief fold_messages(Belief result, int begin, int end, Combine&& combine) const {
        const int32_t* edge = graph.variable_edges.data();
        const Belief* message = messages.data();
        // For a bit the loop would cost more than the arithmetic.
        if (IS_BIT && (end - begin == 2 || end - begin == 3)) {
            result = combine(combine(result, message[edge[begin]]), message[edge[begin + 1]]);
            return end - begin == 2 ? result : combine(result, message[edge[begin + 2]]);
        }
        for (int i = begin; i < end; ++i) {
            prefetch(&message[edge[i + LOOK_AHEAD]]);
            result = combine(result, message[edge[i]]);
        }
        return result;
    }

    INLINE Belief times_messages(const Belief& product, int begin, int end) const {
        return fold_messages(product, begin, end, [](const Belief& a, const Belief& b) INLINED { return a * b; });
    }

    INLINE Belief log_extrinsic(Index v) const {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        Belief sum = Belief::all(0), product = Belief::all(1);
        if constexpr (!IS_LINEAR) {
            return fold_messages(sum, begin, end, [](const Belief& a, const Belief& b) INLINED { return a + b; });
        }
        // Whole octaves move from the product to the sum before it can leave the range of float32.
        int i = begin;
        for (; i + MESSAGES_PER_PRODUCT < end; i += MESSAGES_PER_PRODUCT) {
            product = times_messages(product, i, i + MESSAGES_PER_PRODUCT);
            sum = sum + BY_PARTS(r, exponent_of(product.part[r]));
            product = BY_PARTS(r, mantissa_of(product.part[r]));
        }
        Belief rest = times_messages(product, i, end).logarithm();
        return i == begin ? rest : rest + sum * LN2;
    }

    APART Belief log_extrinsic_apart(Index v) const { return log_extrinsic(v); }

    int degree_of(Index v) const { return graph.variable_start[v + 1] - graph.variable_start[v]; }

    APART Belief total_by_logs(Index v) const {
        if constexpr (!IS_BIT) return Form::linear(Form::max_normalised(log_channel[v] + log_extrinsic_apart(v)));
        // For a bit the whole octaves are enough of a logarithm.
        const int end = graph.variable_start[v + 1];
        Vec llr = log_channel[v].part[0], mantissa = splat(1);
        for (int i = graph.variable_start[v]; i < end; i += MESSAGES_PER_PRODUCT) {
            const int stop = std::min(i + MESSAGES_PER_PRODUCT, end);
            const Vec product = times_messages(Belief::all(mantissa), i, stop).part[0];
            llr += exponent_of(product) * LN2, mantissa = mantissa_of(product);
        }
        return Belief::all(exp(min(llr, splat(87))) * mantissa);
    }

    INLINE Belief linear_total(Index v) const {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        if (end - begin > Form::LINEAR_DEGREE) return Form::bounded(total_by_logs(v));
        // The messages go first: a ratio that had overflowed could not come back.
        Belief product = times_messages(IS_BIT ? Belief::all(1) : channel[v], begin, end);
        return Form::bounded(IS_BIT ? product * channel[v] : product);
    }

    APART void update_variables(int iteration, Ints active) {
        // Totals that were updated in place gather only rounding, unless a label had messages enough to underflow, or
        // a small term was lost beside a large one.
        constexpr int SAFE_DEGREE = 4, ITERATIONS_IN_PLACE = 16;
        const bool is_current = IN_PLACE && job.layered && iteration % ITERATIONS_IN_PLACE;
        const int known_up_to = is_current ? SAFE_DEGREE : -1;
        if (IS_LINEAR && graph.widest_variable <= known_up_to) return;
        if (!IS_LINEAR && is_current && job.max_log && !job.state && job.channel_weights.row_stride == 0) {
            if (!any(active &= is_wide)) return;
        }
        const Weights weights = job.channel_weights.from(iteration, 0);
        // A frame that has stopped keeps its totals. Mostly its messages give the same again, which spares the loads.
        const bool is_all = !IN_PLACE || (IS_LINEAR && !job.layered) || !any(~active);
        for (Index v = 0, variables = graph.variables; v < variables; ++v) {
            if constexpr (IS_BIT) {
                if (is_all && weights.column_stride == 0) v = update_bits(v, weights.at(0, 0));
            } else if constexpr (IS_LINEAR) {
                if (!job.layered) v = update_labels(v);
            }
            if (v == variables) break;
            if (IS_LINEAR && !IS_BIT && degree_of(v) <= known_up_to) continue;
            Belief total;
            if constexpr (IS_LINEAR) total = linear_total(v);
            else total = log_channel[v] * weights.at(0, v) + log_extrinsic(v);
            if (is_all) totals[v] = total;
            else update(totals[v], active, total);
        }
    }

    // The same in a tighter loop, for as long as the bits from v on have degree 3. Gives the first that has not.
    INLINE Index update_bits(Index v, float weight) {
        const int32_t *start = graph.variable_start.data(), *edge = graph.variable_edges.data() + start[v];
        const Belief *message = messages.data(), *own = IS_LINEAR ? channel.data() : log_channel.data();
        Belief* total = totals.data();
        for (const Index variables = graph.variables; v < variables && start[v + 1] - start[v] == 3; ++v, edge += 3) {
            const Belief &a = message[edge[0]], &b = message[edge[1]], &c = message[edge[2]];
            total[v] = IS_LINEAR ? Form::bounded(a * b * c * own[v]) : own[v] * weight + (a + b + c);
        }
        return v;
    }

    // Likewise for labels, for as long as the degree is from 2 to LINEAR_DEGREE.
    INLINE Index update_labels(Index v) {
        const int32_t *start = graph.variable_start.data(), *edge = graph.variable_edges.data() + start[v];
        const Belief *message = messages.data(), *own = channel.data();
        Belief* total = totals.data();
        for (const Index variables = graph.variables; v < variables; ++v) {
            const int degree = start[v + 1] - start[v];
            if (degree < 2 || degree > Form::LINEAR_DEGREE) break;
            Belief product = own[v] * message[edge[0]] * message[edge[1]];
            for (int i = 2; i < degree; ++i) product = product * message[edge[i]];
            total[v] = product, edge += degree;
        }
        return v;
    }

    // Under the layered schedule, brings the totals at these edges up to date, if they were not updated in place.
    INLINE void refresh_totals(int begin, int end) {
        if (!IS_LINEAR || !job.layered || (IN_PLACE && graph.widest_variable <= Form::LINEAR_DEGREE)) return;
        for (const int32_t *v = &graph.edge_variable[begin], *last = v + (end - begin); v < last; ++v) {
            if (IS_BIT) totals[*v] = linear_total(*v);
            else if (degree_of(*v) > Form::LINEAR_DEGREE) totals[*v] = total_by_logs(*v);
        }
    }

    // Under the layered schedule, takes a check's new messages and what it heard into the totals.
    INLINE void pass_on(int begin, int degree, Ints active) {
        if (!IN_PLACE || !job.layered) return;
        const int32_t* variable = graph.edge_variable.data() + begin;
        const Belief *message = messages.data() + begin, *heard = extrinsics.data();
        Belief* total = totals.data();
        for (int j = 0; j < degree; ++j) update(total[variable[j]], active, heard[j] + message[j]);
    }
};

// The arithmetic of an edge is one long chain. With the degree compiled in, the edges' chains overlap.
// Calls body(the degree as a constant, or 0 if it is not among those).
template <class Body>
INLINE void with_degree(int degree, Body&& body) {
    constexpr int LOWEST = 4, COUNT = 5;
    if (degree < LOWEST || degree >= LOWEST + COUNT) return body(std::integral_constant<int, 0>{});
    for_constants<COUNT>([&](auto more) INLINED {
        if (degree == LOWEST + more) body(std::integral_constant<int, LOWEST + more>{});
    });
}

// Weights a check's fresh messages, and mixes them with the old ones.
struct Mixer {
    const Weights weights, dampings;

    INLINE Mixer(const TannerJob& job, int iteration, int begin)
        : weights(job.edge_weights.from(iteration, begin)), dampings(job.damping.from(iteration, begin)) {}
    template <class Belief>
    INLINE Belief operator()(int j, const Belief& fresh, const Belief& old) const {
        const float damping = dampings.at(0, j);
        return fresh * (weights.at(0, j) * (1 - damping)) + old * damping;
    }
};

}  // namespace twr
