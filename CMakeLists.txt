cmake_minimum_required(VERSION 3.18)
project(vardgpu LANGUAGES NONE)

install(DIRECTORY kernels/ DESTINATION vardgpu/_native/kernels PATTERN cpu EXCLUDE)

# The CUDA kernels are compiled when they are first used, so only the CPU back end needs a compiler.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  if(DEFINED ENV{CXX})  # the check drops its arguments, as in "ccache g++"
    unset(CMAKE_CXX_COMPILER)
    unset(CMAKE_CXX_COMPILER CACHE)
  endif()
  enable_language(CXX)
  set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
  try_compile(CAN_BUILD ${CMAKE_BINARY_DIR}/trial ${CMAKE_SOURCE_DIR}/kernels/cpu/library.cpp
              CXX_STANDARD 17 COMPILE_DEFINITIONS -O0 -w)
  unset(CMAKE_TRY_COMPILE_TARGET_TYPE)
endif()
if(NOT CAN_BUILD)
  message(WARNING "No compiler can build the CPU back end, so this package will need a GPU.")
  return()
endif()

find_package(OpenMP)
if(NOT OpenMP_CXX_FOUND)
  message(WARNING "No OpenMP: the CPU back end will use one thread.")
endif()

# One library for each instruction set; Python picks among them on the machine that runs it.
function(cpu_library name)
  add_library(${name} MODULE kernels/cpu/library.cpp)
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so" CXX_STANDARD 17
                        CXX_VISIBILITY_PRESET hidden)
  target_compile_options(${name} PRIVATE -O3 -fno-math-errno -fno-strict-aliasing -Wno-psabi -Wno-unknown-pragmas ${ARGN})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${name} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  install(TARGETS ${name} DESTINATION vardgpu/_native)
endfunction()

cpu_library(cpu-baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  cpu_library(cpu-avx2 -mavx2 -mfma)
endif()
