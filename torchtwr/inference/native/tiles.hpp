// Cuts a batch into tiles of frames that share vectors, and spreads the tiles over threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "simd.hpp"

namespace twr {

// Work space that is written before it is read, so not worth clearing.
template <class T>
class Scratch {
public:
    explicit Scratch(Index size) : items(new T[size]) {}
    T* data() const { return items.get(); }
    T& operator[](Index i) const { return items[i]; }

private:
    std::unique_ptr<T[]> items;
};

template <int HALF>
struct Zip {
    static constexpr int source(int lane) { return lane / 2 + HALF * WIDTH / 2 + lane % 2 * WIDTH; }
};

INLINE void transpose(Vec (&rows)[WIDTH]) {
    UNROLL for (int round = 0; round < log2_of(WIDTH); ++round) {
        Vec zipped[WIDTH];
        UNROLL for (int i = 0; i < WIDTH / 2; ++i) {
            zipped[2 * i] = shuffle<Zip<0>>(rows[i], rows[i + WIDTH / 2]);
            zipped[2 * i + 1] = shuffle<Zip<1>>(rows[i], rows[i + WIDTH / 2]);
        }
        UNROLL for (int i = 0; i < WIDTH; ++i) rows[i] = zipped[i];
    }
}

// Consecutive frames of a batch. Each has RUN neighbouring lanes, which hold consecutive values.
template <int RUN = 1>
struct Tile {
    static constexpr int CAPACITY = WIDTH / RUN;
    Index first;
    int frames;

    // Reads values [begin, begin + count) of each frame from a [batch, length] array. Spare lanes
    // repeat the last frame, so they never compute on garbage or keep the tile from stopping.
    void load(const float* batch, Index length, Vec* vectors, Index begin, Index count) const {
        const float* rows[CAPACITY];
        for (int f = 0; f < CAPACITY; ++f) rows[f] = batch + (first + std::min(f, frames - 1)) * length + begin;
        Index i = 0;
        if constexpr (RUN == 1) {
            for (; i + WIDTH <= count; i += WIDTH) {
                Vec square[WIDTH];
                UNROLL for (int f = 0; f < WIDTH; ++f) std::memcpy(&square[f], rows[f] + i, sizeof(Vec));
                transpose(square);
                UNROLL for (int f = 0; f < WIDTH; ++f) vectors[i + f] = square[f];
            }
        }
        for (; i < count; i += RUN) {
            char* vector = reinterpret_cast<char*>(vectors + i / RUN);
            UNROLL for (int f = 0; f < CAPACITY; ++f) std::memcpy(vector + 4 * RUN * f, rows[f] + i, 4 * RUN);
        }
    }

    void store(const Vec* vectors, float* batch, Index length, Index begin, Index count) const {
        float* rows = batch + first * length + begin;
        Index i = 0;
        if constexpr (RUN == 1) {
            for (; i + WIDTH <= count; i += WIDTH) {
                Vec square[WIDTH];
                UNROLL for (int f = 0; f < WIDTH; ++f) square[f] = vectors[i + f];
                transpose(square);
                UNROLL for (int f = 0; f < WIDTH; ++f) {
                    if (f < frames) std::memcpy(rows + f * length + i, &square[f], sizeof(Vec));
                }
            }
        }
        for (; i < count; i += RUN) {
            const char* vector = reinterpret_cast<const char*>(vectors + i / RUN);
            for (int f = 0; f < frames; ++f) std::memcpy(rows + f * length + i, vector + 4 * RUN * f, 4 * RUN);
        }
    }

    void load(const float* batch, Index length, Vec* vectors) const { load(batch, length, vectors, 0, length); }
    void store(const Vec* vectors, float* batch, Index length) const { store(vectors, batch, length, 0, length); }
};

// Denormal numbers are a hundred times slower on x86, and carry nothing that we need.
struct FlushDenormals {
#if defined(__SSE2__)
    const unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// Each thread builds one Worker(job), with its work space, and calls it on tiles until none is left.
template <class Worker, class Job>
void run_tiles(const Job& job, Index frames, int threads) {
    constexpr Index CAPACITY = Worker::Frames::CAPACITY;
    const Index tiles = (frames + CAPACITY - 1) / CAPACITY;
    const Index stride = std::max<Index>(1, tiles / 256);  // tiny tiles would fight over the counter
    std::atomic<Index> next{0};
    std::exception_ptr failure;
    std::mutex failure_lock;
    auto work = [&] {
        try {
            [[maybe_unused]] const FlushDenormals flush;
            Worker worker(job);
            for (Index begin; (begin = next.fetch_add(stride)) < tiles;) {
                for (Index tile = begin; tile < std::min(begin + stride, tiles); ++tile) {
                    worker({tile * CAPACITY, int(std::min(CAPACITY, frames - tile * CAPACITY))});
                }
            }
        } catch (...) {
            const std::lock_guard<std::mutex> hold(failure_lock);
            failure = std::current_exception();
        }
    };
    if (tiles == 0) return;
    std::vector<std::thread> pool;
    try {
        while (Index(pool.size()) + 1 < std::min<Index>(std::min(threads, 1024), tiles)) pool.emplace_back(work);
    } catch (const std::system_error&) {
        // The threads that did start take all the tiles.
    }
    work();
    for (std::thread& thread : pool) thread.join();
    if (failure) std::rethrow_exception(failure);
}

}  // namespace twr
