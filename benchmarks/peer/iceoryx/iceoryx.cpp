// What a topic is measured beside: iceoryx 2.0, untyped and in place, set to lose nothing. roudi.go runs its daemon.
#include "../topic.h"

#include <iceoryx_hoofs/log/logmanager.hpp>
#include <iceoryx_posh/popo/untyped_publisher.hpp>
#include <iceoryx_posh/popo/untyped_subscriber.hpp>
#include <iceoryx_posh/popo/wait_set.hpp>
#include <iceoryx_posh/runtime/posh_runtime.hpp>

#include <sched.h>
#include <unistd.h>

namespace {

namespace popo = iox::popo;

// Registers this process with the daemon, once, and names a topic.
iox::capro::ServiceDescription service(const Job &job, int topic) {
  static bool registered;
  if (!std::exchange(registered, true)) {
    iox::log::LogManager::GetLogManager().SetDefaultLogLevel(iox::log::LogLevel::kError, iox::log::LogLevelOutput::kHideLogLevel);
    const std::string name = job.path.substr(job.path.rfind('/') + 1) + "." + std::to_string(job.index);
    iox::runtime::PoshRuntime::initRuntime({iox::cxx::TruncateToCapacity, name});
    // The daemon has connected, so the socket and its lock can go now: a worker is killed, and removes nothing then.
    for (const char *suffix : {"", ".lock"}) unlink((iox::platform::IOX_LOCK_FILE_PATH_PREFIX + name + suffix).c_str());
  }
  return {"waitq", "benchmark", {iox::cxx::TruncateToCapacity, std::to_string(topic)}};
}

// A publisher can tell only whether it has any subscriber, so they count themselves.
Word &subscribed(const Job &job, int topic) { return (*job.shared<Word[2]>())[topic]; }

class Publisher {
public:
  Publisher(const Job &job, int topic, size_t size, int subscribers) : port(service(job, topic), options()), size(size) {
    for (Word &count = subscribed(job, topic); count < subscribers || !port.hasSubscribers();) usleep(1000);
  }

  template <class Fill> void publish(Fill fill) {
    auto chunk = port.loan(size, line_words * sizeof filler); // on a cache line, so that 64 B take one
    expect(!chunk.has_error(), "iceoryx ran out of chunks");
    fill(static_cast<uint64_t *>(chunk.value()));
    port.publish(chunk.value());
  }

private:
  static popo::PublisherOptions options() {
    popo::PublisherOptions o;
    o.subscriberTooSlowPolicy = popo::ConsumerTooSlowPolicy::WAIT_FOR_CONSUMER;
    return o;
  }

  popo::UntypedPublisher port;
  const uint32_t size;
};

// Idle says what to do when the queue is empty. Until then, messages are taken without it.
template <class Idle> class Subscriber {
public:
  Subscriber(const Job &job, int topic, size_t size) : port(service(job, topic), options(size)), idle(port) { subscribed(job, topic)++; }

  template <class Handle> void process(Handle handle) {
    for (;; idle()) {
      if (auto chunk = port.take(); !chunk.has_error()) {
        handle(static_cast<const uint64_t *>(chunk.value()));
        return port.release(chunk.value());
      }
    }
  }

private:
  static popo::SubscriberOptions options(size_t size) {
    popo::SubscriberOptions o;
    o.queueFullPolicy = popo::QueueFullPolicy::BLOCK_PRODUCER;
    o.queueCapacity = std::min<size_t>(buffered_bytes / size, iox::MAX_SUBSCRIBER_QUEUE_CAPACITY); // 256, fixed when it is built
    return o;
  }

  popo::UntypedSubscriber port;
  Idle idle;
};

struct Sleep {
  popo::WaitSet<> set;

  // An event is cheaper than a state, which the set would ask about again at each wait.
  explicit Sleep(popo::UntypedSubscriber &port) {
    expect(!set.attachEvent(port, popo::SubscriberEvent::DATA_RECEIVED).has_error(), "iceoryx refused to attach a subscriber");
  }
  void operator()() { set.wait(); }
};

// The two ways to poll. With no WaitSet attached, a publisher is also spared the notification.
struct Spin {
  explicit Spin(popo::UntypedSubscriber &) {}
  void operator()() { pause_cpu(); }
};

// For more subscribers than CPUs. With one subscriber, a stream is no slower for it.
struct Yield {
  explicit Yield(popo::UntypedSubscriber &) {}
  void operator()() { sched_yield(); }
};

Workload workloads[] = {
    {"waitset-round-trip", round_trip<Publisher, Subscriber<Sleep>>},
    {"polling-round-trip", round_trip<Publisher, Subscriber<Spin>>},
    {"waitset-whole-bodies", fan_out<Publisher, Subscriber<Sleep>, Traffic::whole_bodies>},
    {"polling-whole-bodies", fan_out<Publisher, Subscriber<Yield>, Traffic::whole_bodies>},
    {"waitset-seq-only", fan_out<Publisher, Subscriber<Sleep>, Traffic::seq_only>},
    {"polling-seq-only", fan_out<Publisher, Subscriber<Yield>, Traffic::seq_only>},
    {"waitset-paced", fan_out<Publisher, Subscriber<Sleep>, Traffic::paced>},
};

} // namespace
