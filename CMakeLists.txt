cmake_minimum_required(VERSION 3.20)
project(fjlt LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(FJLT_FLAGS "" CACHE STRING "More flags to compile and link the core with, such as a sanitizer's")
separate_arguments(more_flags UNIX_COMMAND "${FJLT_FLAGS}")

file(GLOB sources CONFIGURE_DEPENDS cpp/bindings/*.cpp)

function(add_core name)
  nanobind_add_module(${name} NOMINSIZE ${sources})
  target_compile_features(${name} PRIVATE cxx_std_17)
  # Each module renames the namespace, so that no two share a symbol or a Python type.
  target_compile_definitions(${name} PRIVATE FJLT_MODULE=${name} fjlt=fjlt${name})
  # Contraction would round differently from one instruction set to the next.
  target_compile_options(${name} PRIVATE -O3 -ffp-contract=off -fno-math-errno -Wall -Wextra ${ARGN} ${more_flags})
  target_link_options(${name} PRIVATE ${more_flags})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION fjlt)
endfunction()

# Baseline x86-64, or NEON on aarch64.
add_core(_core)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_core(_core_avx2 -mavx2 -mfma)
  add_core(_core_avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl)
endif()
