#include "../buckets.hpp"
#include "binding.hpp"

namespace twr {
namespace {

// next_state and edge_kind are [states, inputs]; kind_labels is [kinds, 1 + outputs], the input first.
// beliefs is [frames, steps, outputs, q] and priors [frames, steps, inputs], where a last size of 1 stands for LLRs.
TrellisJob make_job(const In<int64_t, 2>& next_state, const In<int64_t, 2>& edge_kind,
                    const In<int64_t, 2>& kind_labels, const In<int64_t, 1>& steps_to_end, bool is_circular,
                    const std::optional<In<float, 3>>& priors, const In<float, 4>& beliefs, Index survivors) {
    const Index frames = beliefs.shape(0), steps = beliefs.shape(1), outputs = beliefs.shape(2);
    const Index states = next_state.shape(0), inputs = next_state.shape(1), kinds = kind_labels.shape(0);
    const bool llr = beliefs.shape(3) == 1;
    const Index q = llr ? 2 : beliefs.shape(3);
    require(states >= 1 && inputs >= 1 && inputs <= 256 && outputs >= 1 && q >= 2 && q < 1 << 20 && outputs < 1 << 10,
            "the trellis is empty or too wide");
    require(states * inputs <= 1 << 24, "the trellis has too many edges");
    require(steps >= 1 && steps < INT32_MAX && survivors >= 1, "there must be a step and a survivor");
    require(!llr || inputs == 2, "LLRs need a binary input");
    require(kinds <= states * inputs, "there are more kinds than edges");
    require_shape(edge_kind, {states, inputs}, "edge_kind");
    require_shape(kind_labels, {kinds, 1 + outputs}, "kind_labels");
    require_shape(steps_to_end, {states}, "steps_to_end");
    if (priors) require_shape(*priors, {frames, steps, llr ? 1 : inputs}, "priors");

    Section section{states,
                    inputs,
                    outputs,
                    q,
                    kinds,
                    indices_below(next_state, states, "next_state"),
                    indices_below(edge_kind, kinds, "edge_kind"),
                    indices_below(kind_labels, std::max(inputs, q), "kind_labels"),
                    indices_below(steps_to_end, states + 1, "steps_to_end"),
                    is_circular,
                    {}};
    require(std::count(section.steps_to_end.begin(), section.steps_to_end.end(), 0) > 0, "no state is final");
    for (size_t i = 0; i < section.kind_features.size(); ++i) {
        const Index stream = i % section.streams();
        if (section.kind_features[i] >= (stream == 0 ? inputs : q))
            throw std::invalid_argument("a label is out of range");
        if (stream > 0) section.kind_features[i] += inputs + (stream - 1) * q;
    }
    const Buckets into(section.next_state, states);
    for (Index s = 0; s < states; ++s) {
        if (into.size(s) != inputs) throw std::invalid_argument("as many edges must enter each state as leave it");
    }
    for (const int32_t edge : into.items)
        section.arrivals.push_back({edge, int32_t(edge / inputs), section.edge_kind[edge]});
    return {std::move(section), steps, survivors, llr, data_of(priors), beliefs.data()};
}

void bcjr(In<int64_t, 2> next_state, In<int64_t, 2> edge_kind, In<int64_t, 2> kind_labels, In<int64_t, 1> steps_to_end,
          bool is_circular, std::optional<In<float, 3>> priors, In<float, 4> beliefs, Index survivors, bool exact,
          Out<float, 3> input_extrinsics, std::optional<Out<float, 4>> output_extrinsics, int threads) {
    TrellisJob base =
        make_job(next_state, edge_kind, kind_labels, steps_to_end, is_circular, priors, beliefs, survivors);
    const Butterflies butterflies = arrange_butterflies(base);
    const BcjrJob job{base, butterflies, exact, input_extrinsics.data(), data_of(output_extrinsics)};
    const Index frames = beliefs.shape(0);
    require_shape(input_extrinsics, {frames, job.steps, job.llr ? 1 : job.section.inputs}, "input_extrinsics");
    if (output_extrinsics) {
        require_shape(*output_extrinsics, {frames, job.steps, job.section.outputs, Index(beliefs.shape(3))},
                      "output_extrinsics");
    }
    run_without_gil(job, frames, threads);
}

void viterbi(In<int64_t, 2> next_state, In<int64_t, 2> edge_kind, In<int64_t, 2> kind_labels,
             In<int64_t, 1> steps_to_end, bool is_circular, std::optional<In<float, 3>> priors, In<float, 4> beliefs,
             Index survivors, Out<int32_t, 3> edges, Out<float, 2> scores, int threads) {
    const ViterbiJob job{
        make_job(next_state, edge_kind, kind_labels, steps_to_end, is_circular, priors, beliefs, survivors),
        Index(edges.shape(1)), edges.data(), scores.data()};
    const Index frames = beliefs.shape(0);
    require(job.list_size >= 1, "the list is empty");
    require_shape(edges, {frames, job.list_size, job.steps}, "edges");
    require_shape(scores, {frames, job.list_size}, "scores");
    run_without_gil(job, frames, threads);
}

// The weight of the listed paths that have each label, in each stream of each step.
void list_sums(In<int32_t, 3> paths, In<float, 2> weights, In<int64_t, 2> edge_labels, Out<float, 4> sums,
               int threads) {
    const Index frames = paths.shape(0), list_size = paths.shape(1), steps = paths.shape(2);
    const Index edges = edge_labels.shape(0), streams = edge_labels.shape(1), q = sums.shape(3);
    require_shape(weights, {frames, list_size}, "weights");
    require_shape(sums, {frames, steps, streams, q}, "sums");
    const ListJob job{
        list_size,    steps,          edges,      streams, q, indices_below(edge_labels, q, "edge_labels"),
        paths.data(), weights.data(), sums.data()};
    run_without_gil(job, frames, threads);
}

}  // namespace

void bind_trellis(nb::module_& module) {
    using nb::arg;
    module.def("bcjr", bcjr, arg("next_state"), arg("edge_kind"), arg("kind_labels"), arg("steps_to_end"),
               arg("is_circular"), arg("priors").none(), arg("beliefs"), arg("survivors"), arg("exact"),
               output("input_extrinsics"), output("output_extrinsics").none(), arg("threads"));
    module.def("viterbi", viterbi, arg("next_state"), arg("edge_kind"), arg("kind_labels"), arg("steps_to_end"),
               arg("is_circular"), arg("priors").none(), arg("beliefs"), arg("survivors"), output("edges"),
               output("scores"), arg("threads"));
    module.def("list_sums", list_sums, arg("paths"), arg("weights"), arg("edge_labels"), output("sums"),
               arg("threads"));
}

}  // namespace twr
