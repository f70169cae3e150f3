#include <utility>

#include "../buckets.hpp"
#include "binding.hpp"

namespace twr {
namespace {

Graph make_graph(const In<int64_t, 1>& check_start, const In<int64_t, 1>& edge_variable, Index variables) {
    Graph graph{};
    graph.variables = variables, graph.checks = Index(check_start.size()) - 1, graph.edges = edge_variable.size();
    graph.edge_variable = indices_below(edge_variable, variables, "edge_variable");
    graph.check_start = indices_below(check_start, graph.edges + 1, "check_start");
    const auto& start = graph.check_start;
    require(graph.checks >= 0 && start.front() == 0 && start.back() == graph.edges &&
                std::is_sorted(start.begin(), start.end()),
            "check_start must rise from 0 to the number of edges");

    Buckets by_variable(graph.edge_variable, variables);
    for (Index v = 0; v < variables; ++v) graph.widest_variable = std::max(graph.widest_variable, by_variable.size(v));
    for (Index c = 0; c < graph.checks; ++c) {
        graph.used_before.push_back(graph.by_first_use.size());
        for (int32_t e = start[c]; e < start[c + 1]; ++e) {
            if (*by_variable.of(graph.edge_variable[e]) == e) graph.by_first_use.push_back(graph.edge_variable[e]);
        }
    }
    for (Index v = 0; v < variables; ++v) {
        if (by_variable.size(v) == 0) graph.by_first_use.push_back(v);
    }
    graph.used_before.push_back(variables);
    graph.variable_start = std::move(by_variable.start);
    graph.variable_edges = std::move(by_variable.items);
    for (auto* by_edge : {&graph.edge_variable, &graph.variable_edges}) by_edge->resize(graph.edges + LOOK_AHEAD);
    return graph;
}

// Under the layered schedule the checks of a bundle share no variable. A bundle's messages fit the level-1 cache.
void bundle_checks(Graph& graph, bool layered, Index q) {
    const Index most_edges = std::min<Index>(32, 512 / q);
    const auto& start = graph.check_start;
    std::vector<Index> last_check(graph.variables, -1);
    for (Index c = 0, first = 0; c < graph.checks; ++c) {
        bool fits = c > 0 && start[c + 1] - start[first] <= most_edges;
        for (int32_t e = start[c]; layered && e < start[c + 1]; ++e) {
            fits &= std::exchange(last_check[graph.edge_variable[e]], c) < first;
        }
        if (!fits) graph.bundle_start.push_back(first = c);
        graph.widest_bundle = std::max<Index>(graph.widest_bundle, start[c + 1] - start[first]);
    }
    graph.bundle_start.push_back(graph.checks);
}

Weights make_weights(const std::optional<In<float, 2>>& table, const float& neutral, Index rows, Index columns) {
    if (!table) return {&neutral, 0, 0};
    const Index height = table->shape(0), width = table->shape(1);
    require((height == 1 || height == rows) && (width == 1 || width == columns), "the weights have the wrong shape");
    return {table->data(), height == 1 ? 0 : width, width == 1 ? 0 : 1};
}

std::vector<int32_t> places_in(const In<int64_t, 1>& reported, Index variables) {
    std::vector<int32_t> place_of(variables, -1);
    int32_t place = 0;
    for (const int32_t variable : indices_below(reported, variables, "reported")) {
        if (place_of[variable] >= 0) throw std::invalid_argument("reported has a variable twice");
        place_of[variable] = place++;
    }
    return place_of;
}

// channel is [frames, variables, q], where q = 1 stands for LLRs. The posterior is that of the reported variables.
// With `xor_llr` it has no variables, and the LLRs of their XOR bits are written there instead.
// With `needs_log_domain` the messages have a floor.
void pass_messages(In<int64_t, 1> check_start, In<int64_t, 1> edge_variable, In<float, 3> channel,
                   std::optional<In<float, 3>> state, std::optional<In<int64_t, 1>> state_rows, int iterations,
                   bool layered, bool early_stop, bool xor_only, bool raw_state, bool max_log, float offset,
                   std::optional<In<float, 2>> edge_weights, std::optional<In<float, 2>> channel_weights,
                   std::optional<In<float, 2>> damping, In<int64_t, 1> reported, Out<float, 3> posterior,
                   std::optional<Out<float, 3>> extrinsic, std::optional<Out<float, 3>> new_state,
                   std::optional<Out<float, 3>> xor_llr, Out<int32_t, 1> iterations_run, Out<bool, 1> converged,
                   std::optional<Out<bool, 1>> needs_log_domain, int threads) {
    static const float ONE = 1, ZERO = 0;
    const Index frames = channel.shape(0), variables = channel.shape(1), q = channel.shape(2);
    const Index edges = edge_variable.size(), rows = state && state_rows ? state->shape(0) : frames;
    require(iterations >= 1, "iterations must be at least 1");
    require(q >= 1 && q <= 1 << MOST_LABEL_BITS && (q & (q - 1)) == 0, "q must be a power of two up to 256");
    require_shape(posterior, {frames, xor_llr ? 0 : Index(reported.size()), q}, "posterior");
    require(!(xor_only || xor_llr) || log2_of(q) % 2 == 0, "an XOR needs as many bits of A as of B");
    require(!xor_llr || (q > 1 && !max_log), "xor_llr needs sum-product on labels");
    if (xor_llr) require_shape(*xor_llr, {frames, log2_of(q) / 2, Index(reported.size())}, "xor_llr");
    require_shape(iterations_run, {frames}, "iterations_run");
    require_shape(converged, {frames}, "converged");
    require(!(max_log && needs_log_domain), "max-log has no floor");
    require(offset == 0 || (max_log && offset > 0), "an offset must be positive, and needs max-log");
    if (needs_log_domain) require_shape(*needs_log_domain, {frames}, "needs_log_domain");
    if (extrinsic) require_shape(*extrinsic, {frames, variables, q}, "extrinsic");
    if (state) require_shape(*state, {rows, edges, q}, "state");
    if (state_rows) require_shape(*state_rows, {frames}, "state_rows");
    if (new_state) require_shape(*new_state, {rows, edges, q}, "new_state");
    Graph graph = make_graph(check_start, edge_variable, variables);
    bundle_checks(graph, layered, q);
    const TannerJob job{std::move(graph),
                        iterations,
                        layered,
                        early_stop,
                        xor_only,
                        raw_state,
                        max_log,
                        edge_weights || channel_weights || damping,
                        offset,
                        make_weights(edge_weights, ONE, iterations, edges),
                        make_weights(channel_weights, ONE, Index(iterations) + 1, variables),
                        make_weights(damping, ZERO, iterations, edges),
                        q,
                        Index(reported.size()),
                        places_in(reported, variables),
                        state_rows ? indices_below(*state_rows, rows, "state_rows") : std::vector<int32_t>(),
                        channel.data(),
                        data_of(state),
                        posterior.data(),
                        data_of(extrinsic),
                        data_of(new_state),
                        data_of(xor_llr),
                        iterations_run.data(),
                        converged.data(),
                        data_of(needs_log_domain)};
    run_without_gil(job, frames, threads);
}

}  // namespace

void bind_tanner(nb::module_& module) {
    using nb::arg;
    module.def("pass_messages", pass_messages, arg("check_start"), arg("edge_variable"), arg("channel"),
               arg("state").none(), arg("state_rows").none(), arg("iterations"), arg("layered"), arg("early_stop"),
               arg("xor_only"), arg("raw_state"), arg("max_log"), arg("offset"), arg("edge_weights").none(),
               arg("channel_weights").none(), arg("damping").none(), arg("reported"), output("posterior"),
               output("extrinsic").none(), output("new_state").none(), output("xor_llr").none(),
               output("iterations_run"), output("converged"), output("needs_log_domain").none(), arg("threads"));
}

}  // namespace twr
