// The workloads of topic.go, for any library that publishes and subscribes.
//
// A Publisher is made of (job, topic, size, subscribers), and has publish(fill). A Subscriber is made
// of (job, topic, size), and has process(handle). Both callbacks are given the body where it lies.
#pragma once

#include "histogram.h"
#include "peer.h"

#include <cstdlib>
#include <cstring>
#include <memory>

#include <time.h>

// How far a publisher may run ahead, where a library can be told: the default size of our topic.
constexpr size_t buffered_bytes = 8 << 20;

// A word of a received body, which ZeroMQ does not align.
using Field __attribute__((aligned(1), may_alias)) = uint64_t;

// A body is words: its sequence number, when it was sent, and filler.
constexpr size_t seq_word = 0, sent_word = 1, line_words = 8;
constexpr uint64_t filler = 0x0101010101010101;

inline void expect(bool ok, const char *complaint) {
  if (!ok) {
    fprintf(stderr, "%s\n", complaint);
    exit(1);
  }
}

inline size_t body_size(const Job &job) {
  const char *field = strstr(job.row.c_str(), "bytes=");
  expect(field != nullptr, "the row's name gives no size");
  char *unit;
  const size_t n = strtoul(field + strlen("bytes="), &unit, 10);
  return n << (*unit == 'M' ? 20 : *unit == 'K' ? 10 : 0);
}

inline void expect_seq(const Field *body, uint64_t seq) { expect(body[seq_word] == seq, "a message was lost, or came out of order"); }

inline void read_lines(const Field *body, size_t size) {
  uint64_t wrong = 0;
  for (size_t i = line_words - 1; i < size / sizeof *body; i += line_words) wrong |= body[i] ^ filler;
  expect(wrong == 0, "a body was damaged");
}

template <class Publisher, class Subscriber> Timed round_trip(const Job &job) {
  const size_t size = body_size(job);
  auto in = std::make_shared<Subscriber>(job, 1 - job.index, size);
  auto out = std::make_shared<Publisher>(job, job.index, size, 1);
  return [=] {
    for (uint64_t seq = 1; seq <= uint64_t(job.ops); seq++) {
      auto receive = [&] { in->process([&](const Field *body) { expect_seq(body, seq); }); };
      if (job.index == 1) receive();
      out->publish([&](uint64_t *body) { body[seq_word] = seq; });
      if (job.index == 0) receive();
    }
  };
}

enum class Traffic { whole_bodies, seq_only, paced };

// Process 0 publishes to all the others. A buffer's worth goes first, untimed, so that no page is touched for the first time later.
template <class Publisher, class Subscriber, Traffic traffic> Timed fan_out(const Job &job) {
  const size_t size = body_size(job);
  const uint64_t warm_up = buffered_bytes / size, last = warm_up + job.ops;
  std::function<void(uint64_t, uint64_t)> run;
  if (job.index == 0) {
    auto out = std::make_shared<Publisher>(job, 0, size, job.procs - 1);
    run = [=, own = std::vector<uint64_t>(size / sizeof filler, filler)](uint64_t from, uint64_t to) mutable {
      for (uint64_t seq = from; seq <= to; seq++) {
        if (traffic == Traffic::paced && seq > warm_up) {
          const timespec millisecond{0, 1000000};
          nanosleep(&millisecond, nullptr);
          own[sent_word] = now_ns();
        }
        own[seq_word] = seq;
        out->publish([&](uint64_t *body) { memcpy(body, own.data(), traffic == Traffic::seq_only ? sizeof seq : size); });
      }
    };
  } else {
    auto in = std::make_shared<Subscriber>(job, 0, size);
    auto latencies = std::make_shared<Histogram>();
    afterwards = [=] { latencies->report(); };
    run = [=](uint64_t from, uint64_t to) {
      for (uint64_t seq = from; seq <= to; seq++) {
        in->process([&](const Field *body) {
          expect_seq(body, seq);
          if (traffic != Traffic::seq_only) read_lines(body, size);
          if (traffic == Traffic::paced && seq > warm_up) latencies->add(now_ns() - body[sent_word]);
        });
      }
    };
  }
  run(1, warm_up);
  return [=] { run(warm_up + 1, last); };
}
