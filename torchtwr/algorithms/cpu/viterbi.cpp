#include <stdexcept>

#include "viterbi.hpp"

namespace twr {
namespace {

struct ListWorker {
    using Frames = Tile<WIDTH>;
    const ListJob& job;

    explicit ListWorker(const ListJob& job) : job(job) {}

    void operator()(Frames frame) {
        const Index steps = job.steps, streams = job.streams, q = job.q;
        float* sums = job.sums + frame.first * steps * streams * q;
        std::fill_n(sums, steps * streams * q, 0.f);
        for (Index path = frame.first * job.list_size; path < (frame.first + 1) * job.list_size; ++path) {
            const float weight = job.weights[path];
            for (Index step = 0; step < steps; ++step) {
                const Index edge = job.paths[path * steps + step];
                if (edge < 0 || edge >= job.edges) throw std::invalid_argument("paths has an index out of range");
                const int32_t* label = job.edge_labels.data() + edge * streams;
                for (Index stream = 0; stream < streams; ++stream)
                    sums[(step * streams + stream) * q + label[stream]] += weight;
            }
        }
    }
};

}  // namespace

void run(const ViterbiJob& job, Index frames, int threads) { run_tiles<ViterbiWorker>(job, frames, threads); }

void run(const ListJob& job, Index frames, int threads) { run_tiles<ListWorker>(job, frames, threads); }

}  // namespace twr
