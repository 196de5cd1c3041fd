// The shell around a session: its mutex, and the thread that makes its calls.
#include "aoisched/driver.h"

#include <thread>

#include "lines.h"
#include "process.h"
#include "session.h"

namespace aoisched {

struct Driver::Parts {
  Parts(const Connection& connection, const AccessPoint& access_point, const Options& options)
      : session(access_point, options), lines(connection, access_point.id) {}

  template <class Act>
  auto Locked(Act act) {
    const SignalsHeld held;
    const std::lock_guard lock(mutex);
    return act();
  }

  void Run() {
    while (true) {
      std::unique_lock lock(mutex);
      work.wait(lock, [&] { return is_stopping || !session.IsIdle(); });
      if (is_stopping) return;
      lock.unlock();
      const Seconds pause(MakeCall());
      progress.notify_all();
      lines.Pause(pause);
    }
  }

  // Returns the seconds to pause.
  double MakeCall() {
    Failure failure;
    try {
      auto request = Locked([&] { return session.NextCall(); });
      if (!request) return 0;
      session.Complete(&*request);
      Reply reply = lines.Call(*request);
      return Locked([&] { return session.OnReply(std::move(reply)); });
    } catch (const Failure& thrown) {
      failure = thrown;
    } catch (const std::exception& error) {  // Whatever it is, the radio must hear of it.
      failure = {grpc::INTERNAL, std::string("a fault in the driver: ") + error.what()};
    }
    // After a stop, `error` must keep the cause, and not name the cancellation.
    return Locked([&] { return is_stopping ? 0 : session.OnError(failure); });
  }

  template <class Act>
  void FromRadio(Act act) {
    // A thread that the fork left behind may hold the mutex.
    if (!home.IsHere()) throw Error(Home::kForked);
    const SignalsHeld held;
    std::unique_lock lock(mutex);
    CheckOpen();
    act(session.radio);
    const bool is_due = !session.IsIdle();
    lock.unlock();
    if (is_due) work.notify_one();
  }

  // In short spells, so that no timeout overflows a clock, and signals are not held for long.
  template <class Condition>
  bool WaitFor(Seconds timeout, Condition condition) {
    const auto start = std::chrono::steady_clock::now();
    while (true) {
      const Seconds left = timeout - Seconds(std::chrono::steady_clock::now() - start);
      const bool is_last = !(left > Seconds(0));
      const Seconds spell = is_last ? Seconds(0) : std::min(left, Seconds(0.05));
      const SignalsHeld held;
      std::unique_lock lock(mutex);
      if (progress.wait_for(lock, spell, condition)) return true;
      if (is_last) return false;
    }
  }

  bool Expect(int64_t slot) {
    bool is_believed = false;
    FromRadio([&](RadioSide& radio) { is_believed = radio.Expect(slot); });
    return is_believed;
  }

  bool Settle(Seconds timeout) {
    return WaitFor(timeout, [&] { return CheckOpen(), session.Settle(); });
  }

  void CheckOpen() const {
    if (session.radio.is_closing) throw Error("the driver is closed");
  }

  const Home home;
  Session session;
  Lines lines;
  // It guards the session and `is_stopping`, and is never held across a call.
  std::mutex mutex;
  std::condition_variable work, progress;
  bool is_stopping = false;
  std::thread thread;
};

Driver::Driver(const Connection& connection, AccessPoint access_point, Options options) {
  const SignalsHeld held;
  parts_ = std::make_unique<Parts>(connection, access_point, options);
  parts_->thread = std::thread(&Parts::Run, parts_.get());
}

Driver::~Driver() {
  Close(Seconds(2));
  // After a fork, each of its parts would wait for threads that are not there.
  if (!parts_->home.IsHere()) static_cast<void>(parts_.release());
}

std::vector<Assignment> Driver::Assignments(int64_t slot) {
  if (parts_->session.radio.lock_step && parts_->Expect(slot) && !parts_->Settle(Seconds(30))) {
    throw Error("no plan for slot " + std::to_string(slot) + ": " + statistics().error);
  }
  Grants grants;
  parts_->FromRadio([&](RadioSide& radio) { grants = radio.Assignments(slot); });
  return grants;
}

void Driver::Report(int64_t slot, std::vector<Outcome> outcomes,
                    std::vector<Measurement> measurements) {
  parts_->FromRadio(
      [&](RadioSide& radio) { radio.Report(slot, std::move(outcomes), std::move(measurements)); });
}

void Driver::Update(AccessPoint access_point) {
  parts_->FromRadio([&](RadioSide& radio) { radio.Update(access_point); });
}

void Driver::SetUnavailable(std::vector<std::string> user_ids,
                            std::vector<std::string> channel_ids) {
  parts_->FromRadio([&](RadioSide& radio) { radio.SetUnavailable(user_ids, channel_ids); });
}

void Driver::SetAbsences(std::vector<Absence> absences) {
  parts_->FromRadio([&](RadioSide& radio) { radio.SetAbsences(std::move(absences)); });
}

Statistics Driver::statistics() const {
  if (!parts_->home.IsHere()) return {0, 0, 0, 0, 0, Home::kForked};
  return parts_->Locked([&] { return parts_->session.statistics(); });
}

bool Driver::Prepare(int64_t slot, Seconds timeout) {
  return parts_->Expect(slot) && parts_->Settle(timeout);
}

bool Driver::Close(Seconds timeout) {
  if (!parts_->home.IsHere()) return false;  // What is queued is the parent's.
  RadioSide& radio = parts_->session.radio;
  bool was_closing = false, is_over = false;
  size_t left = parts_->Locked([&] {
    was_closing = radio.is_closing;
    is_over = parts_->is_stopping;
    radio.Close();
    parts_->work.notify_one();
    return radio.outbox.size();
  });
  const auto has_news = [&] {
    is_over = parts_->session.is_finally_refused;
    return std::exchange(left, radio.outbox.size()) > radio.outbox.size() || is_over;
  };
  while (left && !is_over && parts_->WaitFor(timeout, has_news)) {
  }
  // A handler that interrupts another Close has waited too, and leaves the rest to that.
  if (was_closing) return !left;
  parts_->Locked([&] {
    parts_->is_stopping = true;
    parts_->work.notify_one();
  });
  parts_->lines.Stop();
  parts_->thread.join();
  return !statistics().queued_reports;
}

}  // namespace aoisched
