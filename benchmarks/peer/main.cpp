#include "peer.h"

#include <cinttypes>
#include <cstdio>
#include <cstdlib>
#include <map>

#include <fcntl.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static std::map<std::string, Timed (*)(const Job &)> &workloads() {
  static std::map<std::string, Timed (*)(const Job &)> all;
  return all;
}

Workload::Workload(const char *name, Timed (*prepare)(const Job &)) { workloads()[name] = prepare; }

void require(bool ok, const char *what) {
  if (!ok) {
    perror(what);
    exit(1);
  }
}

void *Job::map(size_t size) const {
  int fd = open(path.c_str(), O_CREAT | O_RDWR, 0600);
  require(fd >= 0 && ftruncate(fd, size) == 0, "open");
  void *mem = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, 0);
  require(mem != MAP_FAILED, "mmap");
  return mem;
}

void Job::report(const char *unit, double value) const { printf("metric %s %f\n", unit, value); }

static int64_t read_clock(clockid_t id) {
  timespec ts;
  clock_gettime(id, &ts);
  return ts.tv_sec * 1000000000 + ts.tv_nsec;
}

int64_t now_ns() { return read_clock(CLOCK_MONOTONIC); }

void init_mutex(pthread_mutex_t *mutex, bool robust) {
  pthread_mutexattr_t attr;
  pthread_mutexattr_init(&attr);
  pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED);
  pthread_mutexattr_setrobust(&attr, robust ? PTHREAD_MUTEX_ROBUST : PTHREAD_MUTEX_STALLED);
  require(pthread_mutex_init(mutex, &attr) == 0, "pthread_mutex_init");
}

int main(int argc, char **argv) {
  if (argc != 7 || workloads().count(argv[2]) == 0) {
    fprintf(stderr, "usage: peer ROW WORKLOAD PATH INDEX PROCS OPS\n");
    return 2;
  }
  setvbuf(stdout, nullptr, _IOLBF, 0);
  const Job job{argv[1], argv[3], atoi(argv[4]), atoi(argv[5]), atoll(argv[6])};
  Timed timed = workloads()[argv[2]](job);
  puts("ready");
  int64_t start;
  if (scanf("%" SCNd64, &start) != 1) return 0;
  timespec at{start / 1000000000, start % 1000000000};
  clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &at, nullptr);
  int64_t cpu = read_clock(CLOCK_PROCESS_CPUTIME_ID), began = now_ns();
  timed();
  int64_t ended = now_ns(), used = read_clock(CLOCK_PROCESS_CPUTIME_ID) - cpu;
  if (afterwards) afterwards();
  printf("done %" PRId64 " %" PRId64 " %" PRId64 "\n", began, ended, used);
  while (getchar() != EOF) {
  }
}
