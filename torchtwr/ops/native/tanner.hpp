// Message passing on a Tanner graph, for one tile of frames. It mirrors ops/sum_product/reference.py.
#pragma once

#include "bit_checks.hpp"
#include "label_checks.hpp"

namespace twr {

template <class Form, bool IS_LINEAR>
using Checks = std::conditional_t<Form::VALUES == 1, BitChecks<IS_LINEAR>, LabelChecks<Form, IS_LINEAR>>;

// Loads the beliefs, iterates until the frames stop, and stores the results.
template <class Form, bool IS_LINEAR>
class TannerWorker : Checks<Form, IS_LINEAR> {
    using Base = Checks<Form, IS_LINEAR>;

public:
    using Frames = Tile<Form::RUN>;

    explicit TannerWorker(const TannerJob& job) : Base(job), decisions(graph.variables) {}

    void operator()(Frames tile) {
        Ints needs_log_domain = start(tile), active = ~needs_log_domain, unsettled = active, iterations_run{};
        for (int iteration = 0; iteration < job.iterations && any(active); ++iteration) {
            min_check_probability = splat(1);
            update_checks(iteration, active);
            update_variables(iteration + 1, active);
            iterations_run -= active;
            if (job.early_stop || iteration + 1 == job.iterations) unsettled = breaks_a_check(active);
            if (job.early_stop) active &= unsettled;
        }
        if (has_floor) needs_log_domain |= clipping_mattered(active);
        for (int f = 0; f < tile.frames; ++f) {
            if (has_floor) job.needs_log_domain[tile.first + f] = needs_log_domain[f * Form::RUN];
            job.iterations_run[tile.first + f] = iterations_run[f * Form::RUN];
            job.converged[tile.first + f] = !unsettled[f * Form::RUN];
        }
        finish(tile, needs_log_domain);
    }

private:
    using Belief = typename Form::Belief;
    using Base::IS_BIT, Base::job, Base::graph, Base::has_floor, Base::log_channel, Base::channel, Base::totals;
    using Base::messages, Base::frame_scale, Base::is_wide, Base::min_check_probability;
    using Base::is_scaled, Base::linear_total, Base::log_extrinsic, Base::log_extrinsic_apart;
    using Base::starts_from_spectra, Base::times_messages, Base::update_checks, Base::update_variables, Base::vectors;
    static constexpr int PARTS = Form::PARTS;

    Scratch<Ints> decisions;

    bool converts_state() const { return IS_LINEAR && !job.raw_state; }

    Frames in_state(Frames tile) const {
        return {tile.first, tile.frames, job.state_rows.empty() ? nullptr : job.state_rows.data()};
    }

    INLINE Belief first_total(const Belief& own) const {
        if constexpr (IS_BIT) return Form::bounded(own);
        else return starts_from_spectra() ? Form::walsh_hadamard(own) : own;
    }

    // Gives the frames that are known to need the log domain.
    APART Ints start(Frames tile) {
        Ints needs_log_domain{};
        for (int lane = 0; has_floor && lane < WIDTH; ++lane) {
            needs_log_domain[lane] = -job.needs_log_domain[tile.first + std::min(lane / Form::RUN, tile.frames - 1)];
        }
        tile.load(job.channel, graph.variables * Form::VALUES, vectors(log_channel));
        if (is_scaled()) scale_channel();
        // One step at a time, so that the variables' chains overlap.
        auto for_variables = [&](auto&& step) INLINED {
            for (Index v = 0, end = has_floor ? graph.variables : 0; v < end; ++v) step(v);
        };
        Belief *log_own = log_channel.data(), *own = channel.data(), *total = totals.data();
        for_variables([&](Index v) INLINED { log_own[v] = Form::max_normalised(log_own[v]); });
        if constexpr (IS_LINEAR) {
            for_variables([&](Index v) INLINED { own[v] = Form::linear(log_own[v]); });
            for_variables([&](Index v) INLINED { total[v] = first_total(own[v]); });
        } else {
            for_variables([&](Index v) INLINED { log_own[v] = BY_PARTS(r, weighable(log_own[v].part[r])); });
        }
        if (!job.state) {
            const bool are_read = !starts_from_spectra() || any(needs_log_domain);
            if (are_read) std::fill_n(messages.data(), graph.edges, Belief::all(IS_LINEAR ? 1 : 0));
            for (Index v = 0; !IS_LINEAR && v < graph.variables; ++v) {
                totals[v] = log_channel[v] * job.channel_weights.at(0, v);
            }
            return needs_log_domain;
        } else {
            in_state(tile).load(job.state, graph.edges * Form::VALUES, vectors(messages));
            Vec peak{};
            for (Index e = 0; (!IS_LINEAR || converts_state()) && e < graph.edges; ++e) {
                Belief& message = messages[e];
                if (has_floor) FOR_PARTS(r, peak = max(peak, abs(message.part[r])));
                if constexpr (IS_LINEAR) message = Form::within(message, -LOG_FLOOR).map([](Vec x) { return exp(x); });
                if (is_scaled()) {
                    message = Form::within(Form::max_normalised(message), 0.999f * FLT_MAX);  // room for `divide`
                    message = Form::within(BY_PARTS(r, divide(message.part[r], frame_scale)), MESSAGE_LIMIT);
                }
            }
            needs_log_domain |= of_frame(peak) > LARGE;
        }
        update_variables(0, splat_int(-1));
        return needs_log_domain;
    }

