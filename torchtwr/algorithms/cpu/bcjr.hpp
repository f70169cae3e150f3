// BCJR on numbers of unlimited range, so it is exact at any SNR. It mirrors algorithms/trellis_torch.py.
#pragma once

#include "trellis.hpp"

namespace twr {

struct BcjrJob : TrellisJob {
    float *input_extrinsics, *output_extrinsics;  // shaped as priors and beliefs; the second may be null
};

template <class Number, class Sizes>
class BcjrWorker : public TrellisWorker<Number, Sizes> {
public:
    explicit BcjrWorker(const BcjrJob& job) : Base(job), job(job) {
        for (const Section::Arrival& in : section.arrivals) arrivals.push_back({in.state, in.kind});
        for (Index e = 0; e < edges; ++e) departures.push_back({section.next_state[e], section.edge_kind[e]});
        for (const int32_t e : by_kind.items) ends.push_back({e / section.inputs, section.next_state[e]});
    }

    // Only one segment's forward metrics are held. Those of the others are worked out again from their first.
    void operator()(Tile<> tile) {
        this->load(tile);
        this->begin(starts.data());
        for (Index segment = 0; segment < segments; ++segment) {
            go_forward(segment);
            if (segment + 1 < segments) std::copy_n(&forward[span * states], states, &starts[(segment + 1) * states]);
        }
        Number *after = backward.data(), *before = after + states;
        for (Index s = 0; s < states; ++s) after[s] = section.steps_to_end[s] == 0 ? Number::one() : Number::zero();
        for (Index segment = segments - 1; segment >= 0; --segment) {
            if (segment + 1 < segments) go_forward(segment);
            const Index first = segment * span;
            for (Index step = std::min(first + span, steps) - 1; step >= first; --step, std::swap(after, before)) {
                const Number* reached = &forward[(step - first) * states];
                if (step > first) prefetch(reached - states, std::min<Index>(states, 16));
                step_back(step, reached, after, before);
            }
        }
        tile.store(priors.data(), job.input_extrinsics, steps * prior_width);
        if (job.output_extrinsics) tile.store(beliefs.data(), job.output_extrinsics, steps * belief_width);
    }

private:
    using Base = TrellisWorker<Number, Sizes>;
    using Base::belief_width, Base::beliefs, Base::features, Base::llr, Base::prior_width, Base::priors;
    using Base::section, Base::states, Base::steps, Base::survivors;

    // Two factors, each from its own array. Offsets in bytes spare the innermost loops a multiplication.
    struct Product {
        Index left, right;
        Product(Index i, Index j) : left(i * sizeof(Number)), right(j * sizeof(Number)) {}
        INLINE Number of(const Number* lefts, const Number* rights) const {
            return at(lefts, left) * at(rights, right);
        }
        static INLINE Number at(const Number* values, Index offset) {
            return *reinterpret_cast<const Number*>(reinterpret_cast<const char*>(values) + offset);
        }
    };

    // Steps to a segment. Forward metrics that outgrow the caches are quicker to work out twice than to fetch.
    static Index span_of(Index steps, Index states) {
        const Index bytes = states * sizeof(Number);
        if (steps * bytes <= 4 << 20) return steps;
        return std::max<Index>(std::sqrt(steps), (512 << 10) / bytes);
    }

    const BcjrJob& job;
    const Index edges = states * section.inputs, span = span_of(steps, states);
    const Index segments = (steps + span - 1) / span;
    const Index rescale_mask =
        survivors < states ? 0 : Number::steps_between_rescaling(section.inputs, section.streams()) - 1;
    const Buckets by_kind{section.edge_kind, section.kinds}, by_feature{section.kind_features, section.features()};
    std::vector<Product> arrivals, departures;  // [states, inputs]: the metrics of the far state and of the branch
    std::vector<Product> ends;                  // [edges], by kind: the forward and the backward metric
    Scratch<Number> starts{segments * states}, forward{(span + 1) * states}, backward{2 * states};
    Scratch<Number> branches{section.kinds}, others{section.kinds * section.streams()};
    Scratch<Vec> ranks{states};

    INLINE void advance(const Product* edge, const Number* from, Number* __restrict to) const {
        const Index inputs = Sizes::inputs(section);
        const Number* branch = branches.data();
        for (Index s = 0, count = states; s < count; ++s, edge += inputs) {
            to[s] = sum_of<Number>(inputs, [&](Index i) { return edge[i].of(from, branch); });
        }
    }

    void go_forward(Index segment) {
        Number* metrics = forward.data();
        std::copy_n(&starts[segment * states], states, metrics);
        for (Index step = segment * span, end = std::min(step + span, steps); step < end; ++step) {
            this->weigh_branches(step, branches.data());
            advance(arrivals.data(), metrics, metrics + states);
            metrics += states;
            if (survivors < states) prune(metrics, steps - step - 1);
            if ((step & rescale_mask) == 0) Number::rescale(metrics, states);
        }
    }

    void prune(Number* metrics, Index steps_left) {
        for (Index s = 0; s < states; ++s) ranks[s] = metrics[s].to_log();
        Base::prune(ranks.data(), steps_left);
        for (Index s = 0; s < states; ++s) metrics[s] = metrics[s].where(ranks[s] > LOG_ZERO / 2, Number::zero());
    }

    INLINE void step_back(Index step, const Number* reached, Number* after, Number* before) {
        for (Index s = 0; survivors < states && s < states; ++s) {
            after[s] = after[s].where(reached[states + s].to_log() > LOG_ZERO / 2, Number::zero());
        }
        if ((step & rescale_mask) == 0) Number::rescale(after, states);
        this->weigh_branches(step, branches.data());
        advance(departures.data(), after, before);
        leave_out_each_stream(reached, after);
        // The extrinsics replace the step's priors and beliefs, which `features` holds by now.
        const Index inputs = Sizes::inputs(section), q = Sizes::q(section);
        write_extrinsic(0, inputs, &priors[step * prior_width]);
        for (Index output = 0; job.output_extrinsics && output < Sizes::outputs(section); ++output) {
            write_extrinsic(inputs + output * q, q, &beliefs[step * belief_width + output * (llr ? 1 : q)]);
        }
    }

    // The paths through each kind of branch, without one stream's belief. It may be zero, so it is not divided out.
    INLINE void leave_out_each_stream(const Number* reached, const Number* after) {
        const Index streams = 1 + Sizes::outputs(section);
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

    INLINE void write_extrinsic(Index first_feature, Index labels, Vec* target) const {
        const Number* terms = others.data();
        write_belief(labels, llr, target, [&](Index label) __attribute__((always_inline)) {
            const int32_t* members = by_feature.of(first_feature + label);
            return sum_of<Number>(by_feature.size(first_feature + label), [&](Index i) { return terms[members[i]]; });
        });
    }
};

}  // namespace twr
