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
file(GLOB kernels CONFIGURE_DEPENDS torchtwr/ops/native/*.cpp)
file(GLOB entry_points CONFIGURE_DEPENDS torchtwr/ops/native/bindings/*.cpp)
if(SANITIZE)
  # For GCC. Checks as calls, and not inline, compile several times faster.
  set(checks -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
             --param=asan-instrumentation-with-call-threshold=0 -D_GLIBCXX_ASSERTIONS)
endif()

# The kernels say themselves what to unroll and inline. GCC is asked to interleave independent chains of arithmetic as
# far as the registers allow, and is spared the passes of -O2 that find nothing in such code.
set(idle_passes tree-pta tree-vrp tree-pre tree-sink tree-slsr tree-reassoc tree-bit-ccp tree-dominator-opts
    tree-tail-merge tree-vectorize thread-jumps code-hoisting store-merging optimize-strlen partial-inlining ipa-cp
    ipa-sra ipa-icf ipa-modref ipa-pure-const gcse dse crossjumping cse-follow-jumps rerun-cse-after-loop
    schedule-insns2)
list(TRANSFORM idle_passes PREPEND -fno-)
include(CheckCXXCompilerFlag)
# Gives the flags if the compiler knows them all, and otherwise none.
function(if_known result)
  list(JOIN ARGN " " CMAKE_REQUIRED_FLAGS)
  check_cxx_compiler_flag(-Werror knows_${result})
  if(knows_${result})
    set(${result} ${ARGN} PARENT_SCOPE)
  endif()
endfunction()
if(NOT SANITIZE)
  if_known(tuning -O2 -fpeel-loops -fschedule-insns -fsched-pressure ${idle_passes})
endif()

add_library(bindings OBJECT ${entry_points})

# Each instruction set's kernels are compiled as one file, since the headers take as long as a small kernel.
function(add_kernels name)
  nanobind_add_module(${name} NOMINSIZE ${kernels} $<TARGET_OBJECTS:bindings>)
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(${name} PRIVATE -ffp-contract=fast -Wno-psabi ${tuning} ${checks} ${ARGN})
  if(SANITIZE)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION torchtwr/ops/native)
endfunction()

add_kernels(_baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # A vector that was copied in halves stalls the load that reads it whole.
  if_known(copy_256 -mmove-max=256 -mstore-max=256)
  if_known(copy_512 -mmove-max=512 -mstore-max=512)
  add_kernels(_avx2 -mavx2 -mfma -mtune=haswell ${copy_256})
  add_kernels(_avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mtune=skylake-avx512 -mprefer-vector-width=512
              ${copy_512})
endif()

# What runs once a call is compiled once, as one file, and lightly optimised: most of its cost is in the headers.
target_link_libraries(bindings PRIVATE nanobind-static)
target_compile_options(bindings PRIVATE -O1 ${checks})
target_compile_options(nanobind-static PRIVATE -O0)
set_target_properties(bindings nanobind-static PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0
                      POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
