// A step of BCJR on a section that is made of butterflies. A butterfly loads each state's metric once, and a group's
// branch metrics and sums stay in registers.
#pragma once

#include "trellis.hpp"

namespace twr {

// N is the number of inputs and of labels, and OUTPUTS leaves out a systematic one.
template <class AnyNumber, int N, int OUTPUTS>
class ButterflySteps : public TrellisWorker<AnyNumber> {
protected:
    using Number = AnyNumber;
    using Base = TrellisWorker<Number>;
    using Base::beliefs, Base::priors, Base::states;

    explicit ButterflySteps(const BcjrJob& job)
        : Base(job), job(job), is_systematic(job.butterflies.is_systematic),
          group_count(job.butterflies.group_start.size() - 1), groups(group_count), targets(states) {
        const Butterflies& found = job.butterflies;
        std::copy_n(found.targets.data(), states, targets.data());
        bool is_seen[LABELS] = {};
        for (Index g = 0; g < group_count; ++g) {
            groups[g].begin = N * found.group_start[g], groups[g].end = N * found.group_start[g + 1];
            for (int edge = 0; edge < N * N; ++edge) {
                const int32_t label = found.labels[g * N * N + edge];
                groups[g].label[edge] = label;
                groups[g].branch[edge] = weighs_input ? label : label - label % N;
                groups[g].is_first[edge] = !std::exchange(is_seen[label], true);
            }
        }
        std::fill_n(paths, LABELS, Number::zero());
        for (int i = 0; i < N; ++i) prior[i] = of_input[i] = Number::one();
    }

    // With plain numbers it also leaves `from` in `packed`.
    INLINE void step_forward(Index step, const Number* from, Number* to, Number* packed) {
        weigh(step);
        for (const Group *group = groups.data(), *end = group + group_count; group < end; ++group) {
            advance(*group, from, to, packed);
        }
    }

    // The extrinsics replace the step's priors and beliefs.
    INLINE void step_back(Index step, const Number* reached, const Number* after, Number* before) {
        weigh(step);
        for (const Group *group = groups.data(), *end = group + group_count; group < end; ++group) {
            retreat(*group, reached, after, before);
        }
        write_extrinsics(step);
    }

    void drop_pruned(const Number*, Number*) const {}

private:
    static constexpr int LABELS = OUTPUTS == 1 ? N * N : N * N * N;
    static constexpr bool LLR = N == 2;
    static constexpr int RUN = Number::RUN;
    static constexpr int WIDE = LLR ? 1 : N / RUN;  // vectors to a belief
    // Plain numbers come packed in the beliefs, and in the forward metrics that are kept. Those stream through the
    // caches, and are fetched so many vectors ahead.
    static constexpr bool PACKS = Number::IS_PLAIN;
    static constexpr Index AHEAD = 32;
    using At = Place<Number>;

    // Of how many of a butterfly's states so many registers hold the edges.
    static constexpr int states_that_fit(int registers) {
        return std::clamp<int>(registers * sizeof(Vec) / (N * sizeof(Number)), 1, N);
    }

    struct Group {
        Index begin, end;      // of the states that its butterflies leave from
        At label[N * N];       // by the state before the step, and then by the state after it
        At branch[N * N];      // the same, or that with input 0 if the input has no weight
        bool is_first[N * N];  // no earlier edge has that label
    };

    const BcjrJob& job;
    const bool is_systematic, weighs_input = is_systematic || job.priors;
    const Index group_count;
    Scratch<Group> groups;
    Scratch<At> targets;
    Number prior[N], given[1 + OUTPUTS][N];  // given[0] is about the systematic output
    Number of_input[N];                      // the prior times that
    Number branches[LABELS], paths[LABELS];  // paths: through the edges with each label, without their branch metric

    INLINE Vec* outputs_of(Index step) const { return &beliefs[step * (OUTPUTS + is_systematic) * WIDE]; }

    // Short loops are unrolled for bits. For pairs they are long enough, except in plain numbers.
    template <int COUNT, class Body>
    static INLINE void repeat(Body&& body) {
        if constexpr (LLR || PACKS) {
            UNROLL for (int i = 0; i < COUNT; ++i) body(i);
        } else {
            _Pragma("GCC unroll 1") for (int i = 0; i < COUNT; ++i) body(i);
        }
    }

    INLINE void read(const Vec* source, Number* belief) {
        if constexpr (LLR) read_belief(source, N, true, belief);
        else if constexpr (PACKS) repeat<N>([&](int i) INLINED { belief[i] = Number::unpack(source, i); });
        else read_labels<N>(source, belief);
    }

    INLINE void write(Vec* target, const Number* belief) {
        if constexpr (LLR) write_belief(N, true, target, [&](Index label) { return belief[label]; });
        else if constexpr (PACKS) repeat<WIDE>([&](int i) INLINED { target[i] = Number::pack(belief + i * RUN); });
        else write_labels<N>(target, belief);
    }

    INLINE void weigh(Index step) {
        const Vec* outputs = outputs_of(step);
        if (job.priors) read(&priors[step * WIDE], prior);
        if (is_systematic) read(outputs, given[0]);
        if (weighs_input) {
            UNROLL for (int i = 0; i < N; ++i) of_input[i] = is_systematic ? prior[i] * given[0][i] : prior[i];
        }
        repeat<OUTPUTS>([&](int k) INLINED { read(outputs + (is_systematic + k) * WIDE, given[1 + k]); });
        repeat<LABELS / N>([&](unsigned digits) INLINED {
            Number first = given[1][digits % N], both = OUTPUTS == 1 ? first : first * given[OUTPUTS][digits / N];
            branches[digits * N] = both;
        });
        if (!weighs_input) return;
        repeat<LABELS / N>([&](int digits) INLINED {
            Number both = branches[digits * N];
            UNROLL for (int i = 0; i < N; ++i) branches[digits * N + i] = of_input[i] * both;
        });
    }

