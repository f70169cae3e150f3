cmake_minimum_required(VERSION 3.18...4.0)
project(torchtwr LANGUAGES NONE)

install(DIRECTORY checkpoints/ DESTINATION torchtwr/checkpoints FILES_MATCHING PATTERN "*.safetensors")

# The kernels need GCC's or Clang's vector types. Without them the package installs and runs on torch.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR NOT Python_Development.Module_FOUND)
  message(WARNING "Found no GCC or Clang with Python's headers: torchtwr will run without its native module.")
  return()
endif()

option(SANITIZE "Build the kernels with AddressSanitizer and UBSan" OFF)
set(CMAKE_CXX_STANDARD 17)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)
file(GLOB sources CONFIGURE_DEPENDS torchtwr/algorithms/cpu/*.cpp)

function(add_kernels name)
  nanobind_add_module(${name} NOMINSIZE ${sources})
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  target_compile_options(${name} PRIVATE -ffp-contract=fast -Wno-psabi ${ARGN})
  if(SANITIZE)
    # For GCC. Checks as calls, and not inline, compile several times faster.
    target_compile_options(${name} PRIVATE -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
                           --param=asan-instrumentation-with-call-threshold=0 -D_GLIBCXX_ASSERTIONS)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  else()
    # Interleaves independent chains of arithmetic, which GCC does not do on x86 unless asked.
    target_compile_options(${name} PRIVATE "$<$<CXX_COMPILER_ID:GNU>:-fschedule-insns;-fno-tree-ter>")
  endif()
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION torchtwr/algorithms/cpu)
endfunction()

add_kernels(_baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(_avx2 -mavx2 -mfma -mtune=haswell)
  add_kernels(_avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mtune=skylake-avx512 -mprefer-vector-width=512)
endif()
