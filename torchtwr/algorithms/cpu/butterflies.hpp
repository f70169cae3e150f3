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
          group_count(job.butterflies.group_start.size() - 1), groups(group_count), members(2 * states) {
        const Butterflies& found = job.butterflies;
        std::copy_n(found.states.data(), 2 * states, members.data());
        bool is_seen[LABELS] = {};
        for (Index g = 0; g < group_count; ++g) {
            groups[g].end = &members[0] + 2 * N * found.group_start[g + 1];
            for (int edge = 0; edge < N * N; ++edge) {
                const int32_t label = found.labels[g * N * N + edge];
                groups[g].label[edge] = label;
                groups[g].is_first[edge] = !std::exchange(is_seen[label], true);
            }
        }
        std::fill_n(paths, LABELS, Number::zero());
        for (int i = 0; i < N; ++i) prior[i] = of_input[i] = Number::one();
    }

    INLINE void step_forward(Index step, const Number* from, Number* to) {
        weigh(step);
        const At* first = members.data();
        for (const Group* group = groups.data(); group < groups.data() + group_count; first = group++->end) {
            advance(*group, first, from, to);
        }
    }

    // The extrinsics replace the step's priors and beliefs.
    INLINE void step_back(Index step, const Number* reached, const Number* after, Number* before) {
        weigh(step);
        const At* first = members.data();
        for (const Group* group = groups.data(); group < groups.data() + group_count; first = group++->end) {
            retreat(*group, first, reached, after, before);
        }
        write_extrinsics(step);
    }

    void drop_pruned(const Number*, Number*) const {}

private:
    static constexpr int LABELS = OUTPUTS == 1 ? N * N : N * N * N;
    static constexpr bool LLR = N == 2;
    static constexpr int WIDE = LLR ? 1 : N;  // floats to a belief
    using At = Place<Number>;

    // Of how many of a butterfly's states so many registers hold the edges.
    static constexpr int states_that_fit(int registers) {
        return std::clamp<int>(registers * sizeof(Vec) / (N * sizeof(Number)), 1, N);
    }

    struct Group {
        const At* end;         // of its members, which follow those of the group before
        At label[N * N];       // by the state before the step, and then by the state after it
        bool is_first[N * N];  // no earlier edge has that label
    };

    const BcjrJob& job;
    const bool is_systematic;
    const Index group_count;
    Scratch<Group> groups;
    Scratch<At> members;
    Number prior[N], given[1 + OUTPUTS][N];  // given[0] is about the systematic output
    Number of_input[N];                      // the prior times that
    Number branches[LABELS], paths[LABELS];  // paths: through the edges with each label, without their branch metric

    INLINE Vec* outputs_of(Index step) const { return &beliefs[step * (OUTPUTS + is_systematic) * WIDE]; }

    // Short loops are unrolled for bits. For pairs they are long enough as they are.
    template <int COUNT, class Body>
    static INLINE void repeat(Body&& body) {
        if constexpr (LLR) {
            UNROLL for (int i = 0; i < COUNT; ++i) body(i);
        } else {
            _Pragma("GCC unroll 1") for (int i = 0; i < COUNT; ++i) body(i);
        }
    }

    INLINE void read(const Vec* source, Number* belief) {
        if constexpr (LLR) read_belief(source, N, true, belief);
        else read_labels<N>(source, belief);
    }

    INLINE void write(Vec* target, const Number* belief) {
        if constexpr (LLR) write_belief(N, true, target, [&](Index label) { return belief[label]; });
        else write_labels<N>(target, belief);
    }

    INLINE void weigh(Index step) {
        const Vec* outputs = outputs_of(step);
        if (job.priors) read(&priors[step * WIDE], prior);
        if (is_systematic) read(outputs, given[0]);
        if (job.priors || is_systematic) {
            UNROLL for (int i = 0; i < N; ++i) of_input[i] = is_systematic ? prior[i] * given[0][i] : prior[i];
        }
        repeat<OUTPUTS>([&](int k) INLINED { read(outputs + (is_systematic + k) * WIDE, given[1 + k]); });
        repeat<LABELS / N>([&](int digits) INLINED {
            const Number first = given[1][digits % N], both = OUTPUTS == 1 ? first : first * given[OUTPUTS][digits / N];
            UNROLL for (int i = 0; i < N; ++i) branches[digits * N + i] = of_input[i] * both;
        });
    }

    INLINE void advance(const Group& group, const At* first, const Number* from, Number* __restrict to) const {
        constexpr int TARGETS = states_that_fit(REGISTERS / 2);
        _Pragma("GCC unroll 1") for (int done = 0; done < N; done += TARGETS) {
            Number held[TARGETS * N];
            UNROLL for (int e = 0; e < TARGETS * N; ++e) held[e] = group.label[e % N * N + done + e / N].in(branches);
            const At *member = first, *const end = group.end;
            do {
                Number metric[N];
                UNROLL for (int i = 0; i < N; ++i) metric[i] = member[i].in(from);
                UNROLL for (int j = 0; j < TARGETS; ++j) member[N + done + j].in(to) = weighed(metric, held + j * N);
            } while ((member += 2 * N) < end);
        }
    }

    // Also adds to `paths`, from the same loads.
    INLINE void retreat(const Group& group, const At* first, const Number* reached, const Number* after,
                        Number* __restrict before) {
        constexpr int SOURCES = states_that_fit(REGISTERS / 4), EDGES = SOURCES * N;
        _Pragma("GCC unroll 1") for (int done = 0; done < N; done += SOURCES) {
            Number held[EDGES], sums[EDGES];
            UNROLL for (int e = 0; e < EDGES; ++e) held[e] = group.label[done * N + e].in(branches);
            auto butterfly = [&](const At* member, bool is_first) INLINED {
                Number metric[N];
                UNROLL for (int j = 0; j < N; ++j) metric[j] = member[N + j].in(after);
                UNROLL for (int i = 0; i < SOURCES; ++i) {
                    const At source = member[done + i];
                    const Number forward = source.in(reached);
                    source.in(before) = weighed(metric, held + i * N);
                    UNROLL for (int j = 0; j < N; ++j) {
                        sums[i * N + j] = is_first ? forward * metric[j] : sums[i * N + j] + forward * metric[j];
                    }
                }
            };
            butterfly(first, true);
            for (const At *member = first + 2 * N, *end = group.end; member < end; member += 2 * N) {
                butterfly(member, false);
            }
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
