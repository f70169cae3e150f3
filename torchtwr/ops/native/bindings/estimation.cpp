#include "binding.hpp"

namespace twr {
namespace {

// Complex numbers are pairs of floats on the last axis. known: [symbols, users], and 0 for the data.
void expect(In<float, 3> samples, In<float, 4> gains, In<float, 2> variances, In<float, 2> turns,
            std::optional<In<float, 3>> prior, In<int64_t, 1> prior_rows, In<float, 2> table, In<float, 2> known,
            Out<float, 3> slopes, Out<float, 2> means, int threads) {
    const Index frames = samples.shape(0), symbols = samples.shape(1), pairs = table.shape(1);
    const Index of_gains = gains.shape(2) == 1 ? 1 : symbols, of_variances = variances.shape(1) == 1 ? 1 : symbols;
    const Index data_symbols = prior ? prior->shape(1) : symbols;
    require(symbols > 0 && pairs > 0, "there must be symbols and pairs");
    require_shape(samples, {frames, symbols, 2}, "samples");
    require_shape(gains, {frames, 2, of_gains, 2}, "gains");
    require_shape(variances, {frames, of_variances}, "variances");
    require_shape(turns, {symbols, 2}, "turns");
    if (prior) require_shape(*prior, {frames, data_symbols, pairs}, "prior");
    require_shape(prior_rows, {symbols}, "prior_rows");
    require_shape(table, {ExpectationJob::STATISTICS, pairs}, "table");
    require_shape(known, {symbols, 2}, "known");
    require_shape(slopes, {frames, 2, symbols}, "slopes");
    require_shape(means, {frames, ExpectationJob::SUMS}, "means");
    const ExpectationJob job{symbols,      of_gains,       of_variances, data_symbols,
                             pairs,        samples.data(), gains.data(), variances.data(),
                             turns.data(), data_of(prior), table.data(), known.data(),
                             indices_below(prior_rows, data_symbols, "prior_rows"), slopes.data(), means.data()};
    run_without_gil(job, frames, threads);
}

void smooth(In<float, 2> precision, In<float, 2> information, float step, float drift_variance, Out<float, 2> mean,
            Out<float, 2> variance, int threads) {
    const Index walks = precision.shape(0), times = precision.shape(1);
    require_shape(information, {walks, times}, "information");
    require_shape(mean, {walks, times}, "mean");
    require_shape(variance, {walks, times}, "variance");
    const SmoothingJob job{times, step, drift_variance, precision.data(), information.data(),
                           mean.data(), variance.data()};
    run_without_gil(job, walks, threads);
}

}  // namespace

void bind_estimation(nb::module_& module) {
    using nb::arg;
    module.def("expect", expect, arg("samples"), arg("gains"), arg("variances"), arg("turns"), arg("prior").none(),
               arg("prior_rows"), arg("table"), arg("known"), output("slopes"), output("means"), arg("threads"));
    module.def("smooth", smooth, arg("precision"), arg("information"), arg("step"), arg("drift_variance"),
               output("mean"), output("variance"), arg("threads"));
}

}  // namespace twr
