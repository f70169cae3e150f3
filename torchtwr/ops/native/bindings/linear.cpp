#include "binding.hpp"

namespace twr {
namespace {

void pair_rows(bool is_affine, const In<float, 3>& matrices, const In<float, 3>& tables, Index depth, Index width,
               const Out<float, 3>& result, int threads) {
    const Index frames = result.shape(0), rows = result.shape(1), columns = result.shape(2);
    require_shape(matrices, {frames, rows, depth}, "the first factor");
    require_shape(tables, {frames, columns, width}, "the second factor");
    const PairingJob job{rows, depth, columns, width, matrices.data(), tables.data(), result.data(), is_affine};
    run_without_gil(job, frames, threads);
}

// A row of `maps` is a column of the matrix, and then its offset.
void affine(In<float, 3> rows, In<float, 3> maps, Out<float, 3> result, int threads) {
    pair_rows(true, rows, maps, rows.shape(2), rows.shape(2) + 1, result, threads);
}

void gaussian_metric(In<float, 3> samples, In<float, 3> means, Out<float, 3> result, int threads) {
    pair_rows(false, samples, means, 2, 2, result, threads);
}

// Complex numbers are pairs of floats on the last axis.
void correlate(In<float, 3> signals, In<float, 3> weights, Index lead, Out<float, 3> result, int threads) {
    const Index frames = result.shape(0), length = signals.shape(1), taps = weights.shape(1), count = result.shape(1);
    require(lead >= 0 && lead < taps, "lead must be one of the taps");
    require_shape(signals, {frames, length, 2}, "signals");
    require_shape(weights, {frames, taps, 2}, "weights");
    require_shape(result, {frames, count, 2}, "result");
    const CorrelationJob job{length, taps, lead, count, signals.data(), weights.data(), result.data()};
    run_without_gil(job, frames, threads);
}

}  // namespace

void bind_linear(nb::module_& module) {
    using nb::arg;
    module.def("affine", affine, arg("rows"), arg("maps"), output("result"), arg("threads"));
    module.def("gaussian_metric", gaussian_metric, arg("samples"), arg("means"), output("result"), arg("threads"));
    module.def("correlate", correlate, arg("signals"), arg("weights"), arg("lead"), output("result"), arg("threads"));
}

}  // namespace twr
