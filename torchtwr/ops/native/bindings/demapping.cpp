#include "binding.hpp"

namespace twr {
namespace {

// Complex numbers are pairs of floats on the last axis.
void pair_likelihoods(In<float, 3> samples, In<float, 4> gains, In<float, 2> points_a, In<float, 2> points_b,
                      In<float, 1> precision, In<float, 1> offset, In<int64_t, 2> members, bool exact,
                      Out<float, 3> result, int threads) {
    const Index frames = samples.shape(0), symbols = samples.shape(1), gain_symbols = gains.shape(2) == 1 ? 1 : symbols;
    const Index size_a = points_a.shape(0), size_b = points_b.shape(0), classes = members.shape(0);
    require_shape(points_a, {size_a, 2}, "points_a");
    require_shape(points_b, {size_b, 2}, "points_b");
    const Index pairs = size_a * size_b;
    require(pairs > 0 && Index(members.size()) == pairs, "members must list every pair");
    require_shape(samples, {frames, symbols, 2}, "samples");
    require_shape(gains, {frames, 2, gain_symbols, 2}, "gains");
    require_shape(precision, {pairs}, "precision");
    require_shape(offset, {pairs}, "offset");
    require_shape(result, {frames, symbols, classes}, "result");
    const LikelihoodJob job{symbols,         gain_symbols,     size_a,
                            size_b,          classes,          indices_below(members, pairs, "members"),
                            samples.data(),  gains.data(),     points_a.data(),
                            points_b.data(), precision.data(), offset.data(),
                            result.data(),   exact};
    run_without_gil(job, frames * symbols, threads);
}

void marginalise(In<float, 2> beliefs, In<int64_t, 2> members, bool exact, Out<float, 2> result, int threads) {
    const Index rows = beliefs.shape(0), labels = beliefs.shape(1), classes = members.shape(0), size = members.shape(1);
    require(size > 0, "members has empty classes");
    require_shape(result, {rows, classes}, "result");
    const MarginalisingJob job{
        labels, classes, size, indices_below(members, labels, "members"), beliefs.data(), result.data(), exact};
    run_without_gil(job, rows, threads);
}

void normalise(In<float, 2> beliefs, Out<float, 2> result, int threads) {
    const Index rows = beliefs.shape(0), labels = beliefs.shape(1);
    require(labels > 0, "there must be a label");
    require_shape(result, {rows, labels}, "result");
    run_without_gil(NormalisingJob{labels, beliefs.data(), result.data()}, rows, threads);
}

void digit_extrinsics(In<float, 2> beliefs, std::optional<In<float, 3>> priors, bool exact, Out<float, 3> result,
                      int threads) {
    const Index rows = beliefs.shape(0), labels = beliefs.shape(1), digits = result.shape(1);
    const Index width = result.shape(2), q = width == 1 ? 2 : width;
    require(q >= 2 && q <= 1 << 16 && (q & (q - 1)) == 0 && digits >= 1 && digits <= 16 / log2_of(q) &&
                labels == Index(1) << (digits * log2_of(q)),
            "the labels must number q to the power of the digits, and 65,536 at most");
    require_shape(result, {rows, digits, width}, "result");
    if (priors) require_shape(*priors, {rows, digits, width}, "priors");
    const DigitJob job{labels, digits, q, log2_of(q), width == 1,
                       beliefs.data(), data_of(priors), result.data(), exact};
    run_without_gil(job, rows, threads);
}

}  // namespace

void bind_demapping(nb::module_& module) {
    using nb::arg;
    module.def("pair_likelihoods", pair_likelihoods, arg("samples"), arg("gains"), arg("points_a"), arg("points_b"),
               arg("precision"), arg("offset"), arg("members"), arg("exact"), output("result"), arg("threads"));
    module.def("marginalise", marginalise, arg("beliefs"), arg("members"), arg("exact"), output("result"),
               arg("threads"));
    module.def("normalise", normalise, arg("beliefs"), output("result"), arg("threads"));
    module.def("digit_extrinsics", digit_extrinsics, arg("beliefs"), arg("priors").none(), arg("exact"),
               output("result"), arg("threads"));
}

}  // namespace twr
