// Message passing on a Tanner graph, for one tile of frames. It mirrors algorithms/tanner_torch.py.
#pragma once

#include "beliefs.hpp"

namespace twr {

// The linear domain has sum-product with a floor, and no exp or log inside the iterations. The log domain has the
// same with weights, and min-sum or sum-product without a floor, in a unit of each frame's own.
template <class Form, bool IS_LINEAR>
class TannerWorker {
public:
    using Frames = Tile<Form::RUN>;

    explicit TannerWorker(const TannerJob& job)
        : job(job), graph(job.graph), log_channel(graph.variables), channel(graph.variables), totals(graph.variables),
          messages(graph.edges + LOOK_AHEAD), extrinsics(graph.widest_bundle), incoming(graph.widest_bundle),
          from_left(graph.widest_bundle), decisions(graph.variables) {}

    void operator()(Frames tile) {
        Ints unsuited = start(tile), active = ~unsuited, unsettled = active, iterations_run{};
        for (int iteration = 0; iteration < job.iterations && any(active); ++iteration) {
            least_chance = splat(1);
            update_checks(iteration, active);
            update_variables(iteration + 1, active);
            iterations_run -= active;
            if (job.early_stop || iteration + 1 == job.iterations) unsettled = breaks_a_check(active);
            if (job.early_stop) active &= unsettled;
        }
        if (has_floor) unsuited |= floor_matters(active);
        for (int f = 0; f < tile.frames; ++f) {
            if (has_floor) job.unsuited[tile.first + f] = unsuited[f * Form::RUN];
            job.iterations_run[tile.first + f] = iterations_run[f * Form::RUN];
            job.converged[tile.first + f] = !unsettled[f * Form::RUN];
        }
        finish(tile, unsuited);
    }

private:
    using Belief = typename Form::Belief;
    static constexpr int PARTS = Form::PARTS;
    static constexpr bool IS_BIT = Form::VALUES == 1;
    // Whether the layered schedule can update a total in place. A bit's ratio may have been cut.
    static constexpr bool IN_PLACE = !(IS_LINEAR && IS_BIT);
    static constexpr float NEGLIGIBLE = 17;  // e^-17 is lost beside 1, and five such factors still fit float32
    static constexpr int MESSAGES_PER_PRODUCT = 5;  // that many at the floor still fit float32

    const TannerJob& job;
    const Graph& graph;
    const bool has_floor = job.unsuited != nullptr;
    Scratch<Belief> log_channel, channel, totals, messages;
    Scratch<Belief> extrinsics, incoming, from_left;  // of a bundle: what it hears, as a belief and as it needs it
    Scratch<Ints> decisions;
    Vec unit;          // without a floor, what a log belief of one stands for
    Ints is_wide;      // and whether the frame's beliefs are so unlike in size that one is lost beside another
    Vec least_chance;  // with a floor, that the messages into a check of this iteration satisfy it

    static Vec* vectors(Scratch<Belief>& beliefs) { return reinterpret_cast<Vec*>(beliefs.data()); }

    // Beliefs of several vectors outgrow the level-2 cache. For single ones it would cost more than it saves.
    static INLINE void prefetch(const Belief* belief) {
        if (sizeof(Belief) > sizeof(Vec)) twr::prefetch(belief);
    }

    bool is_in_units() const { return !IS_LINEAR && !has_floor; }

    static INLINE void update(Belief& belief, Ints active, const Belief& fresh, bool is_all = false) {
        // A tile of one frame stops with it.
        if (Frames::CAPACITY == 1 || is_all) belief = fresh;
        else if constexpr (IS_BIT) write_where(active, belief.part[0], fresh.part[0]);
        else belief = fresh.where(active, belief);
    }

    bool converts_state() const { return IS_LINEAR && !job.raw_state; }

    Frames in_state(Frames tile) const {
        return {tile.first, tile.frames, job.state_rows.empty() ? nullptr : job.state_rows.data()};
    }

    // At first all checks of a variable hear the same, so its total holds the spectrum of that.
    bool starts_from_spectra() const { return IS_LINEAR && !IS_BIT && !job.state && !job.layered; }

    INLINE Belief first_total(const Belief& own) const {
        if constexpr (IS_BIT) return Form::bounded(own);
        else return starts_from_spectra() ? Form::walsh_hadamard(own) : own;
    }

