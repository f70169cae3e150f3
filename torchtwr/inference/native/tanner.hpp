// Message passing on a Tanner graph, for one tile of frames. It mirrors inference/tanner_torch.py.
#pragma once

#include "beliefs.hpp"

namespace twr {

// Edges are numbered by check, then by variable.
struct Graph {
    Index variables, checks, edges, widest_check;
    std::vector<int32_t> check_start, edge_variable, variable_start, variable_edges;
};

// A [rows, columns] table in which a size of one is shared by all.
struct Weights {
    const float* values = nullptr;
    Index row_stride = 0, column_stride = 0;
    float at(Index row, Index column) const { return values[row * row_stride + column * column_stride]; }
    Weights from(Index row, Index column) const { return {values + row * row_stride + column * column_stride, 0, column_stride}; }
};

struct TannerJob {
    Graph graph;
    int iterations;
    bool layered, early_stop, xor_only;
    bool raw_state;  // the states hold the messages as this kernel keeps them, and not their logarithms
    Weights edge_weights, channel_weights, damping;
    const float *channel, *state;  // state may be null
    float *posterior, *extrinsic, *new_state;  // and so may new_state
    int32_t* iterations_run;
    bool* converged;
};

enum class Rule {
    LINEAR,   // sum-product with no exp or log inside the iterations
    LOG,      // sum-product on log messages, which can be weighted
    MAX_LOG,  // min-sum, likewise
};

template <class Form, Rule RULE>
class TannerWorker {
public:
    using Frames = Tile<Form::RUN>;

    explicit TannerWorker(const TannerJob& job)
        : job(job), graph(job.graph), log_channel(graph.variables), channel(IS_LINEAR ? graph.variables : 0),
          totals(graph.variables), messages(graph.edges), incoming(graph.widest_check),
          from_left(graph.widest_check), decisions(graph.variables) {}

    void operator()(Frames tile) {
        start(tile);
        Ints active = splat_int(-1), unsettled = active, iterations_run{};
        for (int iteration = 0; iteration < job.iterations && any(active); ++iteration) {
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
            if (job.early_stop || iteration + 1 == job.iterations) unsettled = breaks_a_check();
            if (job.early_stop) active &= unsettled;
        }
        for (int f = 0; f < tile.frames; ++f) {
            job.iterations_run[tile.first + f] = iterations_run[f * Form::RUN];
            job.converged[tile.first + f] = !unsettled[f * Form::RUN];
        }
        finish(tile);
    }

private:
    using Belief = typename Form::Belief;
    static constexpr bool IS_LINEAR = RULE == Rule::LINEAR;
    static constexpr int MESSAGES_PER_PRODUCT = 5;  // that many at the floor still fit float32

    const TannerJob& job;
    const Graph& graph;
    Scratch<Belief> log_channel, channel, totals, messages, incoming, from_left;
    Scratch<Ints> decisions;

    static Vec* vectors(Scratch<Belief>& beliefs) { return reinterpret_cast<Vec*>(beliefs.data()); }

    bool converts_state() const { return IS_LINEAR && !job.raw_state; }

    void start(Frames tile) {
        tile.load(job.channel, graph.variables * Form::VALUES, vectors(log_channel));
        for (Index v = 0; v < graph.variables; ++v) {
            log_channel[v] = Form::shifted(log_channel[v]);
            if constexpr (IS_LINEAR) channel[v] = Form::linear(log_channel[v]);
        }
        if (!job.state) {
            std::fill_n(messages.data(), graph.edges, Belief::all(IS_LINEAR ? 1 : 0));
        } else {
            tile.load(job.state, graph.edges * Form::VALUES, vectors(messages));
            for (Index e = 0; converts_state() && e < graph.edges; ++e) {
                messages[e] = Form::floored(messages[e]).map([](Vec x) { return exp(x); });
            }
        }
        for (Index v = 0; v < graph.variables; ++v) update_variable(v, 0, splat_int(-1));
    }

    void finish(Frames tile) {
        const Index length = graph.variables * Form::VALUES;
        for (Index v = 0; v < graph.variables; ++v) {
            if constexpr (IS_LINEAR && Form::VALUES > 1) {
                if (finish_without_exp(v)) continue;
            }
            const Belief extrinsic = log_extrinsic(v);
            totals[v] = Form::normalised(IS_LINEAR ? log_channel[v] + extrinsic : totals[v]);
            log_channel[v] = Form::normalised(extrinsic);
        }
        tile.store(vectors(totals), job.posterior, length);
        tile.store(vectors(log_channel), job.extrinsic, length);
        if (!job.new_state) return;
        for (Index e = 0; converts_state() && e < graph.edges; ++e) messages[e] = messages[e].logarithm();
        tile.store(vectors(messages), job.new_state, graph.edges * Form::VALUES);
    }

