// Message passing on a Tanner graph, for one tile of frames. It mirrors algorithms/tanner_torch.py.
#pragma once

#include "beliefs.hpp"

namespace twr {

constexpr int LOOK_AHEAD = 12;

// Edges are numbered by check, then by variable. The lists by edge go on with LOOK_AHEAD zeros, for prefetching.
struct Graph {
    Index variables, checks, edges, widest_check;
    std::vector<int32_t> check_start, edge_variable, variable_start, variable_edges;
};

// A [rows, columns] table in which a size of one is shared by all.
struct Weights {
    const float* values = nullptr;
    Index row_stride = 0, column_stride = 0;
    float at(Index row, Index column) const { return values[row * row_stride + column * column_stride]; }
    Weights from(Index row, Index column) const {
        return {values + row * row_stride + column * column_stride, 0, column_stride};
    }
};

struct TannerJob {
    Graph graph;
    int iterations;
    bool layered, early_stop, xor_only;
    bool raw_state;  // the states hold the messages as this kernel keeps them, and not their logarithms
    bool max_log;
    float offset;
    Weights edge_weights, channel_weights, damping;
    Index reported;                            // how many variables have a place in the posterior
    std::vector<int32_t> place_of;             // [variables]: that place, or -1
    std::vector<int32_t> state_rows;           // [frames]: each one's row in both states, or empty if they are in order
    const float *channel, *state;              // state may be null
    float *posterior, *extrinsic, *new_state;  // and so may the last two
    int32_t* iterations_run;
    bool* converged;
    // [frames], for the rules with a floor: those that it does not suit, which keep their old state and get no
    // valid result. The caller marks those that it knows of.
    bool* unsuited;
};

enum class Rule {
    LINEAR,     // sum-product with a floor, and no exp or log inside the iterations
    LOG,        // the same on log messages, which can be weighted
    UNFLOORED,  // min-sum or sum-product on log messages, in a unit of each frame's own
};

enum class Sum { EXACT, MAX_LOG, OFFSET };

template <class Form, Rule RULE>
class TannerWorker {
public:
    using Frames = Tile<Form::RUN>;

    explicit TannerWorker(const TannerJob& job)
        : job(job), graph(job.graph), log_channel(graph.variables), channel(graph.variables), totals(graph.variables),
          messages(graph.edges + LOOK_AHEAD), incoming(graph.widest_check), from_left(graph.widest_check),
          decisions(graph.variables) {}

    void operator()(Frames tile) {
        Ints unsuited = start(tile), active = ~unsuited, unsettled = active, iterations_run{};
        for (int iteration = 0; iteration < job.iterations && any(active); ++iteration) {
            least_chance = splat(1);
            for (Index check = 0; check < graph.checks; ++check) {
                if (job.layered) {
                    for (int e = graph.check_start[check]; e < graph.check_start[check + 1]; ++e) {
                        update_variable(graph.edge_variable[e], iteration, active);
                    }
                }
                update_check(check, iteration, active);
            }
            for (Index v = 0; v < graph.variables; ++v) update_variable(v, iteration + 1, active);
            iterations_run -= active;
            if (job.early_stop || iteration + 1 == job.iterations) unsettled = breaks_a_check(active);
            if (job.early_stop) active &= unsettled;
        }
        if constexpr (HAS_FLOOR) unsuited |= floor_matters(active);
        for (int f = 0; f < tile.frames; ++f) {
            if (HAS_FLOOR) job.unsuited[tile.first + f] = unsuited[f * Form::RUN];
            job.iterations_run[tile.first + f] = iterations_run[f * Form::RUN];
            job.converged[tile.first + f] = !unsettled[f * Form::RUN];
        }
        finish(tile, unsuited);
    }

private:
    using Belief = typename Form::Belief;
    static constexpr bool IS_LINEAR = RULE == Rule::LINEAR, HAS_FLOOR = RULE != Rule::UNFLOORED;
    static constexpr bool IS_COSTLY = !HAS_FLOOR;  // so that a needless sum is worth a branch
    static constexpr float NEGLIGIBLE = 17;  // e^-17 is lost beside 1, and five such factors still fit float32
    static constexpr int MESSAGES_PER_PRODUCT = 5;  // that many at the floor still fit float32

    const TannerJob& job;
    const Graph& graph;
    Scratch<Belief> log_channel, channel, totals, messages, incoming, from_left;
    Scratch<Ints> decisions;
    Vec unit;          // without a floor, what a log belief of one stands for
    Vec least_chance;  // with one, that the messages into a check of this iteration satisfy it

