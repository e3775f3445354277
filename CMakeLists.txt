cmake_minimum_required(VERSION 3.20)

# The kernels are written with the vector extensions of GCC and Clang, which Microsoft's compiler lacks.
if(CMAKE_GENERATOR MATCHES "Visual Studio" AND NOT CMAKE_GENERATOR_TOOLSET)
  set(CMAKE_GENERATOR_TOOLSET ClangCL)
endif()
project(fjlt LANGUAGES CXX)
if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "fjlt needs GCC or Clang: add Visual Studio's C++ Clang tools, and set CXX=clang-cl")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
if(SKBUILD_SOABI STREQUAL "abi3")
  set(Python_SOSABI abi3)  # on Python 3.15 CMake picks abi3t, a suffix that 3.12 to 3.14 do not import
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(FJLT_FLAGS "" CACHE STRING "More flags to compile and link the core with, such as a sanitizer's")
set(FJLT_WITHOUT "" CACHE STRING "Instruction sets to build no module for, such as avx2,avx512")
option(FJLT_NATIVE "Build one module only, for the best instruction set of this machine" OFF)
separate_arguments(more_flags UNIX_COMMAND "${FJLT_FLAGS}")

# As one translation unit, a module parses the headers and compiles the shared templates only once.
option(CMAKE_UNITY_BUILD "Compile each module as one file" ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)

file(GLOB sources CONFIGURE_DEPENDS cpp/bindings/*.cpp)

# Adds options in GCC's spelling, which clang-cl takes behind a prefix.
function(add_options target)
  set(options ${ARGN})
  if(MSVC)
    list(TRANSFORM options PREPEND "/clang:")
  endif()
  list(JOIN options " " joined)
  target_compile_options(${target} PRIVATE "SHELL:${joined}")
endfunction()

function(add_core name)
  nanobind_add_module(${name} STABLE_ABI NOMINSIZE ${sources})
  target_compile_features(${name} PRIVATE cxx_std_17)
  # Each module renames the namespace, so that no two share a symbol or a Python type.
  target_compile_definitions(${name} PRIVATE FJLT_MODULE=${name} fjlt=fjlt${name} NOMINMAX)
  # Or a mutex from Visual Studio 17.10 on crashes beside an older msvcp140.dll, such as pyarrow's (microsoft/STL#4730).
  target_compile_definitions(${name} PRIVATE _DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR)
  # Contraction would round differently from one instruction set to the next.
  add_options(${name} -ffp-contract=off -fno-math-errno -Wall -Wextra ${ARGN} ${more_flags})
  target_link_options(${name} PRIVATE ${more_flags})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(MINGW)
    target_link_options(${name} PRIVATE -static)  # Python does not look for the compiler's own libraries
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION fjlt)
endfunction()

set(avx2_flags -mavx2 -mfma -mf16c)
if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  list(APPEND avx2_flags -Wa,-muse-unaligned-vector-move)  # GCC does not align Windows' stack for AVX
endif()
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512bw -mavx512vl)

# The compiler knows the target, which under cross-compilation or Rosetta is not the machine.
# A universal macOS build fails this check, and gets the first module alone.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" FJLT_X86_64)

if(FJLT_X86_64 AND FJLT_NATIVE)
  include(CheckCXXSourceRuns)
  set(avx2_features avx2 fma)  # all such processors have F16C, for which older compilers cannot ask
  set(avx512_features ${avx2_features} avx512f avx512dq avx512bw avx512vl)
  foreach(isa avx2 avx512)
    list(TRANSFORM ${isa}_features REPLACE "(.+)" "__builtin_cpu_supports(\"\\1\")" OUTPUT_VARIABLE checks)
    list(JOIN checks " && " condition)
    check_cxx_source_runs("int main() { return !(${condition}); }" FJLT_RUNS_${isa})
    if(FJLT_RUNS_${isa} AND NOT FJLT_WITHOUT MATCHES "${isa}")
      set(native ${isa})
    endif()
  endforeach()
  set(FJLT_WITHOUT "avx2,avx512")
endif()

# The first module tells which others the processor can run. It uses NEON on aarch64.
# On x86-64 it serves only processors without AVX2, and is optimised less.
if(native)
  add_core(_core -O3 ${${native}_flags})
  target_compile_definitions(_core PRIVATE FJLT_NATIVE="${native}")
elseif(FJLT_X86_64)
  add_core(_core -O2)
else()
  add_core(_core -O3)
endif()

foreach(isa avx2 avx512)
  if(FJLT_X86_64 AND NOT FJLT_WITHOUT MATCHES "${isa}")
    add_core(_core_${isa} -O3 ${${isa}_flags})
  else()
    target_compile_definitions(_core PRIVATE FJLT_WITHOUT_${isa})
  endif()
endforeach()

foreach(library nanobind-static nanobind-static-abi3)
  if(TARGET ${library})
    target_compile_definitions(${library} PRIVATE _DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR)
    list(FILTER more_flags INCLUDE REGEX "^-O")
    add_options(${library} -O2 ${more_flags})
  endif()
endforeach()
