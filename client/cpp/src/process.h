// What a process can do to a driver: interrupt it by a signal, and fork.
#pragma once

#include <signal.h>
#include <unistd.h>

#include <atomic>

#include "aoisched/values.h"

namespace aoisched {

// While it lives, this thread runs no handler that might close the driver, and nor do the threads
// that it starts.
class SignalsHeld {
 public:
  SignalsHeld() {
    sigset_t held;
    sigemptyset(&held);
    for (const int each : {SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGALRM, SIGUSR1, SIGUSR2}) {
      sigaddset(&held, each);
    }
    pthread_sigmask(SIG_BLOCK, &held, &before_);
  }
  SignalsHeld(const SignalsHeld&) = delete;
  ~SignalsHeld() { pthread_sigmask(SIG_SETMASK, &before_, nullptr); }

 private:
  sigset_t before_;
};

// The process in which a driver was made. Its thread and gRPC's exist in no other.
class Home {
 public:
  static constexpr const char* kForked =
      "this process was forked after a driver was made, which neither a driver nor gRPC "
      "survives; fork first, or exec in the child";

  Home() {
    if (drivers_ && latest_ != process_) throw Error(kForked);
    latest_ = process_;
    ++drivers_;
  }
  Home(const Home&) = delete;
  ~Home() { --drivers_; }

  bool IsHere() const { return getpid() == process_; }

 private:
  static inline std::atomic<int> drivers_ = 0;
  static inline std::atomic<pid_t> latest_ = 0;
  const pid_t process_ = getpid();
};

}  // namespace aoisched