    static Vec* vectors(Scratch<Belief>& beliefs) { return reinterpret_cast<Vec*>(beliefs.data()); }

    // Beliefs of several vectors outgrow the level-2 cache. For single ones it would cost more than it saves.
    static INLINE void prefetch(const Belief* belief) {
        if (sizeof(Belief) > sizeof(Vec)) twr::prefetch(belief);
    }

    bool converts_state() const { return IS_LINEAR && !job.raw_state; }

    Frames in_state(Frames tile) const {
        return {tile.first, tile.frames, job.state_rows.empty() ? nullptr : job.state_rows.data()};
    }

    // Gives the frames that are known not to suit the floor.
    APART Ints start(Frames tile) {
        Ints unsuited{};
        for (int lane = 0; HAS_FLOOR && lane < WIDTH; ++lane) {
            unsuited[lane] = -job.unsuited[tile.first + std::min(lane / Form::RUN, tile.frames - 1)];
        }
        tile.load(job.channel, graph.variables * Form::VALUES, vectors(log_channel));
        if constexpr (!HAS_FLOOR) convert_channel_to_units();
        for (Index v = 0; HAS_FLOOR && v < graph.variables; ++v) {
            log_channel[v] = Form::shifted(log_channel[v]);
            if constexpr (IS_LINEAR) totals[v] = Form::bounded(channel[v] = Form::linear(log_channel[v]));
            else log_channel[v] = log_channel[v].map([](Vec x) { return weighable(x); });
        }
        if (!job.state) {
            std::fill_n(messages.data(), graph.edges, Belief::all(IS_LINEAR ? 1 : 0));
            if (IS_LINEAR) return unsuited;
        } else {
            in_state(tile).load(job.state, graph.edges * Form::VALUES, vectors(messages));
            Vec peak{};
            for (Index e = 0; (!IS_LINEAR || converts_state()) && e < graph.edges; ++e) {
                Belief& message = messages[e];
                for (const Vec x : message.part) peak = HAS_FLOOR ? max(peak, abs(x)) : peak;
                if constexpr (IS_LINEAR) message = Form::within(message, -LOG_FLOOR).map([](Vec x) { return exp(x); });
                if constexpr (!HAS_FLOOR) {
                    message = Form::within(Form::shifted(message), 0.999f * FLT_MAX);  // room for `divide`
                    message = Form::within(message.map([&](Vec x) { return divide(x, unit); }), MESSAGE_LIMIT);
                }
            }
            unsuited |= of_frame(peak) > LARGE;
        }
        for (Index v = 0; v < graph.variables; ++v) update_variable(v, 0, splat_int(-1));
        return unsuited;
    }

    // The largest in each frame's lanes.
    static INLINE Vec of_frame(Vec x) { return Form::largest(Belief::from([&](int) { return x; })); }

    // `value`, or CERTAIN with the sign of `given` where that is infinite.
    static INLINE Vec finite(Vec given, Vec value) {
        return abs(given) > FLT_MAX ? clamp(given, -CERTAIN, CERTAIN) : value;
    }

    static INLINE Vec weighable(Vec x) { return finite(x, clamp(x, -INPUT_LIMIT, INPUT_LIMIT)); }

    // As in_units in algorithms/tanner_range.py.
    void convert_channel_to_units() {
        Vec peak{}, least = splat(FLT_MAX);
        for (Index v = 0; v < graph.variables; ++v) {
            log_channel[v] = Form::shifted(log_channel[v] * 0.5f);  // the difference of two halves cannot overflow
            for (const Vec x : log_channel[v].part) {
                peak = max(peak, abs(x) > FLT_MAX ? Vec{} : abs(x));
                least = x == 0 ? least : min(least, abs(x));
            }
        }
        peak = of_frame(peak);
        least = -of_frame(-least);
        const Vec excess = max(peak * (1 / INPUT_LIMIT), splat(1));
        unit = (least == FLT_MAX ? splat(1) : mantissa_of(least)) * (excess / mantissa_of(excess));
        const Vec half = unit * 0.5f;
        for (Index v = 0; v < graph.variables; ++v) {
            log_channel[v] = log_channel[v].map([&](Vec x) { return finite(x, divide(x, half)); });
        }
    }

