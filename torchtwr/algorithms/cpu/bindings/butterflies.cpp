#include <array>
#include <map>

#include "binding.hpp"

namespace twr {
namespace {

constexpr int MOST_INPUTS = 4;
constexpr size_t MOST_IN_GROUP = 16;  // whose metrics stay in the level-1 cache
constexpr Index LARGE_SECTION = 64;

bool all_states_mix(const Section& section) {
    const Index states = section.states, words = (states + 63) / 64;
    std::vector<uint64_t> reached(states * words), further(states * words);  // a set of states for each
    for (Index s = 0; s < states; ++s) reached[s * words + s / 64] = uint64_t(1) << s % 64;
    for (int step = 0; step < Butterflies::MIXING_STEPS; ++step, reached.swap(further)) {
        std::fill(further.begin(), further.end(), 0);
        for (Index e = 0; e < states * section.inputs; ++e) {
            const Index from = e / section.inputs * words, to = section.next_state[e] * words;
            for (Index w = 0; w < words; ++w) further[from + w] |= reached[to + w];
        }
    }
    Index pairs = 0;
    for (const uint64_t word : reached) pairs += __builtin_popcountll(word);
    return pairs == states * states;
}

}  // namespace

Butterflies find_butterflies(const TrellisJob& job) {
    const Section& section = job.section;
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
    for (const auto& [labels, members] : groups) {
        for (size_t i = 0; i < members.size(); ++i) {
            if (i % (2 * n * MOST_IN_GROUP) == 0) {
                found.group_start.push_back(found.states.size() / (2 * n));
                for (Index edge = 0; edge < n * n; ++edge) found.labels.push_back(labels[edge]);
            }
            found.states.push_back(members[i]);
        }
    }
    found.group_start.push_back(section.states / n);
    found.mixes = n == MOST_INPUTS && section.states >= LARGE_SECTION && all_states_mix(section);
    return found;
}

}  // namespace twr