    // Gives the frames that are known not to suit the floor.
    APART Ints start(Frames tile) {
        Ints unsuited{};
        for (int lane = 0; has_floor && lane < WIDTH; ++lane) {
            unsuited[lane] = -job.unsuited[tile.first + std::min(lane / Form::RUN, tile.frames - 1)];
        }
        tile.load(job.channel, graph.variables * Form::VALUES, vectors(log_channel));
        if (is_in_units()) convert_channel_to_units();
        // One step at a time, so that the variables' chains overlap.
        auto for_variables = [&](auto&& step) INLINED {
            for (Index v = 0, end = has_floor ? graph.variables : 0; v < end; ++v) step(v);
        };
        Belief *log_own = log_channel.data(), *own = channel.data(), *total = totals.data();
        for_variables([&](Index v) INLINED { log_own[v] = Form::shifted(log_own[v]); });
        if constexpr (IS_LINEAR) {
            for_variables([&](Index v) INLINED { own[v] = Form::linear(log_own[v]); });
            for_variables([&](Index v) INLINED { total[v] = first_total(own[v]); });
        } else {
            for_variables([&](Index v) INLINED { log_own[v] = BY_PARTS(r, weighable(log_own[v].part[r])); });
        }
        if (!job.state) {
            const bool are_read = !starts_from_spectra() || any(unsuited);
            if (are_read) std::fill_n(messages.data(), graph.edges, Belief::all(IS_LINEAR ? 1 : 0));
            for (Index v = 0; !IS_LINEAR && v < graph.variables; ++v) {
                totals[v] = log_channel[v] * job.channel_weights.at(0, v);
            }
            return unsuited;
        } else {
            in_state(tile).load(job.state, graph.edges * Form::VALUES, vectors(messages));
            Vec peak{};
            for (Index e = 0; (!IS_LINEAR || converts_state()) && e < graph.edges; ++e) {
                Belief& message = messages[e];
                if (has_floor) FOR_PARTS(r, peak = max(peak, abs(message.part[r])));
                if constexpr (IS_LINEAR) message = Form::within(message, -LOG_FLOOR).map([](Vec x) { return exp(x); });
                if (is_in_units()) {
                    message = Form::within(Form::shifted(message), 0.999f * FLT_MAX);  // room for `divide`
                    message = Form::within(BY_PARTS(r, divide(message.part[r], unit)), MESSAGE_LIMIT);
                }
            }
            unsuited |= of_frame(peak) > LARGE;
        }
        update_variables(0, splat_int(-1));
        return unsuited;
    }

    // The largest in each frame's lanes.
    static INLINE Vec of_frame(Vec x) { return Form::largest(Belief::all(x)); }

    // `value`, or CERTAIN with the sign of `given` where that is infinite.
    static INLINE Vec finite(Vec given, Vec value) {
        return abs(given) > FLT_MAX ? clamp(given, -CERTAIN, CERTAIN) : value;
    }

    static INLINE Vec weighable(Vec x) { return finite(x, clamp(x, -INPUT_LIMIT, INPUT_LIMIT)); }