    INLINE Belief from_units(const Belief& belief) const {
        if constexpr (HAS_FLOOR) return belief;
        else return Form::within(Form::shifted(belief).map([&](Vec x) { return x * unit; }), FLT_MAX);
    }

    // Of the frames that did not stop early, those that must be decoded again.
    APART Ints floor_matters(Ints running) const {
        const Ints contradicted = running & (least_chance < CONTRADICTED);
        Ints overruled{}, weak{};
        for (Index v = 0, end = any(contradicted) ? graph.variables : 0; v < end; ++v) {
            const Belief own = log_channel[v] * job.channel_weights.at(job.iterations, v);
            overruled |= Form::overrules(own, log_extrinsic(v));
        }
        auto mostly_large = [&] { return running & (weak <= int32_t(graph.variables / 2)); };
        for (Index v = 0; v < graph.variables && (v % 32 || any(mostly_large())); ++v) {
            weak -= ~Form::is_large(log_channel[v]);
        }
        return (contradicted & overruled) | mostly_large();
    }

    // The results take the place of the channel's beliefs, which are not needed any more.
    APART void finish(Frames tile, Ints unsuited) {
        for (Index v = 0; v < graph.variables; ++v) {
            const int32_t place = job.place_of[v];
            if (place < 0 && !job.extrinsic) continue;
            if constexpr (IS_LINEAR && Form::VALUES > 1) {
                if (finish_without_exp(v, place)) continue;
            }
            const Belief extrinsic = log_extrinsic(v);
            if (place >= 0) channel[place] = Form::normalised(IS_LINEAR ? log_channel[v] + extrinsic : posterior(v));
            if (job.extrinsic) log_channel[v] = Form::normalised(from_units(extrinsic));
        }
        tile.store(vectors(channel), job.posterior, job.reported * Form::VALUES);
        if (job.extrinsic) tile.store(vectors(log_channel), job.extrinsic, graph.variables * Form::VALUES);
        if (!job.new_state) return;
        for (Index e = 0; converts_state() && e < graph.edges; ++e) messages[e] = messages[e].logarithm();
        for (Index e = 0; !HAS_FLOOR && e < graph.edges; ++e) messages[e] = from_units(messages[e]);
        if (job.new_state == job.state && any(unsuited)) {
            Scratch<Belief> old(graph.edges);
            in_state(tile).load(job.state, graph.edges * Form::VALUES, vectors(old));
            for (Index e = 0; e < graph.edges; ++e) messages[e] = old[e].where(unsuited, messages[e]);
        }
        in_state(tile).store(vectors(messages), job.new_state, graph.edges * Form::VALUES);
    }

    // What was certain is infinite again.
    INLINE Belief posterior(Index v) const {
        const Belief total = from_units(totals[v]), &own = log_channel[v];
        return Belief::from([&](int r) {
            return abs(own.part[r]) == CERTAIN ? own.part[r] * INFINITY : total.part[r];
        });
    }

    // At a low degree the linear domain already has both sums that normalise.
    INLINE bool finish_without_exp(Index v, int32_t place) {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        if (end - begin > Form::LINEAR_DEGREE) return false;
        const Belief product = times_messages(Belief::all(Form::LINEAR_SCALE), begin, end);
        auto unscaled_log = [](Vec x) { return log_ratio(x, splat(Form::LINEAR_SCALE)); };
        const Belief extrinsic = product.map(unscaled_log);
        const Vec log_total = unscaled_log(Form::sum(totals[v])), log_product = unscaled_log(Form::sum(product));
        if (place >= 0) channel[place] = (log_channel[v] + extrinsic).map([&](Vec x) { return x - log_total; });
        if (job.extrinsic) log_channel[v] = extrinsic.map([&](Vec x) { return x - log_product; });
        return true;
    }

    INLINE Belief times_messages(Belief product, int begin, int end) const {
        const int32_t* edge = graph.variable_edges.data();
        for (int i = begin; i < end; ++i) {
            prefetch(&messages[edge[i + LOOK_AHEAD]]);
            product = product * messages[edge[i]];
        }
        return product;
    }

