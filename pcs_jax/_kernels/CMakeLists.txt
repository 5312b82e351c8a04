# The optional CPU kernels. Without a C++ compiler this builds nothing, and the JAX code runs.
cmake_minimum_required(VERSION 3.18)
project(pcs_jax_kernels LANGUAGES NONE)
option(PCS_SANITIZE "Build under the address and undefined-behaviour sanitizers" OFF)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER OR WIN32)
  message(WARNING "pcs_jax is built without its CPU kernels, which need GCC or Clang")
  return()
endif()
enable_language(CXX)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0], end='')"
  OUTPUT_VARIABLE JAXLIB)

file(GLOB ALL_SOURCES CONFIGURE_DEPENDS src/*)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${ALL_SOURCES})
execute_process(
  COMMAND "${Python_EXECUTABLE}" -I "${CMAKE_CURRENT_SOURCE_DIR}/digest.py" OUTPUT_VARIABLE DIGEST)
file(GLOB KERNELS src/*.cc)
list(FILTER KERNELS EXCLUDE REGEX "/bridge.cc$")

function(add_pcs_library name sources)
  add_library(pcs_${name} MODULE ${sources})
  set_target_properties(pcs_${name} PROPERTIES OUTPUT_NAME pcs_${name}_${DIGEST}
    PREFIX "" SUFFIX ".so" CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  # No option here may assume that numbers are finite: statuses depend on NaN and infinity.
  target_compile_options(pcs_${name} PRIVATE -Wall -fno-math-errno -fno-trapping-math ${ARGN})
  if(PCS_SANITIZE)
    set(checks -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(pcs_${name} PRIVATE -O0 ${checks})
    target_link_options(pcs_${name} PRIVATE ${checks})
  endif()
  install(TARGETS pcs_${name} DESTINATION pcs_jax/_kernels)
endfunction()

add_pcs_library(bridge src/bridge.cc -O1)
target_include_directories(pcs_bridge SYSTEM PRIVATE "${JAXLIB}/include")

# A library for each vector width, so that no wide instruction can leak into a narrow one's code.
# The code is vectorised by hand but for a loop or two, and GCC 12's SLP pass crashes on it.
set(OPTIMIZE -O2 -ftree-vectorize -fno-tree-slp-vectorize)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|amd64")
  # jaxlib itself asks more of a CPU than SSE 4.2.
  add_pcs_library(baseline "${KERNELS}" ${OPTIMIZE} -msse4.2)
  add_pcs_library(avx2 "${KERNELS}" ${OPTIMIZE} -mavx2 -mfma)
  add_pcs_library(avx512 "${KERNELS}" ${OPTIMIZE} -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw)
else()
  add_pcs_library(baseline "${KERNELS}" ${OPTIMIZE})
endif()
