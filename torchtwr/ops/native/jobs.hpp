// The checked arguments of each kernel. bindings/ makes them, and is compiled once; the kernels that run them are
// compiled for each instruction set.
#pragma once

#include <cstdint>
#include <vector>

namespace twr {

using Index = int64_t;

// Rounded down.
constexpr int log2_of(Index size) { return size < 2 ? 0 : 1 + log2_of(size / 2); }

constexpr int MOST_LABEL_BITS = 8;
constexpr int LOOK_AHEAD = 12;

// Edges are numbered by check, then by variable. The lists by edge go on with LOOK_AHEAD zeros, for prefetching.
struct Graph {
    Index variables, checks, edges, widest_variable;
    std::vector<int32_t> check_start, edge_variable, variable_start, variable_edges;
    // The variables in the order in which the checks reach them, and how many lie before each check; at last all.
    std::vector<int32_t> by_first_use, used_before;
    // Bundles of consecutive checks that can be updated at once: the first of each, and the most edges in one.
    std::vector<int32_t> bundle_start;
    Index widest_bundle;
};

// A [rows, columns] table in which a size of one is shared by all.
struct Weights {
    const float* values = nullptr;
    Index row_stride = 0, column_stride = 0;
    float at(Index row, Index column) const { return values[row * row_stride + column * column_stride]; }
    Weights from(Index row, Index column) const {
        return {values + row * row_stride + column * column_stride, 0, column_stride};
    }
};

struct TannerJob {
    Graph graph;
    int iterations;
    bool layered, early_stop, xor_only;
    bool raw_state;  // the states hold the messages as this kernel keeps them, and not their logarithms
    bool max_log, is_weighted;
    float offset;
    Weights edge_weights, channel_weights, damping;
    Index q;                                   // 1 for LLRs
    Index reported;                            // how many variables have a place in the posterior
    std::vector<int32_t> place_of;             // [variables]: that place, or -1
    std::vector<int32_t> state_rows;           // [frames]: each one's row in both states, or empty if they are in order
    const float *channel, *state;              // state may be null
    float *posterior, *extrinsic, *new_state;  // and so may the last two
    float* xor_llr;                            // [frames, bits, reported]; unless null, it stands for the posterior
    int32_t* iterations_run;
    bool* converged;
    // [frames], for the rules with a floor: those that need the log domain. They keep their old state and get
    // no valid result. The caller marks those that it knows of.
    bool* needs_log_domain;
};

// Edges with the same input and outputs are of one kind, and share a branch metric. A step's features
// are the beliefs about its input and then about each output; a kind has one feature in each stream.
struct Section {
    Index states, inputs, outputs, q, kinds;
    std::vector<int32_t> next_state, edge_kind;  // [edges]
    std::vector<int32_t> kind_features;          // [kinds, streams]
    std::vector<int32_t> steps_to_end;           // [states]
    bool is_circular;                            // a path starts in any final state, and not in `start`

    struct Arrival {
        int32_t edge, state, kind;
    };
    std::vector<Arrival> arrivals;  // [states, inputs]
    Index start = 0;

    bool is_start(Index state) const { return is_circular ? steps_to_end[state] == 0 : state == start; }
    Index streams() const { return 1 + outputs; }
    Index features() const { return inputs + outputs * q; }
};

struct TrellisJob {
    Section section;
    Index steps, survivors;
    bool llr;                       // a belief about a bit is one LLR
    const float *priors, *beliefs;  // [frames, steps, inputs], which may be null, and [frames, steps, outputs, q]
};

// A section as butterflies: sets of N states that all lead to the same N states, where N is the number of inputs and
// of labels. Shift registers and their products have that form. The butterflies of a group have the same labels.
// Butterfly b leaves from the states b N to b N + N - 1.
struct Butterflies {
    // Plain numbers are rescaled after so many steps, and are never zero from then on.
    static constexpr int STEPS_AT_ENDS = 8;

