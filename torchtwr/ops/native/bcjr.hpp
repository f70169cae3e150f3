// BCJR for one tile of frames. It mirrors ops/trellis/reference.py.
#pragma once

#include "trellis.hpp"

namespace twr {

// Steps is a TrellisWorker with `step_forward` and `step_back`: AnySteps, ButterflySteps or PlainSteps.
template <class Steps>
class BcjrWorker : public Steps {
public:
    explicit BcjrWorker(const BcjrJob& job) : Steps(job), job(job) {}

    // Only one segment's forward metrics are held. Those of the others are worked out again from their first.
    void operator()(typename Steps::Frames tile) {
        this->load(tile);
        Number *after = backward.data(), *before = after + states, sure = Number::one();
        if constexpr (Number::IS_PLAIN) sure = Number::top();
        this->begin(starts.data(), sure);
        for (Index segment = 0; segment + 1 < segments; ++segment) go_forward(segment, false);
        for (Index s = 0; s < states; ++s) after[s] = section.steps_to_end[s] == 0 ? sure : Number::zero();
        for (Index segment = segments - 1; segment >= 0; --segment) {
            go_forward(segment, true);
            const Index first = segment * span;
            for (Index step = std::min(first + span, steps) - 1; step >= first; --step, std::swap(after, before)) {
                const Number* reached = &forward[(step - first) * kept];
                if (step % FETCHED_STEPS == 0 && !tile.places) fetch_ahead(tile, step);
                this->drop_pruned(reached + kept, after);
                if (const Index done = steps - 1 - step; done && !(done & rescale_mask)) Number::rescale(after, states);
                this->step_back(step, reached, after, before);
            }
        }
        if constexpr (Number::IS_PLAIN) this->check_and_convert(tile);
        tile.store(this->priors.data(), job.input_extrinsics, steps * this->prior_width);
        if (job.output_extrinsics) tile.store(this->beliefs.data(), job.output_extrinsics, steps * this->belief_width);
    }

private:
    using Number = typename Steps::Number;
    using Steps::section, Steps::states, Steps::steps, Steps::survivors;
    static constexpr Index FETCHED_STEPS = 4;

    // Steps to a segment. Forward metrics that outgrow the caches are quicker to work out twice than to fetch. Plain
    // numbers are fetched ahead, so the level-3 cache will do.
    static Index span_of(Index steps, Index states) {
        const Index bytes = states / Number::RUN * sizeof(Number);
        if (steps * bytes <= (Number::IS_PLAIN ? 10 : 4) << 20) return steps;
        return std::max<Index>(1 + __builtin_sqrt(steps) / 3, (100 << 10) / bytes);
    }

    const BcjrJob& job;
    const Index kept = states / Number::RUN;  // the room of one step in `forward`
    const Index span = span_of(steps, states), segments = (steps + span - 1) / span;
    const Index rescale_mask =
        survivors < states ? 0 : Number::steps_between_rescaling(section.inputs, section.streams()) - 1;
    Scratch<Number> starts{segments * states}, forward{(span + 1) * kept}, backward{2 * states}, recent{2 * states};

    // Asks for a few steps' share of the memory that the tile will write, and that the next one will read.
    INLINE void fetch_ahead(typename Steps::Frames tile, Index step) const {
        auto fetch = [&](const float* batch, Index first, Index width) INLINED {
            const uintptr_t share = uintptr_t(batch) + (first * steps + step * WIDTH) * width * sizeof(float);
            const uintptr_t end = share + FETCHED_STEPS * width * sizeof(Vec);
            for (uintptr_t at = share; at < end; at += 64) __builtin_prefetch((void*)at, 0, 2);
        };
        fetch(job.input_extrinsics, tile.first, this->prior_width);
        if (job.output_extrinsics) fetch(job.output_extrinsics, tile.first, this->belief_width);
        fetch(job.beliefs, tile.first + WIDTH, this->belief_width);
    }

    // Keeps the metrics of every step, or only those that the next segment starts from.
    APART void go_forward(Index segment, bool keeps_all) {
        const bool in_place = keeps_all && !Number::IS_PLAIN;
        Number *from = in_place ? forward.data() : recent.data(), *to = from + states;
        std::copy_n(&starts[segment * states], states, from);
        for (Index step = segment * span, end = std::min(step + span, steps); step < end; ++step) {
            this->step_forward(step, from, to, &forward[(step - segment * span) * kept]);
            if (((step + 1) & rescale_mask) == 0) Number::rescale(to, states);
            if (in_place) from = std::exchange(to, to + states);
            else std::swap(from, to);
        }
        if (!keeps_all) std::copy_n(from, states, &starts[(segment + 1) * states]);
    }
};

// A step on any section, edge by edge.
template <class AnyNumber>
class AnySteps : public TrellisWorker<AnyNumber> {
protected:
    using Number = AnyNumber;
    using Base = TrellisWorker<Number>;
    using Base::belief_width, Base::beliefs, Base::features, Base::llr, Base::prior_width, Base::priors;
    using Base::section, Base::states, Base::steps, Base::survivors;

