// Cuts a batch into tiles of frames that share vectors, and spreads the tiles over threads.
#pragma once

#include "simd.hpp"

namespace twr {

// Work space that is written before it is read, so not worth clearing.
template <class T>
class Scratch {
public:
    explicit Scratch(Index size) : items(new T[size]) {}
    Scratch(const Scratch&) = delete;
    ~Scratch() { delete[] items; }
    T* data() const { return items; }
    T& operator[](Index i) const { return items[i]; }

private:
    T* items;
};

// Two vectors dealt into each other in runs of lanes, and the inverse. HALF picks one of the two results.
template <int HALF, int RUN>
struct Zip {
    static constexpr int source(int lane) {
        return lane / (2 * RUN) * RUN + lane % RUN + HALF * WIDTH / 2 + lane / RUN % 2 * WIDTH;
    }
};
template <int HALF>
struct Unzip {
    static constexpr int source(int lane) { return 2 * lane + HALF; }
};

// Transposes a matrix of runs that has one vector for each of its rows.
template <int RUN, int ROWS>
INLINE void interleave(Vec (&rows)[ROWS]) {
    constexpr int ROUNDS = log2_of(ROWS);
    UNROLL for (int round = 0; round < ROUNDS; ++round) {
        Vec zipped[ROWS];
        UNROLL for (int i = 0; i < ROWS / 2; ++i) {
            zipped[2 * i] = shuffle<Zip<0, RUN>>(rows[i], rows[i + ROWS / 2]);
            zipped[2 * i + 1] = shuffle<Zip<1, RUN>>(rows[i], rows[i + ROWS / 2]);
        }
        UNROLL for (int i = 0; i < ROWS; ++i) rows[i] = zipped[i];
    }
}

template <int ROWS>
INLINE void deinterleave(Vec (&rows)[ROWS]) {
    constexpr int ROUNDS = log2_of(ROWS);
    UNROLL for (int round = 0; round < ROUNDS; ++round) {
        Vec dealt[ROWS];
        UNROLL for (int i = 0; i < ROWS / 2; ++i) {
            dealt[i] = shuffle<Unzip<0>>(rows[2 * i], rows[2 * i + 1]);
            dealt[i + ROWS / 2] = shuffle<Unzip<1>>(rows[2 * i], rows[2 * i + 1]);
        }
        UNROLL for (int i = 0; i < ROWS; ++i) rows[i] = dealt[i];
    }
}

// Consecutive frames of a batch. Each has RUN neighbouring lanes, which hold consecutive values.
template <int RUN = 1>
struct Tile {
    static constexpr int CAPACITY = WIDTH / RUN;
    Index first;
    int frames;
    const int32_t* places = nullptr;  // the row of each frame of the batch, if they are not in order

    Index row_of(int frame) const { return places ? places[first + frame] : first + frame; }

    // Reads a [batch, length] array. Spare lanes repeat the last frame, so they never compute on garbage or keep
    // the tile from stopping.
    APART void load(const float* batch, Index length, Vec* vectors) const {
        const bool done = if_short(length, [&](auto& packed) {
            for_each_row(packed, [&](Vec& row, int i) { row = read(batch + first * length + i * WIDTH); });
            deinterleave(packed);
            for_each_row(packed, [&](Vec& row, int i) { vectors[i] = row; });
        });
        if (done) return;
        const float* rows[CAPACITY];
        for (int f = 0; f < CAPACITY; ++f) rows[f] = batch + row_of(std::min(f, frames - 1)) * length;
        Index i = 0;
        for (Vec square[CAPACITY]; i + WIDTH <= length; i += WIDTH) {
            for_each_row(square, [&](Vec& row, int f) { row = read(rows[f] + i); });
            interleave<RUN>(square);
            for_each_row(square, [&](Vec& row, int f) { vectors[i / RUN + f] = row; });
        }
        for (; i < length; i += RUN) {
            char* vector = reinterpret_cast<char*>(vectors + i / RUN);
            UNROLL for (int f = 0; f < CAPACITY; ++f) std::memcpy(vector + 4 * RUN * f, rows[f] + i, 4 * RUN);
        }
    }