    // The largest in each frame's lanes.
    static INLINE Vec of_frame(Vec x) { return Form::largest(Belief::all(x)); }

    // `value`, or CERTAIN with the sign of `given` where that is infinite.
    static INLINE Vec finite(Vec given, Vec value) {
        return abs(given) > FLT_MAX ? clamp(given, -CERTAIN, CERTAIN) : value;
    }

    static INLINE Vec weighable(Vec x) { return finite(x, clamp(x, -INPUT_LIMIT, INPUT_LIMIT)); }

    // As `scaled` in ops/sum_product/ranges.py.
    APART void scale_channel() {
        Vec peak{}, least = splat(FLT_MAX), top{};
        for (Index v = 0; v < graph.variables; ++v) {
            // The difference of two halves cannot overflow.
            log_channel[v] = Form::max_normalised(log_channel[v] * 0.5f);
            FOR_PARTS(r, {
                const Vec x = log_channel[v].part[r];
                peak = max(peak, abs(x) > FLT_MAX ? Vec{} : abs(x));
                top = max(top, abs(x));
                least = x == 0 ? least : min(least, abs(x));
            });
        }
        peak = of_frame(peak);
        least = -of_frame(-least);
        is_wide = of_frame(top) > least * 0x1p20f;
        const Vec excess = max(peak * (1 / INPUT_LIMIT), splat(1));
        frame_scale = (least == FLT_MAX ? splat(1) : mantissa_of(least)) * (excess / mantissa_of(excess));
        const Vec half = frame_scale * 0.5f;
        for (Index v = 0; v < graph.variables; ++v) {
            log_channel[v] = log_channel[v].map([&](Vec x) { return finite(x, divide(x, half)); });
        }
    }

    INLINE Belief unscaled(const Belief& belief) const {
        if constexpr (IS_LINEAR) return belief;
        Belief low = Form::max_normalised(belief);
        return has_floor ? low : Form::within(BY_PARTS(r, low.part[r] * frame_scale), FLT_MAX);
    }

    // Of the frames that did not stop early, those that must be decoded again.
    APART Ints clipping_mattered(Ints running) const {
        const Ints contradicted = running & (min_check_probability < CONTRADICTED);
        Ints overruled{}, weak{};
        for (Index v = 0, end = any(contradicted) ? graph.variables : 0; v < end; ++v) {
            Belief own = log_channel[v] * job.channel_weights.at(job.iterations, v);
            overruled |= Form::overrules(own, log_extrinsic_apart(v));
        }
        auto mostly_large = [&] { return running & (weak <= int32_t(graph.variables / 2)); };
        for (Index v = 0; v < graph.variables && (v % 32 || any(mostly_large())); ++v) {
            weak -= ~Form::is_large(log_channel[v]);
        }
        return (contradicted & overruled) | mostly_large();
    }

