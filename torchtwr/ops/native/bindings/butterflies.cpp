#include <array>
#include <map>

#include "binding.hpp"

namespace twr {
namespace {

constexpr int MOST_INPUTS = 4;
constexpr size_t MOST_IN_GROUP = 16;  // whose metrics stay in the level-1 cache

void count_impossible_labels(const TrellisJob& job, Butterflies& found) {
    constexpr Index AT_ENDS = Butterflies::STEPS_AT_ENDS;
    const Section& section = job.section;
    std::vector<char> is_reached(section.states);
    for (Index s = 0; s < section.states; ++s) is_reached[s] = section.is_start(s);
    for (Index step = 0; step < job.steps; ++step) {
        if (step == AT_ENDS) step = std::max(step, job.steps - AT_ENDS), is_reached.assign(section.states, true);
        std::vector<char> is_next(section.states), is_possible(section.features());
        for (Index e = 0; e < section.states * section.inputs; ++e) {
            const Index next = section.next_state[e];
            if (!is_reached[e / section.inputs] || section.steps_to_end[next] >= job.steps - step) continue;
            is_next[next] = true;
            const int32_t* features = &section.kind_features[section.edge_kind[e] * section.streams()];
            for (Index stream = 0; stream < section.streams(); ++stream) is_possible[features[stream]] = true;
        }
        is_reached = is_next;
        const auto first_output = is_possible.begin() + section.inputs;
        found.impossible_inputs += std::count(is_possible.begin(), first_output, false);
        found.impossible_outputs += std::count(first_output, is_possible.end(), false);
    }
}

// State s becomes new_number[s].
void renumber(Section& section, const std::vector<int32_t>& new_number) {
    const Section old = section;
    const Index n = section.inputs;
    auto new_edge = [&](Index edge) { return int32_t(new_number[edge / n] * n + edge % n); };
    for (Index e = 0; e < section.states * n; ++e) {
        const Section::Arrival arrival = old.arrivals[e];
        section.arrivals[new_edge(e)] = {new_edge(arrival.edge), new_number[arrival.state], arrival.kind};
        section.next_state[new_edge(e)] = new_number[old.next_state[e]];
        section.edge_kind[new_edge(e)] = old.edge_kind[e];
        section.steps_to_end[new_number[e / n]] = old.steps_to_end[e / n];
    }
    section.start = new_number[old.start];
}

}  // namespace

Butterflies arrange_butterflies(TrellisJob& job) {
    Section& section = job.section;
    const Index n = section.inputs;
    if (n != section.q || n != (job.llr ? 2 : MOST_INPUTS) || job.survivors < section.states) return {};
    auto digit = [&](Index kind, Index stream) { return section.kind_features[kind * section.streams() + stream] % n; };
    Butterflies found;
    found.is_systematic = section.outputs > 1;
    for (Index kind = 0; kind < section.kinds; ++kind) found.is_systematic &= digit(kind, 0) == digit(kind, 1);
    found.outputs = section.outputs - found.is_systematic;
    if (found.outputs > 2) return {};
    // Of the edge between two states, or -1.
    auto label = [&](Index from, Index to) {
        for (Index e = from * n; e < (from + 1) * n; ++e) {
            if (section.next_state[e] != to) continue;
            Index label = 0, kind = section.edge_kind[e];
            for (Index stream = section.outputs; stream > found.is_systematic; --stream) {
                label = label * n + digit(kind, stream);
            }
            return int32_t(label * n + digit(kind, 0));
        }
        return -1;
    };

    std::map<std::array<int32_t, MOST_INPUTS * MOST_INPUTS>, std::vector<int32_t>> groups;
    std::vector<char> is_placed(section.states);
    for (Index s = 0; s < section.states; ++s) {
        if (is_placed[s]) continue;
        int32_t from[MOST_INPUTS], to[MOST_INPUTS];
        for (Index i = 0; i < n; ++i) from[i] = section.arrivals[s * n + i].state;
        auto least_label = [&](Index state) {
            int32_t least = INT32_MAX;
            for (Index i = 0; i < n; ++i) least = std::min(least, label(state, section.next_state[state * n + i]));
            return least;
        };
        // An order that depends on the labels alone, so that like butterflies look alike.
        auto is_lower = [&](int a, int b) { return least_label(a) < least_label(b); };
        const Index first = *std::min_element(from, from + n, is_lower);
        for (Index j = 0; j < n; ++j) {
            to[j] = section.next_state[first * n + j];
            if (is_placed[to[j]]++) return {};
        }
        auto enters_lower = [&](int a, int b) { return label(a, to[0]) < label(b, to[0]); };
        for (Index i = 0; i < n; ++i) std::swap(from[i], *std::min_element(from + i, from + n, enters_lower));
        decltype(groups)::key_type labels{};
        for (Index edge = 0; edge < n * n; ++edge) {
            if ((labels[edge] = label(from[edge / n], to[edge % n])) < 0) return {};
        }
        std::vector<int32_t>& members = groups[labels];
        for (Index i = 0; i < 2 * n; ++i) members.push_back(i < n ? from[i] : to[i - n]);
    }
    std::vector<int32_t> new_number(section.states);
    for (const auto& [labels, members] : groups) {
        for (size_t first = 0; first < members.size(); first += 2 * n) {
            if (first % (2 * n * MOST_IN_GROUP) == 0) {
                found.group_start.push_back(found.targets.size() / n);
                for (Index edge = 0; edge < n * n; ++edge) found.labels.push_back(labels[edge]);
            }
            for (Index i = 0; i < n; ++i) {
                new_number[members[first + i]] = found.targets.size();
                found.targets.push_back(members[first + n + i]);
            }
        }
    }
    for (int32_t& target : found.targets) target = new_number[target];
    renumber(section, new_number);
    found.group_start.push_back(section.states / n);
    if (n == MOST_INPUTS) count_impossible_labels(job, found);
    return found;
}

}  // namespace twr
