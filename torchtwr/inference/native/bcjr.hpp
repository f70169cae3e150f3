// BCJR in the log domain, which is exact at any SNR. It mirrors inference/trellis_torch.py.
#pragma once

#include "trellis.hpp"

namespace twr {

struct BcjrJob : TrellisJob {
    float *input_extrinsics, *output_extrinsics;  // shaped as priors and beliefs; the second may be null
};

// INPUTS is the number of inputs where that is worth compiling in, or else 0.
template <bool EXACT, int INPUTS>
class BcjrWorker : public TrellisWorker {
public:
    explicit BcjrWorker(const BcjrJob& job)
        : TrellisWorker(job), job(job), forward((steps + 1) * states), backward(2 * states), paths(section.kinds),
          terms(states * section.inputs), extrinsics(section.features()), edges_of_kind(section.edge_kind, section.kinds),
          kinds_of_feature(section.kind_features, section.features()) {
        for (int32_t& item : kinds_of_feature.items) item /= section.streams();
    }

    void operator()(Frames tile) {
        const Index inputs = INPUTS ? INPUTS : section.inputs;
        load(tile);
        begin(forward.data());
        for (Index step = 0; step < steps; ++step) {
            weigh_branches(step, branches.data());
            const Vec* before = &forward[step * states];
            Vec* after = &forward[(step + 1) * states];
            for (Index s = 0; s < states; ++s) {
                const Section::Arrival* in = &section.arrivals[s * inputs];
                after[s] = log_sum<EXACT>(inputs, [&](Index j) { return before[in[j].state] + branches[in[j].kind]; });
            }
            prune(after, steps - step - 1);
            subtract_largest(after, states);
        }

        Vec *after = backward.data(), *before = after + states;
        for (Index s = 0; s < states; ++s) after[s] = splat(section.steps_to_end[s] == 0 ? 0 : LOG_ZERO);
        for (Index step = steps - 1; step >= 0; --step, std::swap(after, before)) {
            for (Index s = 0; survivors < states && s < states; ++s) {
                after[s] = forward[(step + 1) * states + s] > LOG_ZERO / 2 ? after[s] : splat(LOG_ZERO);
            }
            subtract_largest(after, states);
            weigh_branches(step, branches.data());
            write_extrinsics(step, &forward[step * states], after, inputs);
            for (Index s = 0; s < states; ++s) {
                const int32_t *next = &section.next_state[s * inputs], *kind = &section.edge_kind[s * inputs];
                before[s] = log_sum<EXACT>(inputs, [&](Index i) { return after[next[i]] + branches[kind[i]]; });
            }
        }
        tile.store(priors.data(), job.input_extrinsics, steps * prior_width);
        if (job.output_extrinsics) tile.store(beliefs.data(), job.output_extrinsics, steps * belief_width);
    }

private:
    const BcjrJob& job;
    Scratch<Vec> forward, backward, paths, terms, extrinsics;
    Buckets edges_of_kind, kinds_of_feature;

    INLINE Vec sum_of_terms(Index count) const {
        return count == 0 ? splat(LOG_ZERO) : log_sum<EXACT>(count, [&](Index i) { return terms[i]; });
    }

    // They replace the step's priors and beliefs, which `features` holds by now.
    INLINE void write_extrinsics(Index step, const Vec* before, const Vec* after, Index inputs) {
        for (Index kind = 0; kind < section.kinds; ++kind) {
            const int32_t* edges = edges_of_kind.of(kind);
            const Index count = edges_of_kind.size(kind);
            for (Index i = 0; i < count; ++i) terms[i] = before[uint32_t(edges[i]) / inputs] + after[section.next_state[edges[i]]];
            paths[kind] = sum_of_terms(count);
        }
        write_stream(0, 0, inputs, &priors[step * prior_width]);
        for (Index output = 0; job.output_extrinsics && output < section.outputs; ++output) {
            Vec* target = &beliefs[step * belief_width + output * (llr ? 1 : section.q)];
            write_stream(1 + output, inputs + output * section.q, section.q, target);
        }
    }

    // The stream's own belief is left out, not subtracted, since it may be infinite.
    INLINE void write_stream(Index stream, Index first_feature, Index q, Vec* target) {
        const Index streams = section.streams();
        Vec* sums = llr ? extrinsics.data() : target;
        for (Index label = 0; label < q; ++label) {
            const int32_t* kinds = kinds_of_feature.of(first_feature + label);
            const Index count = kinds_of_feature.size(first_feature + label);
            for (Index i = 0; i < count; ++i) {
                Vec term = paths[kinds[i]];
                for (Index other = 0; other < streams; ++other) {
                    if (other != stream) term += features[section.kind_features[kinds[i] * streams + other]];
                }
                terms[i] = term;
            }
            sums[label] = sum_of_terms(count);
        }
        subtract_largest(sums, q);
        if (llr) *target = sums[0] - sums[1];
    }
};

}  // namespace twr