    // The results take the place of the channel's beliefs, which are not needed any more.
    APART void finish(Frames tile, Ints needs_log_domain) {
        if constexpr (Form::HAS_XOR) {
            if (job.xor_llr) write_xor_llrs(tile);
        }
        for (Index v = 0, end = job.extrinsic || !job.xor_llr ? graph.variables : 0; v < end; ++v) {
            const int32_t place = job.xor_llr ? -1 : job.place_of[v];
            if (place < 0 && !job.extrinsic) continue;
            if constexpr (IS_LINEAR && !IS_BIT) {
                if (finish_without_exp(v, place)) continue;
            }
            Belief extrinsic = IS_BIT ? log_extrinsic(v) : log_extrinsic_apart(v);
            if (place >= 0) channel[place] = Form::normalised(IS_LINEAR ? log_channel[v] + extrinsic : posterior(v));
            if (job.extrinsic) log_channel[v] = Form::normalised(unscaled(extrinsic));
        }
        if (!job.xor_llr) tile.store(vectors(channel), job.posterior, job.reported * Form::VALUES);
        if (job.extrinsic) tile.store(vectors(log_channel), job.extrinsic, graph.variables * Form::VALUES);
        if (!job.new_state) return;
        for (Index e = 0; converts_state() && e < graph.edges; ++e) messages[e] = messages[e].logarithm();
        for (Index e = 0; is_scaled() && e < graph.edges; ++e) messages[e] = unscaled(messages[e]);
        if (job.new_state == job.state && any(needs_log_domain)) {
            Scratch<Belief> old(graph.edges);
            in_state(tile).load(job.state, graph.edges * Form::VALUES, vectors(old));
            for (Index e = 0; e < graph.edges; ++e) messages[e] = old[e].where(needs_log_domain, messages[e]);
        }
        in_state(tile).store(vectors(messages), job.new_state, graph.edges * Form::VALUES);
    }

    // In the linear domain a variable's LLRs take one logarithm, unless a bit is so sure that terms have underflowed.
    INLINE void write_xor_llrs(Frames tile) const {
        constexpr float RESOLVED = 0x1p-95f;
        for (Index v = 0; v < graph.variables; ++v) {
            if (job.place_of[v] < 0) continue;
            Vec llr{};
            Ints needs_logs = splat_int(-1);
            if constexpr (IS_LINEAR) {
                Belief total = job.layered ? linear_total(v) : totals[v];
                const Vec zero = Form::probability_of_xor(total, 0), one = Form::probability_of_xor(total, 1);
                llr = log_ratio(zero, one), needs_logs = min(zero, one) < RESOLVED;
            }
            if (any(needs_logs)) {
                Belief total = IS_LINEAR ? Form::max_normalised(log_channel[v] + log_extrinsic_apart(v)) : posterior(v);
                llr = needs_logs ? Form::log_probability_of_xor(total, 0) - Form::log_probability_of_xor(total, 1)
                                 : llr;
            }
            float* target = job.xor_llr + tile.first * Form::HALF * job.reported + job.place_of[v];
            for (int f = 0; f < tile.frames; ++f) {
                for (int bit = 0; bit < Form::HALF; ++bit, target += job.reported) *target = llr[f * Form::RUN + bit];
            }
        }
    }

    // What was certain is infinite again.
    INLINE Belief posterior(Index v) const {
        Belief total = unscaled(totals[v]), &own = log_channel[v];
        return BY_PARTS(r, abs(own.part[r]) == CERTAIN ? own.part[r] * ENDLESS : total.part[r]);
    }

    // At a low degree the linear domain already has both sums that normalise.
    INLINE bool finish_without_exp(Index v, int32_t place) {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        if (end - begin > Form::LINEAR_DEGREE) return false;
        Belief product = times_messages(Belief::all(Form::LINEAR_SCALE), begin, end);
        const Vec total = Form::sum(totals[v]);
        Belief gain = BY_PARTS(r, log_ratio(product.part[r], total));
        if (place >= 0) channel[place] = log_channel[v] + gain;
        if (job.extrinsic) log_channel[v] = gain - Belief::all(log_ratio(Form::sum(product), total));
        return true;
    }

    INLINE Ints decide(const Belief& total) const {
        if (!IS_LINEAR && job.max_log) return Form::likeliest(total, job.xor_only);
        return Form::decide(IS_LINEAR ? total : Form::linear(unscaled(total)), job.xor_only);
    }

    // True in the active lanes whose decisions are missing or are no codeword.
    APART Ints breaks_a_check(Ints active) {
        constexpr Index AT_A_TIME = 16;
        Ints broken{};
        for (Index first = 0, decided = 0; first <= graph.checks && any(active & (broken == 0)); first += AT_A_TIME) {
            const Index end = std::min(first + AT_A_TIME, graph.checks);
            for (const Index used = graph.used_before[end]; decided < used; ++decided) {
                const int32_t v = graph.by_first_use[decided];
                broken |= (decisions[v] = decide(totals[v])) & UNDECIDED;
            }
            for (Index check = first; check < end; ++check) {
                Ints syndrome{};
                for (int e = graph.check_start[check]; e < graph.check_start[check + 1]; ++e) {
                    syndrome ^= decisions[graph.edge_variable[e]];
                }
                broken |= syndrome;
            }
        }
        return active & (broken != 0);
    }
};

}  // namespace twr
