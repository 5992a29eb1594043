// The C++ side of the benchmarks. It speaks the worker protocol that job.go describes.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <string>

#include <pthread.h>

struct Job {
  std::string row, path;
  int index, procs;
  int64_t ops;

  // Maps the sample's file. Process 0 initializes it; nobody uses it before the start.
  template <class T> T *shared() const { return static_cast<T *>(map(sizeof(T))); }
  void *map(size_t size) const;
  void report(const char *unit, double value) const;
};

// A workload prepares one process, and returns the part that is timed.
using Timed = std::function<void()>;
struct Workload {
  Workload(const char *name, Timed (*prepare)(const Job &));
};

// What a workload reports once the clocks have stopped, if anything.
inline std::function<void()> afterwards;

// A word with a pair of cache lines to itself.
struct alignas(128) Word : std::atomic<int64_t> {};

int64_t now_ns();
void require(bool ok, const char *what);
void init_mutex(pthread_mutex_t *mutex, bool robust);

inline void pause_cpu() {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("isb");
#endif
}
