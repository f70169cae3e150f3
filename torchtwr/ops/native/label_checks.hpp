// The check nodes on labels: by Walsh-Hadamard spectra with a floor, and by sums over the labels without.
#pragma once

#include "tanner_state.hpp"

namespace twr {

template <class Form, bool IS_LINEAR>
class LabelChecks : public TannerState<Form, IS_LINEAR> {
protected:
    using Belief = typename Form::Belief;
    using Base = TannerState<Form, IS_LINEAR>;
    using Base::Base, Base::job, Base::graph, Base::totals, Base::messages, Base::frame_scale;
    using Base::extrinsics, Base::incoming, Base::from_left, Base::min_check_probability;
    using Base::is_scaled, Base::pass_on, Base::prefetch, Base::refresh_totals, Base::starts_from_spectra;
    using Base::update;

    APART void update_checks(int iteration, Ints active) {
        if (!is_scaled()) {
            for (Index b = 0, bundles = graph.bundle_start.size() - 1; b < bundles; ++b) {
                update_by_spectra(graph.bundle_start[b], graph.bundle_start[b + 1], iteration, active);
            }
        } else if constexpr (!IS_LINEAR) {
            for (Index check = 0; check < graph.checks; ++check) {
                const int begin = graph.check_start[check], degree = graph.check_start[check + 1] - begin;
                if (job.max_log) update_by_sums<false>(begin, degree, iteration, active);
                else update_by_sums<true>(begin, degree, iteration, active);
            }
        }
    }

private:
    // For the checks [first, last). Each stage goes over all their edges, so that its long chains overlap.
    INLINE void update_by_spectra(Index first, Index last, int iteration, Ints active) {
        const int32_t* start = graph.check_start.data();
        const int begin = start[first], edges = start[last] - begin;
        const int32_t* variable = graph.edge_variable.data() + begin;
        Belief *total = totals.data(), *__restrict message = messages.data() + begin;
        Belief *__restrict heard = extrinsics.data(), *__restrict in = incoming.data(), *others = from_left.data();
        const bool is_layered = job.layered, is_all = !any(~active);
        refresh_totals(begin, begin + edges);
        if (iteration == 0 && starts_from_spectra()) {
            for (int j = 0; j < edges; ++j) in[j] = total[variable[j]];
        } else {
            for (int j = 0; j < edges; ++j) {
                prefetch(total + variable[j + LOOK_AHEAD / 2]);
                prefetch(message + j + LOOK_AHEAD / 2);
                Belief own = IS_LINEAR ? Form::without(total[variable[j]], message[j])
                                       : total[variable[j]] - message[j];
                if (is_layered) heard[j] = own;
                in[j] = IS_LINEAR ? Form::walsh_hadamard(own) : Form::spectrum_of_log(own);
            }
        }
        for (Index check = first; check < last; ++check) {
            const int at = start[check] - begin, degree = start[check + 1] - start[check];
            const bool is_last = iteration + 1 == job.iterations;
            if constexpr (IS_LINEAR && Form::PARTS <= 4) {
                with_degree(is_last ? 0 : degree, [&](auto known) INLINED {
                    if constexpr (known > 0) this->template leave_each_out<known>(in + at, others + at);
                    else this->leave_each_out(in + at, others + at, degree, is_last);
                });
            } else {
                leave_each_out(in + at, others + at, degree, is_last);
            }
        }
        const Mixer mixed(job, iteration, begin);
        for (int j = 0; j < edges; ++j) {
            Belief fresh = IS_LINEAR ? Form::from_spectrum(others[j])
                                     : mixed(j, Form::log_from_spectrum(others[j]), message[j]);
            update(message[j], active, fresh, is_all);
            if (is_layered) update(total[variable[j]], active, IS_LINEAR ? heard[j] * fresh : heard[j] + fresh, is_all);
        }
    }

    // For each edge of a check, the product of the other edges' spectra.
    INLINE void leave_each_out(Belief* __restrict in, Belief* __restrict others, int degree, bool is_last_iteration) {
        if (degree == 0) return;
        Belief running = Belief::all(Form::SPECTRUM_SCALE);
        if (degree > 1) running = running * Form::unit_spectrum(in[0]);
        for (int j = 1; j < degree - 1; ++j) {
            Belief spectrum = Form::unit_spectrum(in[j]);
            in[j] = spectrum, others[j] = running, running = running * spectrum;
        }
        Belief last = Form::unit_spectrum(in[degree - 1]);
        if (is_last_iteration) {
            min_check_probability = min(min_check_probability, Form::probability_of_zero(running * last));
        }
        others[degree - 1] = running, running = last;
        for (int j = degree - 2; j > 0; --j) others[j] = others[j] * running, running = running * in[j];
        if (degree > 1) others[0] = running * Form::SPECTRUM_SCALE;
    }

    // The same for one part at a time, which then stays in registers.
    template <int DEGREE>
    static INLINE void leave_each_out(const Belief* in, Belief* __restrict others) {
        Vec scale[DEGREE];
        UNROLL for (int j = 0; j < DEGREE; ++j) scale[j] = Form::unit_scale(in[j]);
        scale[0] *= Form::SPECTRUM_SCALE;
        _Pragma("GCC unroll 1") for (int r = 0; r < Form::PARTS; ++r) {
            Vec own[DEGREE], left[DEGREE];
            UNROLL for (int j = 0; j < DEGREE; ++j) own[j] = in[j].part[r] * scale[j];
            UNROLL for (int j = 1; j < DEGREE; ++j) left[j] = j == 1 ? own[0] : left[j - 1] * own[j - 1];
            Vec right = own[DEGREE - 1];
            others[DEGREE - 1].part[r] = left[DEGREE - 1];
            UNROLL for (int j = DEGREE - 2; j > 0; --j) others[j].part[r] = left[j] * right, right *= own[j];
            others[0].part[r] = right * Form::SPECTRUM_SCALE;
        }
    }

    // Without a floor, each product is a costly sum over the labels.
    template <bool EXACT>
    APART void update_by_sums(int begin, int degree, int iteration, Ints active) {
        // Beside an empty side, which is a certain zero, there is nothing to sum.
        auto sum = [&](bool is_empty, const Belief& side, const Belief& other) INLINED {
            if (is_empty) return Form::within(other, MESSAGE_LIMIT);
            if constexpr (EXACT) return Form::exact_sum(side, other, frame_scale);
            else if constexpr (Form::VALUES <= 16) return Form::max_log_sum(side, other);
            else return Form::max_log_sum_apart(side, other);
        };
        Belief *message = messages.data() + begin, running = Form::certain_zero();
        for (int j = 0; j < degree; ++j) {
            from_left[j] = running;
            Belief heard = totals[graph.edge_variable[begin + j]] - message[j], low = Form::max_normalised(heard);
            if (job.layered) extrinsics[j] = heard;
            incoming[j] = low;
            if (j + 1 < degree) running = sum(j == 0, running, low);
        }
        const Mixer mixed(job, iteration, begin);
        const Vec offset = divide(splat(job.offset), frame_scale);
        running = Form::certain_zero();
        for (int j = degree - 1; j >= 0; --j) {
            Belief fresh = j == 0 ? running : sum(j == degree - 1, running, from_left[j]);
            if (!EXACT && job.offset > 0) fresh = Form::reduced(fresh, offset);
            update(message[j], active, mixed(j, fresh, message[j]));
            if (j > 0) running = sum(j == degree - 1, running, incoming[j]);
        }
        pass_on(begin, degree, active);
    }
};

}  // namespace twr