    INLINE Belief log_extrinsic(Index v) const {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        Belief sum = Belief::all(0), product = Belief::all(1);
        if constexpr (!IS_LINEAR) {
            for (int i = begin; i < end; ++i) sum = sum + messages[graph.variable_edges[i]];
            return sum;
        }
        // Whole octaves move from the product to the sum before it can leave the range of float32.
        int i = begin;
        for (; i + MESSAGES_PER_PRODUCT < end; i += MESSAGES_PER_PRODUCT) {
            product = times_messages(product, i, i + MESSAGES_PER_PRODUCT);
            sum = sum + product.map([](Vec x) { return exponent_of(x); });
            product = product.map([](Vec x) { return mantissa_of(x); });
        }
        const Belief rest = times_messages(product, i, end).logarithm();
        return i == begin ? rest : rest + sum * LN2;
    }

    INLINE void update_variable(Index v, int iteration, Ints active) {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        if constexpr (!IS_LINEAR) {
            const Belief weighted = log_channel[v] * job.channel_weights.at(iteration, v);
            totals[v] = (weighted + log_extrinsic(v)).where(active, totals[v]);
        } else if (end - begin > Form::LINEAR_DEGREE) {
            totals[v] = Form::bounded(Form::linear(log_channel[v] + log_extrinsic(v)));
        } else {
            // The messages go first: a ratio that had overflowed could not come back.
            const Belief product = times_messages(Form::VALUES == 1 ? Belief::all(1) : channel[v], begin, end);
            totals[v] = Form::bounded(Form::VALUES == 1 ? product * channel[v] : product);
        }
    }

    static INLINE Belief enter(const Belief& total, const Belief& message) {
        if constexpr (IS_LINEAR) return Form::spectrum_without(total, message);
        else if constexpr (RULE == Rule::LOG) return Form::spectrum_of_log(total - message);
        else return Form::shifted(total - message);
    }
    static INLINE Belief neutral(float scale) {
        if constexpr (HAS_FLOOR) return Belief::all(scale);
        else return Form::certain_zero();
    }
    template <Sum SUM>
    INLINE Belief combine(const Belief& a, const Belief& b) const {
        if constexpr (HAS_FLOOR) return a * b;
        else if constexpr (SUM == Sum::EXACT) return Form::exact_sum(a, b, unit);
        else return Form::max_log_sum(a, b);
    }
    template <Sum SUM>
    static INLINE Belief leave(const Belief& others, Vec offset) {
        if constexpr (IS_LINEAR) return Form::from_spectrum(others);
        else if constexpr (RULE == Rule::LOG) return Form::log_from_spectrum(others);
        else return SUM == Sum::OFFSET ? Form::reduced(others, offset) : others;
    }

    // A bit's arithmetic is one long chain. With the degree compiled in, the edges' chains overlap.
    INLINE void update_check(Index check, int iteration, Ints active) {
        const int begin = graph.check_start[check], degree = graph.check_start[check + 1] - begin;
        constexpr int LOWEST = 4, COMPILED = Form::VALUES == 1 && HAS_FLOOR ? 5 : 0;
        if constexpr (!HAS_FLOOR && Form::VALUES == 1) {
            if (job.max_log) return update_by_minima<false>(begin, degree, iteration, active);
            return update_by_minima<true>(begin, degree, iteration, active);
        } else if constexpr (!HAS_FLOOR) {
            if (job.offset > 0) return update_edges<0, Sum::OFFSET>(begin, degree, iteration, active);
            if (job.max_log) return update_edges<0, Sum::MAX_LOG>(begin, degree, iteration, active);
        }
        if constexpr (HAS_FLOOR || Form::VALUES > 1) {
            if (degree < LOWEST || degree >= LOWEST + COMPILED) return update_edges<0>(begin, degree, iteration, active);
        }
        for_constants<COMPILED>([&](auto more) {
            if (degree == LOWEST + more) update_edges<LOWEST + more>(begin, degree, iteration, active);
        });
    }