    // As in_units in algorithms/tanner_range.py.
    APART void convert_channel_to_units() {
        Vec peak{}, least = splat(FLT_MAX), top{};
        for (Index v = 0; v < graph.variables; ++v) {
            log_channel[v] = Form::shifted(log_channel[v] * 0.5f);  // the difference of two halves cannot overflow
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
        unit = (least == FLT_MAX ? splat(1) : mantissa_of(least)) * (excess / mantissa_of(excess));
        const Vec half = unit * 0.5f;
        for (Index v = 0; v < graph.variables; ++v) {
            log_channel[v] = log_channel[v].map([&](Vec x) { return finite(x, divide(x, half)); });
        }
    }

    INLINE Belief from_units(const Belief& belief) const {
        if constexpr (IS_LINEAR) return belief;
        Belief low = Form::shifted(belief);
        return has_floor ? low : Form::within(BY_PARTS(r, low.part[r] * unit), FLT_MAX);
    }

    // Of the frames that did not stop early, those that must be decoded again.
    APART Ints floor_matters(Ints running) const {
        const Ints contradicted = running & (least_chance < CONTRADICTED);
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
    APART void finish(Frames tile, Ints unsuited) {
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
            if (job.extrinsic) log_channel[v] = Form::normalised(from_units(extrinsic));
        }
        if (!job.xor_llr) tile.store(vectors(channel), job.posterior, job.reported * Form::VALUES);
        if (job.extrinsic) tile.store(vectors(log_channel), job.extrinsic, graph.variables * Form::VALUES);
        if (!job.new_state) return;
        for (Index e = 0; converts_state() && e < graph.edges; ++e) messages[e] = messages[e].logarithm();
        for (Index e = 0; is_in_units() && e < graph.edges; ++e) messages[e] = from_units(messages[e]);
        if (job.new_state == job.state && any(unsuited)) {
            Scratch<Belief> old(graph.edges);
            in_state(tile).load(job.state, graph.edges * Form::VALUES, vectors(old));
            for (Index e = 0; e < graph.edges; ++e) messages[e] = old[e].where(unsuited, messages[e]);
        }
        in_state(tile).store(vectors(messages), job.new_state, graph.edges * Form::VALUES);
    }

    // The linear domain needs one logarithm for them, unless a bit is so sure that terms have underflowed.
    INLINE void write_xor_llrs(Frames tile) const {
        constexpr float RESOLVED = 0x1p-95f;
        for (Index v = 0; v < graph.variables; ++v) {
            if (job.place_of[v] < 0) continue;
            Vec llr{};
            Ints needs_logs = splat_int(-1);
            if constexpr (IS_LINEAR) {
                Belief total = job.layered ? linear_total(v) : totals[v];
                const Vec zero = Form::chance_of_xor(total, 0), one = Form::chance_of_xor(total, 1);
                llr = log_ratio(zero, one), needs_logs = min(zero, one) < RESOLVED;
            }
            if (any(needs_logs)) {
                Belief total = IS_LINEAR ? Form::shifted(log_channel[v] + log_extrinsic_apart(v)) : posterior(v);
                llr = needs_logs ? Form::log_chance_of_xor(total, 0) - Form::log_chance_of_xor(total, 1) : llr;
            }
            float* target = job.xor_llr + tile.first * Form::HALF * job.reported + job.place_of[v];
            for (int f = 0; f < tile.frames; ++f) {
                for (int bit = 0; bit < Form::HALF; ++bit, target += job.reported) *target = llr[f * Form::RUN + bit];
            }
        }
    }

    // What was certain is infinite again.
    INLINE Belief posterior(Index v) const {
        Belief total = from_units(totals[v]), &own = log_channel[v];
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

    template <class Combine>
    INLINE Belief fold_messages(Belief result, int begin, int end, Combine&& combine) const {
        const int32_t* edge = graph.variable_edges.data();
        const Belief* message = messages.data();
        // For a bit the loop would cost more than the arithmetic.
        if (IS_BIT && (end - begin == 2 || end - begin == 3)) {
            result = combine(combine(result, message[edge[begin]]), message[edge[begin + 1]]);
            return end - begin == 2 ? result : combine(result, message[edge[begin + 2]]);
        }
        for (int i = begin; i < end; ++i) {
            prefetch(&message[edge[i + LOOK_AHEAD]]);
            result = combine(result, message[edge[i]]);
        }
        return result;
    }

    INLINE Belief times_messages(const Belief& product, int begin, int end) const {
        return fold_messages(product, begin, end, [](const Belief& a, const Belief& b) INLINED { return a * b; });
    }

    INLINE Belief log_extrinsic(Index v) const {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        Belief sum = Belief::all(0), product = Belief::all(1);
        if constexpr (!IS_LINEAR) {
            return fold_messages(sum, begin, end, [](const Belief& a, const Belief& b) INLINED { return a + b; });
        }
        // Whole octaves move from the product to the sum before it can leave the range of float32.
        int i = begin;
        for (; i + MESSAGES_PER_PRODUCT < end; i += MESSAGES_PER_PRODUCT) {
            product = times_messages(product, i, i + MESSAGES_PER_PRODUCT);
            sum = sum + BY_PARTS(r, exponent_of(product.part[r]));
            product = BY_PARTS(r, mantissa_of(product.part[r]));
        }
        Belief rest = times_messages(product, i, end).logarithm();
        return i == begin ? rest : rest + sum * LN2;
    }

    APART Belief log_extrinsic_apart(Index v) const { return log_extrinsic(v); }

    int degree_of(Index v) const { return graph.variable_start[v + 1] - graph.variable_start[v]; }

    APART Belief total_by_logs(Index v) const {
        if constexpr (!IS_BIT) return Form::linear(Form::shifted(log_channel[v] + log_extrinsic_apart(v)));
        // For a bit the whole octaves are enough of a logarithm.
        const int end = graph.variable_start[v + 1];
        Vec llr = log_channel[v].part[0], mantissa = splat(1);
        for (int i = graph.variable_start[v]; i < end; i += MESSAGES_PER_PRODUCT) {
            const int stop = std::min(i + MESSAGES_PER_PRODUCT, end);
            const Vec product = times_messages(Belief::all(mantissa), i, stop).part[0];
            llr += exponent_of(product) * LN2, mantissa = mantissa_of(product);
        }
        return Belief::all(exp(min(llr, splat(87))) * mantissa);
    }

    INLINE Belief linear_total(Index v) const {
        const int begin = graph.variable_start[v], end = graph.variable_start[v + 1];
        if (end - begin > Form::LINEAR_DEGREE) return Form::bounded(total_by_logs(v));
        // The messages go first: a ratio that had overflowed could not come back.
        Belief product = times_messages(IS_BIT ? Belief::all(1) : channel[v], begin, end);
        return Form::bounded(IS_BIT ? product * channel[v] : product);
    }

    APART void update_variables(int iteration, Ints active) {
        // Totals that were updated in place gather only rounding, unless a label had messages enough to underflow, or
        // a small term was lost beside a large one.
        constexpr int SAFE_DEGREE = 4, ITERATIONS_IN_PLACE = 16;
        const bool is_current = IN_PLACE && job.layered && iteration % ITERATIONS_IN_PLACE;
        const int known_up_to = is_current ? SAFE_DEGREE : -1;
        if (IS_LINEAR && graph.widest_variable <= known_up_to) return;
        if (!IS_LINEAR && is_current && job.max_log && !job.state && job.channel_weights.row_stride == 0) {
            if (!any(active &= is_wide)) return;
        }
        const Weights weights = job.channel_weights.from(iteration, 0);
        // A frame that has stopped keeps its totals. Mostly its messages give the same again, which spares the loads.
        const bool is_all = !IN_PLACE || (IS_LINEAR && !job.layered) || !any(~active);
        for (Index v = 0, variables = graph.variables; v < variables; ++v) {
            if constexpr (IS_BIT) {
                if (is_all && weights.column_stride == 0) v = update_bits(v, weights.at(0, 0));
            } else if constexpr (IS_LINEAR) {
                if (!job.layered) v = update_labels(v);
            }
            if (v == variables) break;
            if (IS_LINEAR && !IS_BIT && degree_of(v) <= known_up_to) continue;
            Belief total;
            if constexpr (IS_LINEAR) total = linear_total(v);
            else total = log_channel[v] * weights.at(0, v) + log_extrinsic(v);
            if (is_all) totals[v] = total;
            else update(totals[v], active, total);
        }
    }

    // The same in a tighter loop, for as long as the bits from v on have degree 3. Gives the first that has not.
    INLINE Index update_bits(Index v, float weight) {
        const int32_t *start = graph.variable_start.data(), *edge = graph.variable_edges.data() + start[v];
        const Belief *message = messages.data(), *own = IS_LINEAR ? channel.data() : log_channel.data();
        Belief* total = totals.data();
        for (const Index variables = graph.variables; v < variables && start[v + 1] - start[v] == 3; ++v, edge += 3) {
            const Belief &a = message[edge[0]], &b = message[edge[1]], &c = message[edge[2]];
            total[v] = IS_LINEAR ? Form::bounded(a * b * c * own[v]) : own[v] * weight + (a + b + c);
        }
        return v;
    }

    // Likewise for labels, for as long as the degree is from 2 to LINEAR_DEGREE.
    INLINE Index update_labels(Index v) {
        const int32_t *start = graph.variable_start.data(), *edge = graph.variable_edges.data() + start[v];
        const Belief *message = messages.data(), *own = channel.data();
        Belief* total = totals.data();
        for (const Index variables = graph.variables; v < variables; ++v) {
            const int degree = start[v + 1] - start[v];
            if (degree < 2 || degree > Form::LINEAR_DEGREE) break;
            Belief product = own[v] * message[edge[0]] * message[edge[1]];
            for (int i = 2; i < degree; ++i) product = product * message[edge[i]];
            total[v] = product, edge += degree;
        }
        return v;
    }

    // Under the layered schedule, brings the totals at these edges up to date, if they were not updated in place.
    INLINE void refresh_totals(int begin, int end) {
        if (!IS_LINEAR || !job.layered || (IN_PLACE && graph.widest_variable <= Form::LINEAR_DEGREE)) return;
        for (const int32_t *v = &graph.edge_variable[begin], *last = v + (end - begin); v < last; ++v) {
            if (IS_BIT) totals[*v] = linear_total(*v);
            else if (degree_of(*v) > Form::LINEAR_DEGREE) totals[*v] = total_by_logs(*v);
        }
    }

    // The arithmetic of an edge is one long chain. With the degree compiled in, the edges' chains overlap.
    // Calls body(the degree as a constant, or 0 if it is not among those).
    template <class Body>
    static INLINE void with_degree(int degree, Body&& body) {
        constexpr int LOWEST = 4, COUNT = 5;
        if (degree < LOWEST || degree >= LOWEST + COUNT) return body(std::integral_constant<int, 0>{});
        for_constants<COUNT>([&](auto more) INLINED {
            if (degree == LOWEST + more) body(std::integral_constant<int, LOWEST + more>{});
        });
    }

    APART void update_checks(int iteration, Ints active) {
        if constexpr (IS_BIT && !IS_LINEAR) {
            const bool is_uniform = job.edge_weights.column_stride == 0 && job.damping.column_stride == 0;
            if (job.max_log && is_uniform && job.damping.at(iteration, 0) == 0) return min_sum(iteration, active);
        }
        if constexpr (!IS_BIT) {
            for (Index b = 0, end = graph.bundle_start.size() - 1; !is_in_units() && b < end; ++b) {
                update_bundle(graph.bundle_start[b], graph.bundle_start[b + 1], iteration, active);
            }
            if (!is_in_units()) return;
        }
        const int32_t* start = graph.check_start.data();
        for (Index check = 0, checks = graph.checks; check < checks; ++check) {
            const int begin = start[check], degree = start[check + 1] - begin;
            if constexpr (IS_BIT) {
                if (!is_in_units()) {
                    refresh_totals(begin, begin + degree);
                    with_degree(degree, [&](auto known) INLINED {
                        update_by_tanh<known>(begin, degree, iteration, active);
                    });
                } else if constexpr (!IS_LINEAR) {
                    if (job.max_log) update_by_minima<false>(begin, degree, iteration, active);
                    else update_by_minima<true>(begin, degree, iteration, active);
                }
            } else if constexpr (!IS_LINEAR) {
                if (job.max_log) update_by_sums<false>(begin, degree, iteration, active);
                else update_by_sums<true>(begin, degree, iteration, active);
            }
        }
    }

    // update_by_minima<false> where all edges have one weight and no damping.
    INLINE void min_sum(int iteration, Ints active) {
        const float weight = job.edge_weights.at(iteration, 0);
        const bool is_plain = job.offset == 0 && weight == 1 && !any(~active);
        const int32_t* start = graph.check_start.data();
        for (Index check = 0; check < graph.checks;) {
            with_degree(start[check + 1] - start[check], [&](auto known) INLINED {
                check = is_plain ? min_sum_from<known, true>(check, weight, active)
                                 : min_sum_from<known, false>(check, weight, active);
            });
        }
    }

    // Goes on for as long as the checks have one degree, and gives the next.
    // IS_PLAIN: there is no offset or weight, and no frame has stopped.
    template <int DEGREE, bool IS_PLAIN>
    APART Index min_sum_from(Index check, float weight, Ints active) {
        const int32_t *start = graph.check_start.data(), *variable = graph.edge_variable.data() + start[check];
        const int degree = DEGREE ? DEGREE : start[check + 1] - start[check];
        const Vec offset = divide(splat(job.offset), unit);
        Vec *total = vectors(totals), *message = vectors(messages) + start[check];
        const bool is_layered = job.layered;
        auto put = [&](Vec& target, Vec value) INLINED {
            if constexpr (IS_PLAIN) target = value;
            else write_where(active, target, value);
        };
        for (const Index checks = graph.checks; check < checks && start[check + 1] - start[check] == degree; ++check) {
            Vec own_in[DEGREE + 1], *in = DEGREE ? own_in : vectors(extrinsics);
            Vec own_left[DEGREE + 1], *left = DEGREE ? own_left : vectors(from_left);
            Vec least = splat(MESSAGE_LIMIT);
            Ints signs{};
            for_edges<DEGREE>(degree, [&](int j) INLINED {
                in[j] = total[variable[j]] - message[j];
                left[j] = least, least = min(least, abs(in[j])), signs ^= Ints(in[j]);
            });
            for_edges<DEGREE>(degree, [&](int from_right) INLINED {
                const int j = degree - 1 - from_right;
                Vec size = from_right ? min(left[j], least) : left[j];
                least = from_right ? min(least, abs(in[j])) : abs(in[j]);
                if constexpr (!IS_PLAIN) size = max(size - offset, Vec{}) * weight;
                const Vec fresh = with_sign(size, signs ^ Ints(in[j]));
                put(message[j], fresh);
                if (is_layered) put(total[variable[j]], in[j] + fresh);
            });
            variable += degree, message += degree;
        }
        return check;
    }

    template <int DEGREE, class Body>
    static INLINE void for_edges(int degree, Body&& body) {
        if constexpr (DEGREE > 0) {
            UNROLL for (int j = 0; j < DEGREE; ++j) body(j);
        } else {
            for (int j = 0; j < degree; ++j) body(j);
        }
    }

    // The two smallest magnitudes of some LLRs, and the product of their signs.
    struct Minima {
        Vec least = splat(MESSAGE_LIMIT), second = least;
        Ints signs{};

        INLINE void add(Vec llr) {
            second = min(second, max(least, abs(llr)));
            least = min(least, abs(llr));
            signs ^= Ints(llr);
        }
    };

    static INLINE Vec with_sign(Vec x, Ints sign) { return Vec(Ints(x) ^ (sign & INT32_MIN)); }

    // Weights a check's fresh messages, and mixes them with the old ones.
    struct Mixer {
        const Weights weights, dampings;

        INLINE Mixer(const TannerJob& job, int iteration, int begin)
            : weights(job.edge_weights.from(iteration, begin)), dampings(job.damping.from(iteration, begin)) {}
        INLINE Belief operator()(int j, const Belief& fresh, const Belief& old) const {
            const float damping = dampings.at(0, j);
            return fresh * (weights.at(0, j) * (1 - damping)) + old * damping;
        }
    };

    // A bit hears the weakest of the others. The exact rule is weaker still, by the log of the odds of a broken
    // check over those of that one bit. Those lie between 1 and the degree, so no LLR is too large for them.
    template <bool EXACT>
    APART void update_by_minima(int begin, int degree, int iteration, Ints active) {
        const int32_t* variable = graph.edge_variable.data() + begin;
        const Vec *total = vectors(totals), *message = vectors(messages) + begin;
        Vec* __restrict in = vectors(extrinsics);
        Minima minima;
        for (int j = 0; j < degree; ++j) minima.add(in[j] = total[variable[j]] - message[j]);
        const Vec least = minima.least, second = minima.second;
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
        const Mixer mixed(job, iteration, begin);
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
            const Vec fresh = with_sign(size, minima.signs ^ Ints(in[j]));
            update(messages[begin + j], active, mixed(j, {fresh}, messages[begin + j]));
        }
        pass_on(begin, degree, active);
    }

    // Each bit hears all the others: products from the left and from the right need no division.
    template <int DEGREE>
    INLINE void update_by_tanh(int begin, int any_degree, int iteration, Ints active) {
        const int degree = DEGREE ? DEGREE : any_degree;
        Belief own_in[DEGREE + 1], own_left[DEGREE + 1];
        const int32_t* variable = graph.edge_variable.data() + begin;
        Belief *total = totals.data(), *__restrict message = messages.data() + begin, *heard = extrinsics.data();
        Belief* __restrict in = DEGREE ? own_in : incoming.data();
        Belief* __restrict left = DEGREE ? own_left : from_left.data();
        const Mixer mixed(job, iteration, begin);
        const bool in_place = IN_PLACE && job.layered;
        // Two loops, since in one the chain of an edge would be too long to overlap with the next.
        for_edges<DEGREE>(degree, [&](int j) INLINED {
            if (DEGREE == 0 && in_place) heard[j] = total[variable[j]] - message[j];
            if constexpr (IS_LINEAR) in[j] = Form::spectrum_without(total[variable[j]], message[j]);
            else in[j] = Form::spectrum_of_log(total[variable[j]] - message[j]);
        });
        Belief running = Belief::all(1);
        for_edges<DEGREE>(degree, [&](int j) INLINED { left[j] = running, running = running * in[j]; });
        least_chance = min(least_chance, Form::chance_of_zero(running));
        running = Belief::all(1);
        // With the degree compiled in, all stores come last, so that no load has to wait for one.
        Belief fresh[DEGREE + 1];
        for_edges<DEGREE>(degree, [&](int from_right) INLINED {
            const int j = degree - 1 - from_right;
            Belief others = left[j] * running;
            running = running * in[j];
            if constexpr (IS_LINEAR) fresh[DEGREE ? j : 0] = Form::from_spectrum(others);
            else fresh[DEGREE ? j : 0] = mixed(j, Form::log_from_spectrum(others), message[j]);
            if constexpr (DEGREE == 0) update(message[j], active, fresh[0]);
        });
        if constexpr (DEGREE == 0) {
            pass_on(begin, degree, active);
        } else {
            if (in_place) {
                UNROLL for (int j = 0; j < DEGREE; ++j) {
                    update(total[variable[j]], active, total[variable[j]] - message[j] + fresh[j]);
                }
            }
            UNROLL for (int j = 0; j < DEGREE; ++j) update(message[j], active, fresh[j]);
        }
    }

    // The same on labels, for the checks [first, last). Each stage goes over all their edges, so that its chains overlap.
    INLINE void update_bundle(Index first, Index last, int iteration, Ints active) {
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
            const int at = start[check] - begin;
            leave_each_out(in + at, others + at, start[check + 1] - start[check], iteration + 1 == job.iterations);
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
        if (is_last_iteration) least_chance = min(least_chance, Form::chance_of_zero(running * last));
        others[degree - 1] = running, running = last;
        for (int j = degree - 2; j > 0; --j) others[j] = others[j] * running, running = running * in[j];
        if (degree > 1) others[0] = running * Form::SPECTRUM_SCALE;
    }

    // Under the layered schedule, takes a check's new messages and what it heard into the totals.
    INLINE void pass_on(int begin, int degree, Ints active) {
        if (!IN_PLACE || !job.layered) return;
        const int32_t* variable = graph.edge_variable.data() + begin;
        const Belief *message = messages.data() + begin, *heard = extrinsics.data();
        Belief* total = totals.data();
        for (int j = 0; j < degree; ++j) update(total[variable[j]], active, heard[j] + message[j]);
    }

    // The same without a floor, where each product is a costly sum over the labels.
    template <bool EXACT>
    APART void update_by_sums(int begin, int degree, int iteration, Ints active) {
        // Beside an empty side, which is a certain zero, there is nothing to sum.
        auto sum = [&](bool is_empty, const Belief& side, const Belief& other) INLINED {
            if (is_empty) return Form::within(other, MESSAGE_LIMIT);
            if constexpr (EXACT) return Form::exact_sum(side, other, unit);
            else if constexpr (Form::VALUES <= 16) return Form::max_log_sum(side, other);
            else return Form::max_log_sum_apart(side, other);
        };
        Belief *message = messages.data() + begin, running = Form::certain_zero();
        for (int j = 0; j < degree; ++j) {
            from_left[j] = running;
            Belief heard = totals[graph.edge_variable[begin + j]] - message[j], low = Form::shifted(heard);
            if (job.layered) extrinsics[j] = heard;
            incoming[j] = low;
            if (j + 1 < degree) running = sum(j == 0, running, low);
        }
        const Mixer mixed(job, iteration, begin);
        const Vec offset = divide(splat(job.offset), unit);
        running = Form::certain_zero();
        for (int j = degree - 1; j >= 0; --j) {
            Belief fresh = j == 0 ? running : sum(j == degree - 1, running, from_left[j]);
            if (!EXACT && job.offset > 0) fresh = Form::reduced(fresh, offset);
            update(message[j], active, mixed(j, fresh, message[j]));
            if (j > 0) running = sum(j == degree - 1, running, incoming[j]);
        }
        pass_on(begin, degree, active);
    }

    INLINE Ints decide(const Belief& total) const {
        if (!IS_LINEAR && job.max_log) return Form::likeliest(total, job.xor_only);
        return Form::decide(IS_LINEAR ? total : Form::linear(from_units(total)), job.xor_only);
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