    int outputs = 0;             // 1 or 2, not counting a systematic one; 0 if the section is not of this form
    bool is_systematic = false;  // output 0 is the input
    // How many labels no path has in the STEPS_AT_ENDS first and last steps. Counted only for four labels.
    Index impossible_inputs = 0, impossible_outputs = 0;
    std::vector<int32_t> targets;      // [butterflies, N]: the states after the step
    std::vector<int32_t> group_start;  // [groups + 1]
    std::vector<int32_t> labels;       // [groups, N, N]: an edge's input and those outputs, as digits from the lowest
};

struct BcjrJob : TrellisJob {
    Butterflies butterflies;
    bool exact;
    float *input_extrinsics, *output_extrinsics;  // shaped as priors and beliefs; the second may be null
    bool* is_done = nullptr;                      // [frames], for a number format that may fall short
};

struct ViterbiJob : TrellisJob {
    Index list_size;
    int32_t* edges;  // [frames, list_size, steps]
    float* scores;   // [frames, list_size], relative to the best path
};

struct ListJob {
    Index list_size, steps, edges, streams, q;
    std::vector<int32_t> edge_labels;
    const int32_t* paths;
    const float* weights;
    float* sums;
};

struct LikelihoodJob {
    Index symbols, gain_symbols, size_a, size_b, classes;
    std::vector<int32_t> members;  // [classes, pairs per class]
    const float *samples, *gains, *points_a, *points_b, *precision, *offset;
    float* result;
    bool exact;
};

struct MarginalisingJob {
    Index labels, classes, size;
    std::vector<int32_t> members;
    const float* beliefs;
    float* result;
    bool exact;
};

struct NormalisingJob {
    Index labels;
    const float* beliefs;
    float* result;
};

struct DigitJob {
    Index labels, digits, q, bits;
    bool llr;                       // the priors and results of binary digits are LLRs
    const float *beliefs, *priors;  // priors may be null
    float* result;
    bool exact;
};

// Each row of a frame's [rows, depth] matrix against each row of its [columns, width] table.
struct PairingJob {
    Index rows, depth, columns, width;
    const float *matrices, *tables;
    float* result;
    bool is_affine;  // or else the negated squared distance of two complex numbers
};

struct CorrelationJob {
    Index length, taps, lead, count;
    const float *signals, *weights;
    float* result;
};

struct ExpectationJob {
    static constexpr int STATISTICS = 8, SUMS = 7;
    Index symbols, gain_symbols, variance_symbols, data_symbols, pairs;
    const float *samples, *gains, *variances, *turns, *prior, *table, *known;
    std::vector<int32_t> prior_rows;
    float *slopes, *means;
};

struct SmoothingJob {
    Index times;
    float step, drift_variance;
    const float *precision, *information;
    float *mean, *variance;
};

void run(const TannerJob& job, Index frames, int threads);
void run(const BcjrJob& job, Index frames, int threads);
void run(const ViterbiJob& job, Index frames, int threads);
void run(const ListJob& job, Index frames, int threads);
void run(const LikelihoodJob& job, Index symbols, int threads);
void run(const MarginalisingJob& job, Index rows, int threads);
void run(const NormalisingJob& job, Index rows, int threads);
void run(const DigitJob& job, Index rows, int threads);
void run(const PairingJob& job, Index frames, int threads);
void run(const CorrelationJob& job, Index frames, int threads);
void run(const ExpectationJob& job, Index frames, int threads);
void run(const SmoothingJob& job, Index walks, int threads);

// Deals out the numbers below `tiles`, a run at a time, until it gives an empty one.
class TileQueue;
struct TileRun {
    Index begin, end;
};
TileRun next_run(TileQueue& queue);

// Calls work(context, queue) on several threads, and passes on an exception.
void on_threads(int threads, Index tiles, void (*work)(const void*, TileQueue&), const void* context);

}  // namespace twr
