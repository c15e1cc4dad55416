# Builds the compiled core. `pip install` runs this through scikit-build-core.
cmake_minimum_required(VERSION 3.18...3.30)
project(prgsync LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  unset(CMAKE_CXX_COMPILER CACHE) # Look again next time.
  message(FATAL_ERROR "prgsync needs a C++ compiler, GCC or Clang, and found none. "
                      "On Debian or Ubuntu: sudo apt install g++ python3-dev. On macOS: xcode-select --install.")
endif()
enable_language(CXX)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "prgsync needs GCC or Clang, not ${CMAKE_CXX_COMPILER_ID}.")
endif()
find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_Development.Module_FOUND)
  message(FATAL_ERROR "prgsync needs Python's headers. On Debian or Ubuntu: sudo apt install python3-dev.")
endif()
find_package(nanobind CONFIG REQUIRED)

option(PRGSYNC_WERROR "Treat warnings as errors" "$ENV{PRGSYNC_WERROR}")
option(PRGSYNC_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")

add_library(options INTERFACE)
target_include_directories(options INTERFACE blocks/core)
target_compile_options(options INTERFACE -Wall -Wextra $<$<BOOL:${PRGSYNC_WERROR}>:-Werror>)
if(PRGSYNC_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_definitions(options INTERFACE PRGSYNC_SANITIZE)
  target_compile_options(options INTERFACE ${sanitizers} -O1 -g1)
  target_link_options(options INTERFACE ${sanitizers})
endif()

# The bindings are compiled once, for any processor.
file(GLOB bindings CONFIGURE_DEPENDS blocks/core/bindings/*.cpp)
nanobind_build_library(nanobind-static AS_SYSINCLUDE)
add_library(bindings OBJECT ${bindings})
target_link_libraries(bindings PRIVATE options nanobind-static)
target_compile_options(bindings PRIVATE -O1)

# The kernels are compiled once for each vector level, into a module of its own. One module for all levels
# would let the linker pick an inline function's AVX-512 copy for a processor without it.
file(GLOB_RECURSE kernels CONFIGURE_DEPENDS blocks/core/kernels/*.cpp)
function(add_level level)
  nanobind_add_module(_core_${level} NB_STATIC NOMINSIZE ${kernels} $<TARGET_OBJECTS:bindings>)
  target_link_libraries(_core_${level} PRIVATE options)
  target_compile_options(_core_${level} PRIVATE -fno-math-errno -fno-trapping-math -ffp-contract=fast
                                                -fopenmp-simd ${ARGN})
  install(TARGETS _core_${level} LIBRARY DESTINATION prgsync)
endfunction()

add_level(baseline)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" PRGSYNC_X86)
if(PRGSYNC_X86)
  add_level(avx2 -mavx2 -mfma)
  add_level(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
endif()

Python_add_library(_core_levels MODULE WITH_SOABI blocks/core/levels.cpp)
target_link_libraries(_core_levels PRIVATE options)
install(TARGETS _core_levels LIBRARY DESTINATION prgsync)

if(NOT SKBUILD_STATE STREQUAL "editable")
  install(DIRECTORY flowgraphs grc DESTINATION prgsync PATTERN __pycache__ EXCLUDE PATTERN *_grc.py EXCLUDE)
endif()
