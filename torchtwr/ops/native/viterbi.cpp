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
        // Stream by stream, since there are few and a loop over them would cost more than its sums.
        for (Index stream = 0; stream < streams; ++stream) {
            const int32_t* labels = job.edge_labels.data() + stream;
            for (Index path = frame.first * job.list_size; path < (frame.first + 1) * job.list_size; ++path) {
                const int32_t* edges = job.paths + path * steps;
                const float weight = job.weights[path];
                float* of_step = sums + stream * q;
                for (Index step = 0; step < steps; ++step, of_step += streams * q) {
                    const Index edge = edges[step];
                    if (edge < 0 || edge >= job.edges) throw std::invalid_argument("paths has an index out of range");
                    of_step[labels[edge * streams]] += weight;
                }
            }
        }
    }
};

}  // namespace

void run(const ViterbiJob& job, Index frames, int threads) { run_tiles<ViterbiWorker>(job, frames, threads); }

void run(const ListJob& job, Index frames, int threads) { run_tiles<ListWorker>(job, frames, threads); }

}  // namespace twr
