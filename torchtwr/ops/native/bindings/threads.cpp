#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#include "../jobs.hpp"

namespace twr {

class TileQueue {
public:
    const Index tiles, stride = std::max<Index>(1, tiles / 256);  // tiny tiles would fight over the counter
    std::atomic<Index> next{0};
};

TileRun next_run(TileQueue& queue) {
    const Index begin = queue.next.fetch_add(queue.stride);
    return {begin, std::min(begin + queue.stride, queue.tiles)};
}

void on_threads(int threads, Index tiles, void (*work)(const void*, TileQueue&), const void* context) {
    if (tiles == 0) return;
    TileQueue queue{tiles};
    std::exception_ptr failure;
    std::mutex failure_lock;
    auto guarded = [&] {
        try {
            work(context, queue);
        } catch (...) {
            const std::lock_guard<std::mutex> hold(failure_lock);
            failure = std::current_exception();
        }
    };
    std::vector<std::thread> pool;
    try {
        while (Index(pool.size()) + 1 < std::min<Index>(std::min(threads, 1024), tiles)) pool.emplace_back(guarded);
    } catch (const std::system_error&) {
        // The threads that did start take all the tiles.
    }
    guarded();
    for (std::thread& thread : pool) thread.join();
    if (failure) std::rethrow_exception(failure);
}

}  // namespace twr
