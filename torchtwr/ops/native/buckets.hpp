#pragma once

#include "jobs.hpp"

namespace twr {

// The items that have each key.
struct Buckets {
    std::vector<int32_t> start, items;

    __attribute__((noinline)) Buckets(const std::vector<int32_t>& keys, Index count)
        : start(count + 1), items(keys.size()) {
        for (const int32_t key : keys) ++start[key + 1];
        for (Index key = 0; key < count; ++key) start[key + 1] += start[key];
        std::vector<int32_t> next = start;
        for (std::size_t item = 0; item < keys.size(); ++item) items[next[keys[item]]++] = int32_t(item);
    }
    Index size(Index key) const { return start[key + 1] - start[key]; }
    const int32_t* of(Index key) const { return items.data() + start[key]; }
};

}  // namespace twr