    // A bit hears the weakest of the others. The exact rule is weaker still, by the log of the odds of a broken
    // check over those of that one bit. Those lie between 1 and the degree, so no LLR is too large for them.
    template <bool EXACT>
    INLINE void update_by_minima(int begin, int degree, int iteration, Ints active) {
        const int32_t* variable = graph.edge_variable.data() + begin;
        const Vec* __restrict total = vectors(totals);
        Vec *__restrict message = vectors(messages) + begin, *__restrict in = vectors(incoming);
        Vec least = splat(MESSAGE_LIMIT), second = least;
        Ints signs{};
        for (int j = 0; j < degree; ++j) {
            in[j] = total[variable[j]] - message[j];
            second = min(second, max(least, abs(in[j])));
            least = min(least, abs(in[j]));
            signs ^= Ints(in[j]);
        }
        // Each edge's odds, over those of the second weakest. On a tie all edges count as the others do.
        auto is_weakest = [&](int j) { return abs(in[j]) < second; };
        auto ratio = [&](Vec gap) { return bounded_exp(clamp(gap * unit, -NEGLIGIBLE, 0)); };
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
        const Weights weights = job.edge_weights.from(iteration, begin), dampings = job.damping.from(iteration, begin);
        const Vec offset = divide(splat(job.offset), unit);
        running = Vec{};
        for (int j = degree - 1; j >= 0; --j) {
            Vec loss = offset;
            if constexpr (EXACT) {
                const Vec others = is_weakest(j) ? without_weakest : either(left[j], running, both_wrong);
                loss = divide(log(max(others, splat(1))), unit);
                running = either(running, is_weakest(j) ? splat(1) : odds(j) * step, both_wrong);
            }
            const Vec size = max((is_weakest(j) ? second : least) - loss, Vec{});
            const Vec fresh = Vec(Ints(size) | ((signs ^ Ints(in[j])) & INT32_MIN));
            const float damping = dampings.at(0, j);
            message[j] = active ? fresh * (weights.at(0, j) * (1 - damping)) + message[j] * damping : message[j];
        }
    }

    // Each edge hears all the others: products from the left and from the right need no division.
    template <int DEGREE, Sum SUM = Sum::EXACT>
    INLINE void update_edges(int begin, int any_degree, int iteration, Ints active) {
        const int degree = DEGREE ? DEGREE : any_degree;
        Belief own_in[DEGREE + 1], own_left[DEGREE + 1];
        const int32_t* variable = graph.edge_variable.data() + begin;
        const Belief* __restrict total = totals.data();
        Belief* __restrict message = messages.data() + begin;
        Belief* __restrict in = DEGREE ? own_in : incoming.data();
        Belief* __restrict left = DEGREE ? own_left : from_left.data();
        const Weights weights = job.edge_weights.from(iteration, begin), dampings = job.damping.from(iteration, begin);
        const Vec offset = SUM == Sum::OFFSET ? divide(splat(job.offset), unit) : Vec{};
        Belief running = neutral(Form::SPECTRUM_SCALE);
        for (int j = 0; j < degree; ++j) {
            left[j] = running;
            prefetch(total + variable[j + LOOK_AHEAD / 2]);
            prefetch(message + j + LOOK_AHEAD / 2);
            in[j] = enter(total[variable[j]], message[j]);
            if (!IS_COSTLY || j + 1 < degree) running = combine<SUM>(running, in[j]);
        }
        if (HAS_FLOOR && (Form::VALUES == 1 || iteration + 1 == job.iterations)) {
            least_chance = min(least_chance, Form::chance_of_zero(running));
        }
        running = neutral(1);
        for (int j = degree - 1; j >= 0; --j) {
            Belief fresh = leave<SUM>(IS_COSTLY && j == 0 ? running : combine<SUM>(left[j], running), offset);
            if constexpr (!IS_LINEAR) {
                const float damping = dampings.at(0, j);
                fresh = fresh * (weights.at(0, j) * (1 - damping)) + message[j] * damping;
            }
            message[j] = fresh.where(active, message[j]);
            if (!IS_COSTLY || j > 0) running = combine<SUM>(running, in[j]);
        }
    }

    INLINE Ints decide(const Belief& total) const {
        if (!HAS_FLOOR && job.max_log) return Form::likeliest(total, job.xor_only);
        return Form::decide(IS_LINEAR ? total : Form::linear(from_units(total)), job.xor_only);
    }

    // True in the active lanes whose decisions are missing or are no codeword.
    Ints breaks_a_check(Ints active) {
        Ints broken{};
        auto all_broken = [&](Index step) { return step % 32 == 0 && !any(active & (broken == 0)); };
        for (Index v = 0; v < graph.variables && !all_broken(v); ++v) {
            decisions[v] = decide(totals[v]);
            broken |= decisions[v] & UNDECIDED;
        }
        for (Index check = 0; check < graph.checks && !all_broken(check); ++check) {
            Ints syndrome{};
            for (int e = graph.check_start[check]; e < graph.check_start[check + 1]; ++e) {
                syndrome ^= decisions[graph.edge_variable[e]];
            }
            broken |= syndrome;
        }
        return active & (broken != 0);
    }
};

}  // namespace twr