    // At a low degree the linear domain already has both sums that normalise.
    INLINE bool finish_without_exp(Index v) {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        if (end - begin > MESSAGES_PER_PRODUCT) return false;
        Belief product = Belief::all(1);
        for (int i = begin; i < end; ++i) product = product * messages[graph.variable_edges[i]];
        const Belief extrinsic = product.logarithm();
        const Vec log_total = log(Form::sum(totals[v]) * Form::LINEAR_SCALE_INVERSE), log_product = log(Form::sum(product));
        totals[v] = (log_channel[v] + extrinsic).map([&](Vec x) { return x - log_total; });
        log_channel[v] = extrinsic.map([&](Vec x) { return x - log_product; });
        return true;
    }

    INLINE Belief log_extrinsic(Index v) const {
        const int end = graph.variable_start[v + 1];
        Belief sum = Belief::all(0);
        for (int i = graph.variable_start[v]; i < end;) {
            Belief term = messages[graph.variable_edges[i++]];
            if constexpr (IS_LINEAR) {
                const int stop = std::min(i - 1 + MESSAGES_PER_PRODUCT, end);
                for (; i < stop; ++i) term = term * messages[graph.variable_edges[i]];
                term = term.logarithm();
            }
            sum = sum + term;
        }
        return sum;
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
            Belief product = Form::VALUES == 1 ? Belief::all(1) : channel[v];
            for (int i = begin; i < end; ++i) product = product * messages[graph.variable_edges[i]];
            totals[v] = Form::bounded(Form::VALUES == 1 ? product * channel[v] : product);
        }
    }

    static INLINE Belief enter(const Belief& total, const Belief& message) {
        if constexpr (IS_LINEAR) return Form::spectrum_without(total, message);
        else if constexpr (RULE == Rule::LOG) return Form::spectrum_of_log(total - message);
        else return Form::floored(Form::shifted(total - message));
    }
    static INLINE Belief combine(const Belief& a, const Belief& b) {
        if constexpr (RULE == Rule::MAX_LOG) return Form::max_log_sum(a, b);
        else return a * b;
    }
    static INLINE Belief leave(const Belief& others) {
        if constexpr (IS_LINEAR) return Form::from_spectrum(others);
        else if constexpr (RULE == Rule::LOG) return Form::log_from_spectrum(others);
        else return others;
    }

    // A bit's arithmetic is one long chain. With the degree compiled in, the edges' chains overlap.
    INLINE void update_check(Index check, int iteration, Ints active) {
        const int begin = graph.check_start[check], degree = graph.check_start[check + 1] - begin;
        constexpr int LOWEST = 4, COMPILED = Form::VALUES == 1 && RULE != Rule::MAX_LOG ? 5 : 0;
        if (degree < LOWEST || degree >= LOWEST + COMPILED) return update_edges<0>(begin, degree, iteration, active);
        for_constants<COMPILED>([&](auto more) {
            if (degree == LOWEST + more) update_edges<LOWEST + more>(begin, degree, iteration, active);
        });
    }

    // Each edge hears all the others: products from the left and from the right need no division.
    template <int DEGREE>
    INLINE void update_edges(int begin, int any_degree, int iteration, Ints active) {
        const int degree = DEGREE ? DEGREE : any_degree;
        Belief own_in[DEGREE + 1], own_left[DEGREE + 1];
        const int32_t* variable = graph.edge_variable.data() + begin;
        Belief *__restrict message = messages.data() + begin, *__restrict in = DEGREE ? own_in : incoming.data();
        Belief *__restrict left = DEGREE ? own_left : from_left.data(), *__restrict total = totals.data();
        const Weights weights = job.edge_weights.from(iteration, begin), dampings = job.damping.from(iteration, begin);
        Belief running = RULE == Rule::MAX_LOG ? Form::certain_zero() : Belief::all(Form::SPECTRUM_SCALE);
        for (int j = 0; j < degree; ++j) {
            left[j] = running;
            in[j] = enter(total[variable[j]], message[j]);
            running = combine(running, in[j]);
        }
        running = RULE == Rule::MAX_LOG ? Form::certain_zero() : Belief::all(1);
        for (int j = degree - 1; j >= 0; --j) {
            Belief fresh = leave(combine(left[j], running));
            if constexpr (!IS_LINEAR) {
                const float damping = dampings.at(0, j);
                fresh = fresh * (weights.at(0, j) * (1 - damping)) + message[j] * damping;
            }
            message[j] = fresh.where(active, message[j]);
            running = combine(running, in[j]);
        }
    }

    // True in the lanes whose majority decisions are missing or are no codeword.
    Ints breaks_a_check() {
        Ints broken{};
        for (Index v = 0; v < graph.variables; ++v) {
            decisions[v] = Form::decide(IS_LINEAR ? totals[v] : Form::linear(totals[v]), job.xor_only);
            broken |= decisions[v] & UNDECIDED;
        }
        for (Index check = 0; check < graph.checks; ++check) {
            if (check % 32 == 0 && !any(broken == 0)) break;
            Ints syndrome{};
            for (int e = graph.check_start[check]; e < graph.check_start[check + 1]; ++e) {
                syndrome ^= decisions[graph.edge_variable[e]];
            }
            broken |= syndrome;
        }
        return broken != 0;
    }
};

}  // namespace twr
