// The best paths through a trellis, in order. The torch back end keeps a list at every state (parallel
// list Viterbi). This one finds the same list in far fewer steps, from the forward metrics of one pass:
// each further path leaves a better one at a single edge, and follows the survivors back from there.
#pragma once

#include <set>

#include "trellis.hpp"

namespace twr {

class ViterbiWorker : public TrellisWorker<Logarithm<false>> {
public:
    explicit ViterbiWorker(const ViterbiJob& job)
        : Base(job), job(job), inputs(section.inputs), kept_steps(job.list_size > 1 ? steps + 1 : 2),
          forward(kept_steps * states), kept_branches(kept_steps * section.kinds), choices(steps * states),
          margins(job.list_size > 1 ? steps * states : 0) {}

    void operator()(Tile<> tile) {
        load(tile);
        begin(numbers(forward.data()));
        // Rate 1/2 and turbo constituents, of one user and of two.
        select_by_first_that_fits(Shape<2, 2, 2>{}, Shape<2, 1, 2>{}, Shape<4, 2, 4>{}, Shape<4, 1, 4>{}, Shape<>{});
        if (job.list_size == 1) return trace_best(tile);
        for (int lane = 0; lane < tile.frames; ++lane) trace_list(tile.first + lane, lane);
    }

private:
    using Base = TrellisWorker<Logarithm<false>>;

    // The path that follows `parent` after `step`, and enters there by the given arrival.
    struct Detour {
        float score;
        Index parent, step, arrival;
        bool operator<(const Detour& other) const { return score > other.score; }
    };

    const ViterbiJob& job;
    const Index inputs, kept_steps;
    Scratch<Vec> forward, kept_branches;
    Scratch<Bytes> choices;
    Scratch<Vec> margins;  // the best loser less the winner, which spares most states a look at their losers

    static Logarithm<false>* numbers(Vec* metrics) { return reinterpret_cast<Logarithm<false>*>(metrics); }

    Index slot(Index step) const { return job.list_size > 1 ? step : step & 1; }
    Vec* metrics_before(Index step) const { return &forward[slot(step) * states]; }

    template <class... Sizes>
    INLINE void select_by_first_that_fits(Sizes...) {
        (... || (Sizes::fits(section) && (select_all<Sizes>(), true)));
    }

    template <class Sizes>
    APART void select_all() {
        for (Index step = 0; step < steps; ++step) select_survivors<Sizes>(step);
    }

    template <class Sizes>
    INLINE void select_survivors(Index step) {
        const Index fan_in = Sizes::inputs(section);
        Vec *branch = &kept_branches[slot(step) * section.kinds], *after = metrics_before(step + 1);
        const Vec* before = metrics_before(step);
        const Section::Arrival* in = section.arrivals.data();
        Bytes* choice = &choices[step * states];
        weigh_branches<Sizes>(step, numbers(branch));
        auto select = [&](auto lists) INLINED {
            for (Index s = 0, count = states; s < count; ++s, in += fan_in) {
                Vec winner = before[in[0].state] + branch[in[0].kind], second = splat(-ENDLESS);
                Ints which{};
                for (int j = 1; j < fan_in; ++j) {
                    const Vec competitor = before[in[j].state] + branch[in[j].kind];
                    which = competitor > winner ? splat_int(j) : which;
                    if (lists) second = max(second, min(competitor, winner));
                    winner = max(competitor, winner);
                }
                after[s] = winner;
                if (lists) margins[step * states + s] = second - winner;
                choice[s] = to_bytes(which);
            }
        };
        if (job.list_size > 1) select(std::true_type{});
        else select(std::false_type{});
        if (survivors < states) prune(after, steps - step - 1);
        subtract_largest(after, states);
    }

    const Section::Arrival& survivor(Index step, Index state, int lane) const {
        const uint8_t choice = reinterpret_cast<const uint8_t*>(&choices[step * states + state])[lane];
        return section.arrivals[state * inputs + choice];
    }