    APART void store(const Vec* vectors, float* batch, Index length) const {
        const bool done = if_short(length, [&](auto& packed) {
            for_each_row(packed, [&](Vec& row, int i) { row = vectors[i]; });
            interleave<1>(packed);
            for_each_row(packed, [&](Vec& row, int i) { write(batch + first * length + i * WIDTH, row); });
        });
        if (!done) store(vectors, batch, length, 0, length);
    }

    // Writes values [begin, begin + count) of each frame.
    APART void store(const Vec* vectors, float* batch, Index length, Index begin, Index count) const {
        float* rows[CAPACITY];
        for (int f = 0; f < CAPACITY; ++f) rows[f] = batch + row_of(std::min(f, frames - 1)) * length + begin;
        Index i = 0;
        for (Vec square[CAPACITY]; i + WIDTH <= count; i += WIDTH) {
            for_each_row(square, [&](Vec& row, int f) { row = vectors[i / RUN + f]; });
            interleave<RUN>(square);
            for_each_row(square, [&](Vec& row, int f) {
                if (f < frames) write(rows[f] + i, row);
            });
        }
        for (; i < count; i += RUN) {
            const char* vector = reinterpret_cast<const char*>(vectors + i / RUN);
            for (int f = 0; f < frames; ++f) std::memcpy(rows[f] + i, vector + 4 * RUN * f, 4 * RUN);
        }
    }

private:
    template <int ROWS, class Body>
    static INLINE void for_each_row(Vec (&rows)[ROWS], Body&& body) {
        UNROLL for (int i = 0; i < ROWS; ++i) body(rows[i], i);
    }

    // A full tile of frames that are shorter than a vector is a few whole vectors, if the length is a power of two.
    template <class Body>
    INLINE bool if_short(Index length, Body&& body) const {
        if (RUN > 1 || places || frames < WIDTH) return false;
        if (length >= WIDTH || length == 0 || (length & (length - 1))) return false;
        for_constants<RUN == 1 ? log2_of(WIDTH) : 0>([&](auto bit) {
            Vec packed[1 << bit];
            if (length == 1 << bit) body(packed);
        });
        return true;
    }
};

// Several tiles, for work that is one long chain in each. The vectors of one follow those of the one before.
struct Tiles {
    static constexpr int COUNT = 4, CAPACITY = COUNT * WIDTH;
    Index first;
    int frames;
    const int32_t* places;

    // Spare tiles repeat the first.
    INLINE Tile<> operator[](int i) const {
        const int skipped = i * WIDTH < frames ? i * WIDTH : 0;
        return {first + skipped, std::min(frames - skipped, WIDTH), places};
    }
    INLINE void load(const float* batch, Index length, Vec* vectors) const {
        for (int i = 0; i < COUNT; ++i) (*this)[i].load(batch, length, vectors + i * length);
    }
    INLINE void store(const Vec* vectors, float* batch, Index length) const {
        for (int i = 0; i * WIDTH < frames; ++i) (*this)[i].store(vectors + i * length, batch, length);
    }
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
void run_tiles(const Job& job, Index frames, int threads, const int32_t* places = nullptr) {
    constexpr Index CAPACITY = Worker::Frames::CAPACITY;
    const struct {
        const Job& job;
        Index frames;
        const int32_t* places;
    } batch{job, frames, places};
    auto work = [](const void* context, TileQueue& queue) {
        const auto [job, frames, places] = *static_cast<decltype(batch)*>(context);
        [[maybe_unused]] const FlushDenormals flush;
        Worker worker(job);
        for (TileRun run; run = next_run(queue), run.begin < run.end;) {
            for (Index first = run.begin * CAPACITY; first < run.end * CAPACITY; first += CAPACITY) {
                worker({first, int(std::min(frames - first, +CAPACITY)), places});
            }
        }
    };
    on_threads(threads, (frames + CAPACITY - 1) / CAPACITY, work, &batch);
}

}  // namespace twr