    INLINE void advance(const Group& group, const Number* from, Number* __restrict to,
                        Number* __restrict packed) const {
        // Plain numbers leave the load ports idle enough for half of `held` to stay in memory.
        constexpr int TARGETS = states_that_fit(PACKS ? REGISTERS : REGISTERS / 2);
        _Pragma("GCC unroll 1") for (int done = 0; done < N; done += TARGETS) {
            Number held[TARGETS * N];
            UNROLL for (int e = 0; e < TARGETS * N; ++e) held[e] = group.branch[e % N * N + done + e / N].in(branches);
            const At* target = &targets[group.begin + done];
            const Number *source = from + group.begin, *const end = from + group.end;
            Vec* kept = reinterpret_cast<Vec*>(packed + group.begin / RUN);
            do {
                Number metric[N];
                UNROLL for (int i = 0; i < N; ++i) metric[i] = source[i];
                if constexpr (PACKS) {
                    prefetch(kept + AHEAD, WIDE);
                    UNROLL for (int i = 0; i < N; i += RUN) *kept++ = Number::pack(metric + i);
                }
                UNROLL for (int j = 0; j < TARGETS; ++j) target[j].in(to) = weighed(metric, held + j * N);
            } while (target += N, (source += N) < end);
        }
    }

    // Also adds to `paths`, from the same loads.
    INLINE void retreat(const Group& group, const Number* reached, const Number* after, Number* __restrict before) {
        constexpr int SOURCES = states_that_fit(PACKS ? REGISTERS / 2 : REGISTERS / 4), EDGES = SOURCES * N;
        _Pragma("GCC unroll 1") for (int done = 0; done < N; done += SOURCES) {
            Number held[EDGES], sums[EDGES];
            UNROLL for (int e = 0; e < EDGES; ++e) held[e] = group.branch[done * N + e].in(branches);
            const At *target = &targets[group.begin], *const end = targets.data() + group.end;
            const Number* kept = reached + (group.begin + done) / RUN;
            Number* source = before + group.begin + done;
            auto butterfly = [&](bool is_first) INLINED {
                Number metric[N];
                UNROLL for (int j = 0; j < N; ++j) metric[j] = target[j].in(after);
                if (PACKS) prefetch(kept - AHEAD, SOURCES / RUN);
                UNROLL for (int i = 0; i < SOURCES; ++i) {
                    Number forward;
                    if constexpr (PACKS) forward = Number::unpack(reinterpret_cast<const Vec*>(kept), i);
                    else forward = kept[i];
                    source[i] = weighed(metric, held + i * N);
                    UNROLL for (int j = 0; j < N; ++j) {
                        sums[i * N + j] = is_first ? forward * metric[j] : sums[i * N + j] + forward * metric[j];
                    }
                }
                target += N, source += N, kept += N / RUN;
            };
            butterfly(true);
            while (target < end) butterfly(false);
            UNROLL for (int e = 0; e < EDGES; ++e) {
                Number& total = group.label[done * N + e].in(paths);
                total = group.is_first[done * N + e] ? sums[e] : total + sums[e];
            }
        }
    }

    static INLINE Number weighed(const Number* metrics, const Number* branches) {
        return dot<N>([&](int i) INLINED { return metrics[i]; }, [&](int i) INLINED { return branches[i]; });
    }

    // Sums one digit of a table's index out, the lowest or the highest, under a belief about it.
    template <int SIZE, bool LOWEST>
    static INLINE void sum_out(const Number* table, const Number* belief, Number* __restrict sums) {
        repeat<SIZE / N>([&](int rest) INLINED {
            sums[rest] = dot<N>([&](int i) INLINED { return table[LOWEST ? rest * N + i : i * (SIZE / N) + rest]; },
                                [&](int i) INLINED { return belief[i]; });
        });
    }

    // A stream's own belief may be zero, so it is left out and not divided out.
    INLINE void write_extrinsics(Index step) {
        Number table[N * N], by_input[N], result[N];
        if constexpr (OUTPUTS == 2) sum_out<LABELS, false>(paths, given[2], table);
        const Number* by_input_and_output = OUTPUTS == 2 ? table : paths;
        sum_out<N * N, false>(by_input_and_output, given[1], by_input);
        UNROLL for (int i = 0; i < N; ++i) result[i] = is_systematic ? by_input[i] * given[0][i] : by_input[i];
        write(&priors[step * WIDE], result);
        if (!job.output_extrinsics) return;
        Vec* outputs = outputs_of(step);
        if (is_systematic) {
            UNROLL for (int i = 0; i < N; ++i) result[i] = by_input[i] * prior[i];
            write(outputs, result);
            outputs += WIDE;
        }
        sum_out<N * N, true>(by_input_and_output, of_input, result);
        write(outputs, result);
        if constexpr (OUTPUTS == 2) {
            sum_out<LABELS, true>(paths, of_input, table);
            sum_out<N * N, true>(table, given[1], result);
            write(outputs + WIDE, result);
        }
    }
};

}  // namespace twr
