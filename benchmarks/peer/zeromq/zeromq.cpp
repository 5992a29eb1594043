// What a topic is measured beside: ZeroMQ's XPUB and SUB over ipc://, set to lose nothing.
#include "../topic.h"

#include <malloc.h>
#include <sys/socket.h>
#include <zmq.h>

namespace {

// Of a connection. The default, about 200 KiB, has the I/O threads sleep more often.
constexpr int kernel_bytes = 4 << 20;

void set(void *socket, int option, int value) { require(zmq_setsockopt(socket, option, &value, sizeof value) == 0, "zmq_setsockopt"); }

// Each end queues half of what may be buffered.
int high_water(size_t size) { return buffered_bytes / 2 / size; }

void *open_socket(int type, size_t size) {
  // Or glibc would return large buffers to the kernel, and fault them in again.
  mallopt(M_MMAP_THRESHOLD, buffered_bytes);
  mallopt(M_TRIM_THRESHOLD, 8 * buffered_bytes);
  void *socket = zmq_socket(zmq_ctx_new(), type);
  require(socket != nullptr, "zmq_socket");
  set(socket, type == ZMQ_SUB ? ZMQ_RCVHWM : ZMQ_SNDHWM, high_water(size));
  return socket;
}

std::string address(const Job &job, int topic) { return "ipc://" + job.path + "." + std::to_string(topic); }

class Publisher {
public:
  Publisher(const Job &job, int topic, size_t size, int subscribers)
      : socket(open_socket(ZMQ_XPUB, size)), size(size), bodies((high_water(size) + 2) * size / sizeof filler) {
    set(socket, ZMQ_XPUB_NODROP, 1);
    set(socket, ZMQ_XPUB_VERBOSE, 1); // so that each subscription is seen, though all are alike
    require(zmq_bind(socket, address(job, topic).c_str()) == 0, "zmq_bind");
    for (; subscribers > 0; subscribers--) admit();
  }

  // Bodies are lent from a ring, which spares an allocation and a shared count for each. The ring has two
  // more than the queue: one that is being filled, and one that the I/O thread has taken and not yet written.
  template <class Fill> void publish(Fill fill) {
    uint64_t *body = &bodies[next];
    if ((next += size / sizeof filler) == bodies.size()) next = 0;
    fill(body);
    require(zmq_send_const(socket, body, size, 0) == int(size), "zmq_send_const");
  }

private:
  // Waits for a subscription. ZMQ_SNDBUF does not reach an ipc:// connection, so its descriptor is set directly.
  void admit() {
    zmq_msg_t subscription;
    zmq_msg_init(&subscription);
    require(zmq_msg_recv(&subscription, socket, 0) > 0, "zmq_msg_recv");
    require(setsockopt(zmq_msg_get(&subscription, ZMQ_SRCFD), SOL_SOCKET, SO_SNDBUF, &kernel_bytes, sizeof kernel_bytes) == 0, "setsockopt");
    zmq_msg_close(&subscription);
  }

  void *const socket;
  const size_t size;
  std::vector<uint64_t> bodies;
  size_t next = 0;
};

class Subscriber {
public:
  Subscriber(const Job &job, int topic, size_t size) : socket(open_socket(ZMQ_SUB, size)), size(size) {
    set(socket, ZMQ_RECONNECT_IVL, 5); // milliseconds: the publisher may not have bound yet
    require(zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "", 0) == 0 && zmq_connect(socket, address(job, topic).c_str()) == 0, "zmq_connect");
    zmq_msg_init(&message);
  }

  template <class Handle> void process(Handle handle) {
    require(zmq_msg_recv(&message, socket, 0) == int(size), "zmq_msg_recv");
    handle(static_cast<const Field *>(zmq_msg_data(&message)));
  }

private:
  void *const socket;
  const size_t size;
  zmq_msg_t message;
};

Workload workloads[] = {
    {"whole-bodies", fan_out<Publisher, Subscriber, Traffic::whole_bodies>},
    {"seq-only", fan_out<Publisher, Subscriber, Traffic::seq_only>},
    {"paced", fan_out<Publisher, Subscriber, Traffic::paced>},
};

} // namespace