    explicit AnySteps(const BcjrJob& job) : Base(job), job(job) {
        for (Index e = 0; e < edges; ++e) {
            arrivals[e] = {section.arrivals[e].state, section.arrivals[e].kind};
            departures[e] = {section.next_state[e], section.edge_kind[e]};
            ends[e] = {by_kind.items[e] / section.inputs, section.next_state[by_kind.items[e]]};
        }
    }

    INLINE void step_forward(Index step, const Number* from, Number* to, Number*) {
        advance(step, arrivals.data(), from, to);
        if (survivors < states) prune(to, steps - step - 1);
    }

    // The extrinsics replace the step's priors and beliefs, which `features` holds by then.
    INLINE void step_back(Index step, const Number* reached, const Number* after, Number* before) {
        advance(step, departures.data(), after, before);
        leave_out_each_stream(reached, after);
        const Index inputs = section.inputs, q = section.q;
        write_extrinsic(0, inputs, &priors[step * prior_width]);
        for (Index output = 0; job.output_extrinsics && output < section.outputs; ++output) {
            write_extrinsic(inputs + output * q, q, &beliefs[step * belief_width + output * (llr ? 1 : q)]);
        }
    }

    INLINE void drop_pruned(const Number* reached, Number* metrics) const {
        for (Index s = 0; survivors < states && s < states; ++s) {
            metrics[s] = metrics[s].where(reached[s].to_log() > LOG_ZERO / 2, Number::zero());
        }
    }

private:
    // Two factors, each from its own array.
    struct Product {
        Place<Number> left, right;
        INLINE Number of(const Number* lefts, const Number* rights) const { return left.in(lefts) * right.in(rights); }
    };

    const BcjrJob& job;
    const Index edges = states * section.inputs;
    const Buckets by_kind{section.edge_kind, section.kinds}, by_feature{section.kind_features, section.features()};
    Scratch<Product> arrivals{edges}, departures{edges};  // [states, inputs]: the far state and the branch
    Scratch<Product> ends{edges};                         // by kind: the forward and the backward metric
    Scratch<Number> branches{section.kinds}, others{section.kinds * section.streams()};
    Scratch<Vec> ranks{states};

    APART void advance(Index step, const Product* edge, const Number* from, Number* __restrict to) {
        this->weigh_branches(step, branches.data());
        const Index inputs = section.inputs;
        const Number* branch = branches.data();
        for (Index s = 0, count = states; s < count; ++s, edge += inputs) {
            to[s] = sum_of<Number>(inputs, [&](Index i) INLINED { return edge[i].of(from, branch); });
        }
    }

    void prune(Number* metrics, Index steps_left) {
        for (Index s = 0; s < states; ++s) ranks[s] = metrics[s].to_log();
        Base::prune(ranks.data(), steps_left);
        for (Index s = 0; s < states; ++s) metrics[s] = metrics[s].where(ranks[s] > LOG_ZERO / 2, Number::zero());
    }

    // The paths through each kind of branch, without one stream's belief. It may be zero, so it is not divided out.
    INLINE void leave_out_each_stream(const Number* reached, const Number* after) {
        const Index streams = section.streams();
        const Number* known = features.data();
        const int32_t *feature = section.kind_features.data(), *start = by_kind.start.data();
        const Product* all_ends = ends.data();
        const bool only_inputs = !job.output_extrinsics;
        Number* __restrict without = others.data();
        for (Index kind = 0, kinds = section.kinds; kind < kinds; ++kind, feature += streams, without += streams) {
            const Product* edge = all_ends + start[kind];
            Number left =
                sum_of<Number>(start[kind + 1] - start[kind], [&](Index i) { return edge[i].of(reached, after); });
            if (only_inputs) {
                for (Index stream = 1; stream < streams; ++stream) left = left * known[feature[stream]];
                without[0] = left;
                continue;
            }
            for (Index stream = 0; stream < streams; left = left * known[feature[stream++]]) without[stream] = left;
            Number right = known[feature[streams - 1]];
            for (Index stream = streams - 2; stream >= 0; right = right * known[feature[stream--]]) {
                without[stream] = without[stream] * right;
            }
        }
    }

    APART void write_extrinsic(Index first_feature, Index labels, Vec* target) const {
        const Number* terms = others.data();
        write_belief(labels, llr, target, [&](Index label) INLINED {
            const int32_t* members = by_feature.of(first_feature + label);
            return sum_of<Number>(by_feature.size(first_feature + label), [&](Index i) { return terms[members[i]]; });
        });
    }
};

}  // namespace twr