    APART Index best_end(int lane) const {
        const Vec* last = metrics_before(steps);
        Index end = -1;
        for (Index s = 0; s < states; ++s) {
            if (section.steps_to_end[s] == 0 && (end < 0 || last[s][lane] > last[end][lane])) end = s;
        }
        return end;
    }

    // All lanes step back together, so that their chains of loads overlap.
    void trace_best(Tile<> tile) {
        constexpr Index RUN = 64;
        int32_t state[WIDTH];
        Ints edges[RUN];
        for (int lane = 0; lane < WIDTH; ++lane) state[lane] = best_end(lane);
        for (Index end = steps; end > 0; end -= RUN) {
            const Index first = std::max<Index>(0, end - RUN);
            for (Index step = end - 1; step >= first; --step) {
                UNROLL for (int lane = 0; lane < WIDTH; ++lane) {
                    const Section::Arrival& arrival = survivor(step, state[lane], lane);
                    reinterpret_cast<int32_t*>(&edges[step - first])[lane] = arrival.edge;
                    state[lane] = arrival.state;
                }
            }
            Vec moved[RUN];  // Tile::store only moves bytes
            std::memcpy(moved, edges, (end - first) * sizeof(Vec));
            tile.store(moved, reinterpret_cast<float*>(job.edges), steps, first, end - first);
        }
        std::fill_n(job.scores + tile.first, tile.frames, 0.f);
    }

    void trace_list(Index frame, int lane) {
        int32_t* paths = job.edges + frame * job.list_size * steps;
        float* scores = job.scores + frame * job.list_size;
        std::multiset<Detour> waiting;
        Index found = 0;
        float bar = LOG_ZERO / 2;  // what a detour must beat to get into the list
        auto offer = [&](const Detour& detour) {
            if (!(detour.score > bar)) return;
            waiting.insert(detour);
            if (Index(waiting.size()) > job.list_size - found) waiting.erase(std::prev(waiting.end()));
            if (Index(waiting.size()) == job.list_size - found) bar = waiting.empty() ? 0 : waiting.rbegin()->score;
        };

        // A detour at the last step's far side is just another final state.
        const Index end = best_end(lane);
        const Vec* last = metrics_before(steps);
        waiting.insert({0, -1, steps, end});
        for (Index s = 0; s < states; ++s) {
            if (section.steps_to_end[s] == 0 && s != end) offer({last[s][lane] - last[end][lane], -1, steps, s});
        }
        while (found < job.list_size && !waiting.empty()) {
            const Detour detour = waiting.extract(waiting.begin()).value();
            const Index rank = found++;
            int32_t* path = paths + rank * steps;
            scores[rank] = detour.score;
            Index state = detour.arrival;
            if (detour.parent >= 0) {
                std::copy(paths + detour.parent * steps + detour.step, paths + (detour.parent + 1) * steps,
                          path + detour.step);
                path[detour.step] = section.arrivals[detour.arrival].edge;
                state = section.arrivals[detour.arrival].state;
            }
            for (Index step = detour.step - 1; step >= 0; --step) {
                auto metric = [&](const Section::Arrival& in) {
                    return metrics_before(step)[in.state][lane] + kept_branches[step * section.kinds + in.kind][lane];
                };
                const Section::Arrival& taken = survivor(step, state, lane);
                const bool has_detour = detour.score + margins[step * states + state][lane] > bar;
                for (Index j = state * inputs; has_detour && j < (state + 1) * inputs; ++j) {
                    const Section::Arrival& competitor = section.arrivals[j];
                    if (&competitor == &taken) continue;
                    offer({detour.score + (metric(competitor) - metric(taken)), rank, step, j});
                }
                path[step] = taken.edge;
                state = taken.state;
            }
        }
        for (; found < job.list_size; ++found) {
            std::copy_n(paths, steps, paths + found * steps);
            scores[found] = -ENDLESS;
        }
    }
};

}  // namespace twr
