// What the recursions on a trellis share: its tables, a tile's branch metrics, and pruning.
#pragma once

#include "buckets.hpp"
#include "semirings.hpp"
#include "tiles.hpp"

namespace twr {

// An index into an array of numbers. Kept in bytes, it spares the innermost loops a multiplication.
template <class Number>
struct Place {
    uint32_t bytes;

    Place() = default;
    Place(Index index) : bytes(index * sizeof(Number)) {}
    INLINE const Number& in(const Number* numbers) const { return *(const Number*)((const char*)numbers + bytes); }
    INLINE Number& in(Number* numbers) const { return *(Number*)((char*)numbers + bytes); }
};

// The sizes of a common kind of section, compiled in so that the short loops over them unroll. 0 is any size.
template <int INPUTS = 0, int OUTPUTS = 0, int Q = 0>
struct Shape {
    static bool fits(const Section& s) {
        return INPUTS == 0 || (s.inputs == INPUTS && s.outputs == OUTPUTS && s.q == Q);
    }
    static INLINE Index inputs(const Section& s) { return INPUTS ? INPUTS : s.inputs; }
    static INLINE Index outputs(const Section& s) { return OUTPUTS ? OUTPUTS : s.outputs; }
    static INLINE Index q(const Section& s) { return Q ? Q : s.q; }
};

template <class Number>
class TrellisWorker {
public:
    using Frames = Tile<Number::RUN>;

protected:
    const Section& section;
    const Index steps, states, survivors;
    const bool llr;
    const Index prior_width, belief_width;  // floats per step
    Scratch<Vec> priors, beliefs;
    Scratch<Number> features;

    explicit TrellisWorker(const TrellisJob& job)
        : section(job.section), steps(job.steps), states(section.states), survivors(std::min(job.survivors, states)),
          llr(job.llr), prior_width(llr ? 1 : section.inputs), belief_width(section.outputs * (llr ? 1 : section.q)),
          priors(steps * prior_width / Number::RUN), beliefs(steps * belief_width / Number::RUN),
          features(section.features()), job(job), best(survivors) {}

    APART void load(Frames tile) {
        if (job.priors) tile.load(job.priors, steps * prior_width, priors.data());
        tile.load(job.beliefs, steps * belief_width, beliefs.data());
    }

    void begin(Number* metrics, Number sure = Number::one()) const {
        for (Index s = 0; s < states; ++s) metrics[s] = section.is_start(s) ? sure : Number::zero();
    }

    // Fills `features`, each stream's likeliest at one, and the metric of each kind of branch.
    template <class Sizes = Shape<>>
    INLINE void weigh_branches(Index step, Number* __restrict metrics) {
        const Index inputs = Sizes::inputs(section), outputs = Sizes::outputs(section), q = Sizes::q(section);
        Number* __restrict known = features.data();
        if (job.priors) read_belief(&priors[step * prior_width], inputs, llr, known);
        else std::fill_n(known, inputs, Number::one());
        for (Index output = 0; output < outputs; ++output) {
            read_belief(&beliefs[step * belief_width + output * (llr ? 1 : q)], q, llr, known + inputs + output * q);
        }
        const int32_t* feature = section.kind_features.data();
        for (Index kind = 0, kinds = section.kinds; kind < kinds; ++kind, feature += 1 + outputs) {
            Number product = known[feature[0]];
            for (Index stream = 1; stream <= outputs; ++stream) product = product * known[feature[stream]];
            metrics[kind] = product;
        }
    }

    // The M-algorithm. It keeps the best of the states that can still reach the end, and their equals.
    APART void prune(Vec* metrics, Index steps_left) {
        std::fill_n(best.data(), survivors, splat(LOG_ZERO));
        for (Index s = 0; s < states; ++s) {
            if (section.steps_to_end[s] > steps_left) metrics[s] = splat(LOG_ZERO);
            Vec sinking = metrics[s];
            for (Index rank = 0; rank < std::min(s + 1, survivors); ++rank) {
                const Vec kept = best[rank];
                best[rank] = max(kept, sinking);
                sinking = min(kept, sinking);
            }
        }
        for (Index s = 0; s < states; ++s) metrics[s] = metrics[s] < best[survivors - 1] ? splat(LOG_ZERO) : metrics[s];
    }

private:
    const TrellisJob& job;
    Scratch<Vec> best;
};

}  // namespace twr
