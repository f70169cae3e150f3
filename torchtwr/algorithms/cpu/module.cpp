// One extension module per instruction set. In a single module the linker would be free to keep the
// AVX-512 copy of a shared inline function, and crash older processors.
#include "binding.hpp"

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(MODULE_NAME, module) {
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
