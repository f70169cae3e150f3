// BCJR in the log domain, which is exact at any SNR. It mirrors inference/trellis_torch.py.
#pragma once

#include "trellis.hpp"

namespace twr {

struct BcjrJob : TrellisJob {
    float *input_extrinsics, *output_extrinsics;  // shaped as priors and beliefs; the second may be null
};

// The members of some buckets as a [buckets, size] table, filled up with a spare index.
struct PaddedTable {
    Index size = 1;
    std::vector<int32_t> items;

    PaddedTable(const Buckets& buckets, Index first, Index count, int32_t spare) {
        for (Index key = first; key < first + count; ++key) size = std::max(size, buckets.size(key));
        items.assign(count * size, spare);
        for (Index key = 0; key < count; ++key) {
            for (Index i = 0; i < buckets.size(first + key); ++i) items[key * size + i] = buckets.of(first + key)[i];
        }
    }
};

template <bool EXACT, class Sizes>
class BcjrWorker : public TrellisWorker {
public:
    explicit BcjrWorker(const BcjrJob& job) : TrellisWorker(job), job(job) {
        through_edges[edges] = others[section.kinds * section.streams()] = splat(LOG_ZERO);
    }

    void operator()(Frames tile) {
        const Index inputs = Sizes::inputs(section);
        const Section::Arrival* in = section.arrivals.data();
        const int32_t *next = section.next_state.data(), *kind = section.edge_kind.data();
        Vec* branch = branches.data();
        load(tile);
        begin(forward.data());
        for (Index step = 0; step < steps; ++step) {
            weigh_branches<Sizes>(step, branch);
            Vec *before = &forward[step * states], *after = before + states;
            log_sums<EXACT>(states, inputs, after, [&](Index s, Index j) {
                return before[in[s * inputs + j].state] + branch[in[s * inputs + j].kind];
            });
            if (survivors < states) prune(after, steps - step - 1);
            subtract_largest(after, states);
        }

        Vec *after = backward.data(), *before = after + states;
        for (Index s = 0; s < states; ++s) after[s] = splat(section.steps_to_end[s] == 0 ? 0 : LOG_ZERO);
        for (Index step = steps - 1; step >= 0; --step, std::swap(after, before)) {
            const Vec* reached = &forward[step * states];
            for (Index s = 0; survivors < states && s < states; ++s) {
                after[s] = reached[states + s] > LOG_ZERO / 2 ? after[s] : splat(LOG_ZERO);
            }
            subtract_largest(after, states);
            weigh_branches<Sizes>(step, branch);
            for (Index s = 0, e = 0; s < states; ++s) {
                for (Index i = 0; i < inputs; ++i, ++e) through_edges[e] = reached[s] + after[next[e]];
            }
            write_extrinsics(step);
            log_sums<EXACT>(states, inputs, before, [&](Index s, Index i) {
                return after[next[s * inputs + i]] + branch[kind[s * inputs + i]];
            });
        }
        tile.store(priors.data(), job.input_extrinsics, steps * prior_width);
        if (job.output_extrinsics) tile.store(beliefs.data(), job.output_extrinsics, steps * belief_width);
    }

private:
    const BcjrJob& job;
    const Index edges = states * section.inputs;
    const int32_t spare_other = section.kinds * section.streams();
    const Index output_features = job.output_extrinsics ? section.outputs * section.q : 0;
    Scratch<Vec> forward{(steps + 1) * states}, backward{2 * states}, through_edges{edges + 1}, through_kinds{section.kinds};
    Scratch<Vec> others{section.kinds * section.streams() + 1}, extrinsics{section.features()};
    const Buckets by_feature{section.kind_features, section.features()};
    const PaddedTable of_kinds{Buckets(section.edge_kind, section.kinds), 0, section.kinds, int32_t(edges)};
    const PaddedTable of_inputs{by_feature, 0, section.inputs, spare_other};
    const PaddedTable of_outputs{by_feature, section.inputs, output_features, spare_other};

    static void sum_members(const PaddedTable& table, Index count, const Vec* values, Vec* sums) {
        const int32_t* items = table.items.data();
        const Index size = table.size;
        log_sums<EXACT>(count, size, sums, [&](Index key, Index i) { return values[items[key * size + i]]; });
    }

    // They replace the step's priors and beliefs, which `features` holds by now.
    INLINE void write_extrinsics(Index step) {
        const Index inputs = Sizes::inputs(section), streams = 1 + Sizes::outputs(section);
        const Vec* __restrict through = of_kinds.size > 1 ? through_kinds.data() : through_edges.data();
        const int32_t* only_edge = of_kinds.size > 1 ? nullptr : of_kinds.items.data();
        if (!only_edge) sum_members(of_kinds, section.kinds, through_edges.data(), through_kinds.data());
        // A stream's own belief is left out, not subtracted, since it may be log 0.
        const Vec* __restrict known = features.data();
        const int32_t* feature = section.kind_features.data();
        Vec* __restrict without = others.data();
        for (Index kind = 0, kinds = section.kinds; kind < kinds; ++kind, feature += streams, without += streams) {
            Vec left = through[only_edge ? only_edge[kind] : kind], right = known[feature[streams - 1]];
            if (output_features == 0) {
                for (Index stream = 1; stream < streams; ++stream) left += known[feature[stream]];
                without[0] = left;
                continue;
            }
            for (Index stream = 0; stream < streams; ++stream) without[stream] = left, left += known[feature[stream]];
            for (Index stream = streams - 2; stream >= 0; --stream) without[stream] += right, right += known[feature[stream]];
        }
        sum_members(of_inputs, inputs, others.data(), extrinsics.data());
        write(extrinsics.data(), inputs, inputs, &priors[step * prior_width]);
        if (output_features == 0) return;
        sum_members(of_outputs, output_features, others.data(), &extrinsics[inputs]);
        write(&extrinsics[inputs], (streams - 1) * Sizes::q(section), Sizes::q(section), &beliefs[step * belief_width]);
    }

    INLINE void write(Vec* sums, Index count, Index q, Vec* target) const {
        for (Vec* belief = sums; belief < sums + count; belief += q) {
            subtract_largest(belief, q);
            if (q == 2 && llr) *target++ = belief[0] - belief[1];
            else for (Index label = 0; label < q; ++label) *target++ = belief[label];
        }
    }
};

}  // namespace twr
