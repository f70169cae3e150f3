// One extension module per instruction set. In a single module the linker would be free to keep the
// AVX-512 copy of a shared inline function, and crash older processors.
#include <cstdlib>

#include "binding.hpp"

// glibc keeps freed memory up to twice the largest block that it has seen freed, and gives the rest back. A sweep would
// then fault its tensors in again for every block of frames. This block is never touched, so it takes no memory.
static void keep_freed_memory() {
    void* volatile block = std::malloc(31 << 20);
    std::free(block);
}

static void bind_all(nanobind::module_& module) {
    keep_freed_memory();
    twr::bind_tanner(module);
    twr::bind_demapping(module);
    twr::bind_estimation(module);
    twr::bind_linear(module);
    twr::bind_trellis(module);
#if defined(__x86_64__)
    module.def("has_avx2", [] { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); });
    module.def("has_avx512", [] {
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
               __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    });
#else
    module.def("has_avx2", [] { return false; });
    module.def("has_avx512", [] { return false; });
#endif
}

// Each module holds all three, and Python calls the one that its file is named for.
NB_MODULE(_baseline, module) { bind_all(module); }
NB_MODULE(_avx2, module) { bind_all(module); }
NB_MODULE(_avx512, module) { bind_all(module); }
