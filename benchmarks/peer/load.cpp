// glibc's locks with work under them and between calls, as load.go has it for ours.
#include "histogram.h"
#include "peer.h"

#include <algorithm>
#include <cstdio>
#include <cstring>
#include <memory>

#include <semaphore.h>

namespace {

__attribute__((noinline)) uint64_t work(uint64_t x, int steps) {
  for (; steps > 0; steps--) {
    x = x * 6364136223846793005u + 1442695040888963407u;
    asm volatile("" : "+r"(x));
  }
  return x;
}

struct Mutex {
  pthread_mutex_t mutex;
  void init() { init_mutex(&mutex, true); }
  void lock(bool) { pthread_mutex_lock(&mutex); }
  void unlock() { pthread_mutex_unlock(&mutex); }
};

struct RWLock {
  pthread_rwlock_t rwlock;
  void init() {
    pthread_rwlockattr_t attr;
    pthread_rwlockattr_init(&attr);
    pthread_rwlockattr_setpshared(&attr, PTHREAD_PROCESS_SHARED);
    require(pthread_rwlock_init(&rwlock, &attr) == 0, "pthread_rwlock_init");
  }
  void lock(bool write) { write ? pthread_rwlock_wrlock(&rwlock) : pthread_rwlock_rdlock(&rwlock); }
  void unlock() { pthread_rwlock_unlock(&rwlock); }
};

struct Semaphore {
  sem_t sem;
  void init() { require(sem_init(&sem, 1, 2) == 0, "sem_init"); }
  void lock(bool) { sem_wait(&sem); }
  void unlock() { sem_post(&sem); }
};

template <class Lock> Timed under_load(const Job &job) {
  struct Shared {
    Lock lock;
    Word claimed;
  };
  Shared *s = job.shared<Shared>();
  if (job.index == 0) s->lock.init();
  int held, between;
  const char *effort = strstr(job.row.c_str(), "work=");
  require(effort != nullptr && sscanf(effort, "work=%d-%d", &held, &between) == 2, "the row's name");
  auto latencies = std::make_shared<Histogram>();
  afterwards = [=] { latencies->report(); };
  return [=] {
    uint64_t random = job.index * 0x9e3779b97f4a7c15u, x = 0;
    auto below = [&](int n) { return int(((random = random * 6364136223846793005u + 1) >> 32) * n >> 32); };
    const int64_t batch = 1 + 50000 / (held + between);
    for (int64_t n; (n = std::min(batch, job.ops - s->claimed.fetch_add(batch))) > 0;) {
      for (; n > 0; n--) {
        bool write = below(20) == 0;
        int64_t began = now_ns();
        s->lock.lock(write);
        latencies->add(now_ns() - began);
        x = work(x, below(2 * held));
        s->lock.unlock();
        x = work(x, below(2 * between));
      }
    }
  };
}

Workload mutex("loaded-pthread_mutex", under_load<Mutex>);
Workload rwlock("loaded-pthread_rwlock", under_load<RWLock>);
Workload semaphore("loaded-sem_t", under_load<Semaphore>);

} // namespace
